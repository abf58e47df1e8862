//! mod_negotiation's `MultiViews`: where `/about` names no file, the best of `about.*` for this client stands in.

use std::cmp::Reverse;

use super::mime::{Description, Mime};
use crate::dialect::apache::reading::{Module, Reading, with_files};
use crate::dialect::apache::record::{Lookup, Record, Stop, Subrequests};
use crate::dialect::apache::section::{Chain, PerSection};
use crate::dialect::apache::syntax::catalog::{Allowed, Directives};
use crate::dialect::apache::syntax::problem::Parsed;
use crate::dialect::apache::syntax::{Directive, keyword};
use crate::dialect::apache::url::{LOCATION, folder_and_name, media_type};
use crate::engine::files::Kind;
use crate::engine::{Deployment, Evaluator, Fault, Tracer};
use crate::http::headers::members;
use crate::http::{Headers, split_once, strip_prefix_ignoring_case};

const MAY_NEGOTIATE: Fault = Fault::cannot_run("MultiViews may choose a file for this URL");

/// A `q` value, in ten-thousandths, so that Apache's ranks below the smallest that a client can write fit too.
type Quality = u16;
const BEST: Quality = 10_000;

#[derive(Default)]
struct Settings {
    language_priority: Option<Vec<Vec<u8>>>,
    /// With no acceptable language, the first of `language_priority` is served, and not 406.
    falls_back_on_priority: Option<bool>,
    /// `MultiviewsMatch Any`: an extension need not mean anything.
    matches_any: Option<bool>,
}

#[derive(Default)]
pub struct Negotiation(PerSection<Settings>);

struct Variant<'a> {
    name: Vec<u8>,
    description: Description<'a>,
    length: u64,
}

impl Module for Negotiation {
    fn directives(&self, deployment: Deployment) -> Directives {
        with_files(
            deployment,
            &[(Allowed::Under("FileInfo"), "LanguagePriority ForceLanguagePriority MultiviewsMatch")],
        )
    }

    fn read(&mut self, name: &str, directive: &Directive, reading: &mut Reading) -> Parsed<()> {
        let settings = self.0.entry(reading.section.id);
        let words = directive.words();
        let has_word = |wanted: &str| words.iter().any(|word| keyword(word) == wanted);
        match name {
            "ForceLanguagePriority" => settings.falls_back_on_priority = Some(has_word("fallback")),
            "MultiviewsMatch" => settings.matches_any = Some(!has_word("negotiatedonly")),
            _ => settings.language_priority.get_or_insert_default().extend(words),
        }
        Ok(())
    }
}

