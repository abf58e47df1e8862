//! Output filters. rerail runs mod_deflate's and mod_brotli's, and leaves server-side includes to the old server.

use foldhash::HashMap;

use super::handler::FOREIGN_HELP;
use crate::dialect::apache::language::{Expr, Varies, parse_expression};
use crate::dialect::apache::reading::{Module, Reading, with_files};
use crate::dialect::apache::record::Record;
use crate::dialect::apache::section::{Chain, PerSection};
use crate::dialect::apache::syntax::catalog::{Allowed, Directives};
use crate::dialect::apache::syntax::problem::{Parsed, Problem, exactly, only_word};
use crate::dialect::apache::syntax::{Directive, keyword};
use crate::dialect::apache::url::{ByExtension, extensions, media_type};
use crate::engine::{Deployment, Evaluator, Fault, Span, Tracer};
use crate::http::Codings;

/// The filters that a line names.
#[derive(Clone, Copy, Default)]
struct Set {
    codings: Codings,
    /// The line, if it names `INCLUDES`.
    includes: Option<Span>,
}

impl Set {
    fn read(names: &[u8], span: Span, reading: &mut Reading) -> Self {
        let mut set = Self::default();
        for name in keyword(names).split(';') {
            match name {
                "deflate" => set.codings.gzip = true,
                "brotli_compress" => set.codings.brotli = true,
                "includes" => {
                    set.includes = Some(span);
                    if !reading.deployment().has_fallback() {
                        let message = "only Apache has server-side includes, so where `Options Includes` is on, these files get 403";
                        reading.loader.warn("foreign-handler", span, message).help(FOREIGN_HELP);
                    }
                }
                _ => reading.loader.no_effect(&format!("the output filter {}", name.to_ascii_uppercase())),
            }
        }
        set
    }

    fn and(self, other: Self) -> Self {
        let gzip = self.codings.gzip || other.codings.gzip;
        let brotli = self.codings.brotli || other.codings.brotli;
        Self { codings: Codings { gzip, brotli }, includes: self.includes.or(other.includes) }
    }
}

#[derive(Default)]
struct Settings {
    for_all: Option<Set>,
    by_extension: ByExtension<Set>,
    by_type: Vec<(Vec<u8>, Set)>,
    /// The names that `FilterChain` adds, which are keys of `Filters::providers`.
    chained: Vec<String>,
    /// `FilterChain` has dropped the filters that the section inherits.
    resets_chain: bool,
}

#[derive(Default)]
pub struct Filters {
    sections: PerSection<Settings>,
    providers: HashMap<String, Vec<(Expr, Set)>>,
}

impl Module for Filters {
    fn directives(&self, deployment: Deployment) -> Directives {
        const ALL: Directives = &[
            (Allowed::Under("FileInfo"), "SetOutputFilter AddOutputFilter RemoveOutputFilter AddOutputFilterByType"),
            (Allowed::Under("Options"), "FilterProvider FilterChain"),
        ];
        with_files(deployment, ALL)
    }

    fn read(&mut self, name: &str, directive: &Directive, reading: &mut Reading) -> Parsed<()> {
        let settings = self.sections.entry(reading.section.id);
        let span = directive.span;
        match (name, &directive.words()[..]) {
            ("SetOutputFilter", _) => {
                settings.for_all = Some(Set::read(&only_word(directive, "FILTER")?, span, reading))
            }
            ("RemoveOutputFilter", extensions) => {
                for extension in extensions {
                    *settings.by_extension.entry(extension) = Set::default();
                }
            }
            ("AddOutputFilter", [names, extensions @ ..]) if !extensions.is_empty() => {
                let set = Set::read(names, span, reading);
                for extension in extensions {
                    *settings.by_extension.entry(extension) = set;
                }
            }
            ("AddOutputFilterByType", [names, types @ ..]) if !types.is_empty() => {
                let set = Set::read(names, span, reading);
                settings.by_type.extend(types.iter().map(|media_type| (media_type.clone(), set)));
            }
            ("FilterProvider", _) => {
                let [filter, provider, condition] = exactly(directive, "FILTER PROVIDER \"EXPRESSION\"")?;
                let condition = parse_expression(&condition, Varies::Never, directive, reading)?;
                self.providers
                    .entry(keyword(&filter))
                    .or_default()
                    .push((condition, Set::read(&provider, span, reading)));
            }
            ("FilterChain", words) => {
                for word in words.iter().map(|word| keyword(word)) {
                    if word.starts_with(['=', '!']) {
                        settings.resets_chain = true;
                        settings.chained.clear();
                    }
                    match word.strip_prefix('-') {
                        Some(dropped) => settings.chained.retain(|name| name != dropped),
                        None => settings.chained.push(word.trim_start_matches(['=', '!', '+', '@']).to_owned()),
                    }
                }
            }
            ("AddOutputFilter", _) => return Err(Problem::usage(directive, "FILTER EXTENSION ...")),
            _ => return Err(Problem::usage(directive, "FILTER TYPE ...")),
        }
        Ok(())
    }
}

impl Filters {
    #[inline]
    pub fn has_any(&self, chain: &Chain) -> bool {
        self.sections.any_along(chain.all())
    }

    /// The line that has a file parsed for server-side includes, if the options allow those.
    pub fn includes(&self, name: &[u8], content_type: &[u8], chain: &Chain) -> Option<Span> {
        self.by_name_and_type(name, content_type, chain).includes
    }

    /// The codings that the response in `Shared::response_headers` may be compressed with.
    pub fn codings<T: Tracer>(
        &self,
        chain: &Chain,
        record: &mut Record,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Codings, Fault> {
        let headers = &record.shared.response_headers;
        if record.shared.response_status != 200 || headers.first(b"Content-Encoding").is_some() {
            return Ok(Codings::default());
        }
        let content_type = headers.first(b"Content-Type").unwrap_or_default();
        let env = &record.resource.env;
        let is_spared = env.get(b"gzip-only-text/html") == Some(b"1") && !content_type.starts_with(b"text/html");
        let allows_gzip = env.get(b"no-gzip").is_none() && !is_spared;
        let allows_brotli = env.get(b"no-brotli").is_none();

        let mut set = self.by_name_and_type(record.resource.name(), content_type, chain);
        for settings in self.sections.along(chain.all()).rev() {
            for (condition, provided) in settings.chained.iter().filter_map(|name| self.providers.get(name)).flatten() {
                if condition.holds(record, evaluator)? {
                    set = set.and(*provided);
                }
            }
            if settings.resets_chain {
                break;
            }
        }
        Ok(Codings { gzip: set.codings.gzip && allows_gzip, brotli: set.codings.brotli && allows_brotli })
    }

    fn by_name_and_type(&self, name: &[u8], content_type: &[u8], chain: &Chain) -> Set {
        let for_all = self.sections.last(chain.all(), |settings| settings.for_all);
        let by_extension = extensions(name)
            .filter_map(|extension| self.sections.last(chain.all(), |it| it.by_extension.get(extension).copied()));
        let listed = self.sections.along(chain.all()).flat_map(|settings| &settings.by_type);
        let own_type = media_type(content_type);
        let by_type = listed.filter(|(listed, _)| listed.eq_ignore_ascii_case(own_type)).map(|&(_, set)| set);
        by_extension.chain(by_type).fold(for_all.unwrap_or_default(), Set::and)
    }
}