impl Negotiation {
    /// To be called for a missing file where the option is on.
    pub fn choose<T: Tracer>(
        &self,
        mime: &Mime,
        pass: &mut impl Subrequests,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Stop> {
        let (chain, record) = pass.current();
        let (folder, stem) = folder_and_name(record.resource.file.bytes());
        let is_candidate = |name: &[u8]| name.strip_prefix(stem).is_some_and(|rest| rest.starts_with(b"."));
        let mut files = evaluator.files();
        let names =
            files.names(folder).into_iter().flatten().filter(|&(name, kind)| kind == Kind::File && is_candidate(name));
        let names: Vec<Vec<u8>> = names.map(|(name, _)| name.to_vec()).collect();
        if names.is_empty() {
            return Ok(());
        }
        if !record.host.deployment.serves_files() {
            return leave_to_old_server(&names, pass, evaluator);
        }
        let stem_length = stem.len();
        let matches_any = self.0.last(chain.all(), |settings| settings.matches_any) == Some(true);

        let mut variants = Vec::new();
        for name in names {
            if pass.look_up(Lookup::Variant(&name), evaluator)?.is_some() {
                continue;
            }
            let (chain, found) = pass.found();
            let description = mime.describe(&name, chain);
            let mut added = name[stem_length + 1..].split(|&byte| byte == b'.');
            if matches_any || (description.media_type.is_some() && added.all(|extension| mime.knows(extension, chain)))
            {
                let length = evaluator.files().details(found.file.bytes()).length;
                variants.push(Variant { name, description, length });
            }
        }
        if variants.is_empty() {
            return Err(Stop::Refuse(404, "MultiViews can use none of the files with this name"));
        }

        let (chain, mut record) = pass.current();
        add_vary(&variants, &mut record.shared.always_headers);
        let best = self.best(&variants, record.headers(), chain);
        let best = best.ok_or(Stop::Refuse(406, "the client accepts none of the files with this name"))?;
        add_content_location(&best.name, &mut record);
        pass.look_up(Lookup::Variant(&best.name), evaluator)?;
        pass.adopt(evaluator);
        Ok(())
    }

    /// Apache's order of tests: the type, the language, the server's order of languages, the encoding, the size.
    fn best<'v>(&self, variants: &'v [Variant<'v>], headers: &Headers, chain: &Chain) -> Option<&'v Variant<'v>> {
        let priority = self.0.last(chain.all(), |settings| settings.language_priority.as_deref()).unwrap_or_default();
        let falls_back = self.0.last(chain.all(), |settings| settings.falls_back_on_priority) == Some(true);
        let has_languages = variants.iter().any(|variant| variant.description.language.is_some());
        let ranked = variants.iter().filter_map(|variant| {
            let Description { media_type, language, encoding, .. } = variant.description;
            let place = language.and_then(|language| priority.iter().position(|it| is_within(language, it)));
            let by_type = type_quality(media_type.unwrap_or_default(), headers);
            let by_language = match language {
                Some(language) => language_quality(language, headers).max(Quality::from(falls_back && place.is_some())),
                None if has_languages => 1,
                None => BEST,
            };
            let by_encoding = encoding_quality(encoding, headers);
            let rank =
                (by_type, by_language, Reverse(place.unwrap_or(usize::MAX)), by_encoding, Reverse(variant.length));
            (by_type.min(by_language).min(by_encoding) > 0).then_some((rank, variant))
        });
        // Of equals, the first by name.
        ranked.rev().max_by_key(|&(rank, _)| rank).map(|(_, variant)| variant)
    }
}

/// Rules would see whichever file the old server chooses. It cannot enforce an address guard on one, so rerail does.
fn leave_to_old_server<T: Tracer>(
    names: &[Vec<u8>],
    pass: &mut impl Subrequests,
    evaluator: &mut Evaluator<T>,
) -> Result<(), Stop> {
    pass.current().1.doubt(MAY_NEGOTIATE);
    for name in names {
        if let Some(stop) = pass.look_up(Lookup::Variant(name), evaluator)?
            && pass.current().1.shared.depends_on_address
        {
            pass.adopt_answer(evaluator);
            return Err(stop);
        }
    }
    Ok(())
}

fn add_vary<'a>(variants: &[Variant<'a>], headers: &mut Headers) {
    let mut vary_by = |header: &[u8], property: fn(&Description<'a>) -> Option<&'a [u8]>| {
        if variants.windows(2).any(|pair| property(&pair[0].description) != property(&pair[1].description)) {
            headers.append(b"Vary", header);
        }
    };
    vary_by(b"accept", |it| it.media_type);
    vary_by(b"accept-language", |it| it.language);
    vary_by(b"accept-charset", |it| it.charset);
    vary_by(b"accept-encoding", |it| it.encoding);
}

fn add_content_location(name: &[u8], record: &mut Record) {
    let shared = &mut *record.shared;
    shared.buffer.clear();
    LOCATION.escape(name, &mut shared.buffer);
    shared.always_headers.set(b"Content-Location", &shared.buffer);
}

/// The members of an `Accept` header or one of its kin, each with its `q` if it has one.
fn accepted<'h>(headers: &'h Headers, name: &'h [u8]) -> impl Iterator<Item = (&'h [u8], Option<Quality>)> {
    headers.all(name).flat_map(members).map(|member| {
        let mut parameters = member.split(|&byte| byte == b';').map(<[u8]>::trim_ascii);
        let value = parameters.next().unwrap_or_default();
        let written = parameters.find_map(|parameter| strip_prefix_ignoring_case(parameter, b"q="));
        let quality = written.and_then(|text| str::from_utf8(text).ok()?.parse::<f32>().ok());
        (value, quality.map(|quality| (quality.clamp(0.0, 1.0) * f32::from(BEST)).round() as Quality))
    })
}

/// The most specific range counts. A client that weighs nothing is taken to prefer the types that it names.
fn type_quality(content_type: &[u8], headers: &Headers) -> Quality {
    if headers.first(b"Accept").is_none() {
        return BEST;
    }
    let own = media_type(content_type);
    let is_weighed = accepted(headers, b"Accept").any(|(_, quality)| quality.is_some_and(|quality| quality < BEST));
    let matching = accepted(headers, b"Accept").filter_map(|(range, quality)| {
        let (specificity, unweighed) = match split_once(range, b'/')? {
            (b"*", b"*") => (0, BEST / 100),
            (main, b"*") if split_once(own, b'/')?.0.eq_ignore_ascii_case(main) => (1, BEST / 50),
            _ if range.eq_ignore_ascii_case(own) => (2, BEST),
            _ => return None,
        };
        Some((specificity, if is_weighed { quality.unwrap_or(BEST) } else { unweighed }))
    });
    matching.max().map_or(0, |(_, quality)| quality)
}

/// Whether `language` is `range`, or a regional form of it.
fn is_within(language: &[u8], range: &[u8]) -> bool {
    strip_prefix_ignoring_case(language, range).is_some_and(|rest| matches!(rest, [] | [b'-', ..]))
}

fn language_quality(language: &[u8], headers: &Headers) -> Quality {
    if headers.first(b"Accept-Language").is_none() {
        return BEST;
    }
    let matching = accepted(headers, b"Accept-Language").filter_map(|(range, quality)| match range {
        _ if is_within(language, range) => Some((2 + range.len(), quality.unwrap_or(BEST))),
        b"*" => Some((1, quality.unwrap_or(BEST))),
        // A client that asks for `en-GB` is given `en` as a last resort.
        _ if is_within(range, language) => Some((0, BEST / 1000)),
        _ => None,
    });
    matching.max().map_or(0, |(_, quality)| quality)
}

/// An encoded file wins where the client asks for its encoding, and a plain one where it does not say.
fn encoding_quality(encoding: Option<&[u8]>, headers: &Headers) -> Quality {
    let Some(encoding) = encoding else { return 2 };
    if headers.first(b"Accept-Encoding").is_none() {
        return 1;
    }
    let bare = encoding.strip_prefix(b"x-").unwrap_or(encoding);
    let found =
        accepted(headers, b"Accept-Encoding").find(|(name, _)| *name == b"*" || name.eq_ignore_ascii_case(bare));
    found.map_or(0, |(_, quality)| quality.unwrap_or(BEST))
}
