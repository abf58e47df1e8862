//! mod_dir: the redirect that adds a folder's final `/`, index files, and `FallbackResource`.
//!
//! Where rerail serves the files, it carries on with the index file that it finds. Elsewhere the server behind it will
//! find that file itself, and rerail looks only to enforce the file's guards.

use crate::dialect::apache::reading::{Module, Reading};
use crate::dialect::apache::record::{Lookup, Record, Route, Stop, Subrequests};
use crate::dialect::apache::section::{Chain, PerSection};
use crate::dialect::apache::syntax::catalog::{Allowed, Directives};
use crate::dialect::apache::syntax::problem::{Parsed, Problem, only_word, switch};
use crate::dialect::apache::syntax::{Directive, keyword};
use crate::dialect::apache::url::LOCATION;
use crate::dialect::common::flags::redirect_status;
use crate::engine::files::Kind;
use crate::engine::{Deployment, Evaluator, Origin, Step, Tracer};

const USUAL_INDEXES: [&[u8]; 2] = [b"index.html", b"index.php"];

#[derive(Default)]
struct Settings {
    indexes: Option<Vec<Vec<u8>>>,
    adds_slash: Option<bool>,
    /// The inner `None` is `disabled`.
    fallback_resource: Option<Option<Vec<u8>>>,
    /// The status of a redirect to the index file. The inner `None` is `off`.
    index_redirect: Option<Option<u16>>,
}

#[derive(Default)]
pub struct Dir(PerSection<Settings>);

impl Module for Dir {
    fn directives(&self, deployment: Deployment) -> Directives {
        const ALL: Directives = &[
            (Allowed::Under("Indexes"), "DirectoryIndex DirectorySlash"),
            (Allowed::Under("Indexes"), "FallbackResource DirectoryIndexRedirect"),
        ];
        if deployment.stands_for_web_server() { ALL } else { &ALL[..1] }
    }

    fn read(&mut self, name: &str, directive: &Directive, reading: &mut Reading) -> Parsed<()> {
        let settings = self.0.entry(reading.section.id);
        match name {
            "DirectorySlash" => settings.adds_slash = Some(switch(directive)?),
            "DirectoryIndex" if keyword(&directive.arguments) == "disabled" => settings.indexes = Some(Vec::new()),
            "DirectoryIndex" => settings.indexes.get_or_insert_default().extend(directive.words()),
            "FallbackResource" => {
                let url = only_word(directive, "/PATH|disabled")?;
                settings.fallback_resource = Some((keyword(&url) != "disabled").then_some(url));
            }
            _ => {
                let word = only_word(directive, "on|off|permanent|temp|seeother|STATUS")?;
                let status = match &keyword(&word)[..] {
                    "off" => None,
                    "on" => Some(302),
                    other => {
                        let status = redirect_status(other).filter(|status| (300..400).contains(status));
                        Some(status.ok_or_else(|| Problem::about(&word, "is not the status of a redirect"))?)
                    }
                };
                settings.index_redirect = Some(status);
            }
        }
        Ok(())
    }
}

/// What became of the search for a file that stands in for the one that was asked for.
#[derive(PartialEq, Eq)]
enum Search {
    Found,
    NotFound,
}

impl Dir {
    /// Redirects a request for a folder whose URL lacks the final `/`.
    #[inline]
    pub fn add_slash<T: Tracer>(
        &self,
        chain: &Chain,
        record: &mut Record,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Stop> {
        let resource = &*record.resource;
        if resource.kind != Kind::Folder || resource.uri.ends_with(b"/") {
            return Ok(());
        }
        let is_careful =
            !matches!(record.method(), b"GET" | b"HEAD") && resource.env.get(b"redirect-carefully").is_some();
        if is_careful || self.0.last(chain.all(), |settings| settings.adds_slash) == Some(false) {
            return Ok(());
        }
        evaluator.record(|| Step::note(None, "the URL names a folder, so it is redirected to end in `/`"));
        record.set_url(|record, url| {
            record.write_own_site(url);
            let location = url.piece(Origin::CLIENT);
            LOCATION.escape(&record.resource.uri, location);
            location.push(b'/');
            record.resource.query.write(location);
        });
        Err(Stop::Redirect { status: 301, by_rule: false })
    }

    /// Looks for the index file of a folder, and for the `FallbackResource` of what has no file.
    /// A missing file that a handler has claimed gets none.
    pub fn find_stand_in<T: Tracer>(
        &self,
        has_handler: bool,
        pass: &mut impl Subrequests,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Stop> {
        let (chain, record) = pass.current();
        let is_folder = record.resource.kind == Kind::Folder;
        let is_missing = record.resource.kind == Kind::Missing && !has_handler;
        if record.resource.route != Route::File || !(is_folder || is_missing) {
            return Ok(());
        }
        if is_folder && !record.resource.uri.ends_with(b"/") {
            return Ok(());
        }
        let serves_files = record.host.deployment.serves_files();
        let own_indexes = self.0.last(chain.all(), |settings| settings.indexes.as_deref());
        let index_redirect = self.0.last(chain.all(), |settings| settings.index_redirect).flatten();
        let fallback_resource = self.0.last(chain.all(), |settings| settings.fallback_resource.as_ref());
        if is_folder {
            let search = match own_indexes {
                Some(names) => try_each(names, pass, evaluator)?,
                None => try_each(&USUAL_INDEXES, pass, evaluator)?,
            };
            if search == Search::Found {
                return index_redirect.map_or(Ok(()), |status| Err(redirect_to_index(status, &mut pass.current().1)));
            }
            // The subrequest for a missing index file has tried the `FallbackResource`. Where rerail only enforces
            // guards it passes over such a name, so the resource's own guards are still to be checked.
            if serves_files {
                return Ok(());
            }
        }
        if let Some(Some(url)) = fallback_resource {
            let search = try_each(&[url], pass, evaluator);
            // Apache passes on a refusal of this file, but not its challenge.
            if serves_files {
                pass.current().1.resource.challenge.clear();
            }
            search?;
        }
        Ok(())
    }
}

fn redirect_to_index(status: u16, record: &mut Record) -> Stop {
    record.set_url(|record, url| {
        record.write_own_site(url);
        LOCATION.escape(&record.resource.uri, url.piece(Origin::CLIENT));
    });
    Stop::Redirect { status, by_rule: false }
}

fn try_each<T: Tracer>(
    urls: &[impl AsRef<[u8]>],
    pass: &mut impl Subrequests,
    evaluator: &mut Evaluator<T>,
) -> Result<Search, Stop> {
    if pass.current().1.host.deployment.serves_files() {
        adopt_first(urls, pass, evaluator)
    } else {
        enforce_guards(urls, pass, evaluator).map(|()| Search::NotFound)
    }
}

/// A refused name gives way to the next. If none is left the refusal stands, so that no listing shows instead.
fn adopt_first<T: Tracer>(
    urls: &[impl AsRef<[u8]>],
    pass: &mut impl Subrequests,
    evaluator: &mut Evaluator<T>,
) -> Result<Search, Stop> {
    let mut refusal = None;
    for (place, url) in urls.iter().enumerate() {
        let stop = pass.look_up(Lookup::Url(url.as_ref()), evaluator)?;
        let (_, found) = pass.found();
        match stop {
            None if found.kind == Kind::File || found.route.is_proxy() => {
                pass.adopt(evaluator);
                return Ok(Search::Found);
            }
            None | Some(Stop::Refuse(404, _)) => {}
            Some(redirect @ Stop::Redirect { .. }) => {
                pass.adopt_answer(evaluator);
                return Err(redirect);
            }
            Some(stop) => {
                pass.adopt_answer(evaluator);
                // Apache passes on the challenge of only the last name.
                if place + 1 < urls.len() {
                    pass.current().1.resource.challenge.clear();
                }
                refusal = Some(stop);
            }
        }
    }
    refusal.map_or(Ok(Search::NotFound), Err)
}

/// Only a file that exists is guarded: the server behind may have other index names than rerail knows of.
fn enforce_guards<T: Tracer>(
    urls: &[impl AsRef<[u8]>],
    pass: &mut impl Subrequests,
    evaluator: &mut Evaluator<T>,
) -> Result<(), Stop> {
    let is_in_front = pass.current().1.host.deployment.is_in_front();
    let mut refusal = None;
    for url in urls {
        let stop = pass.look_up(Lookup::Url(url.as_ref()), evaluator)?;
        if pass.found().1.kind != Kind::File {
            continue;
        }
        match stop {
            // The old server judges all but the address itself.
            Some(stop @ Stop::Refuse(..)) if is_in_front && pass.current().1.shared.depends_on_address => {
                pass.adopt_answer(evaluator);
                return Err(stop);
            }
            Some(Stop::Refuse(..)) if is_in_front => {}
            Some(stop @ Stop::Refuse(..)) => {
                pass.adopt_answer(evaluator);
                refusal = Some(stop);
            }
            // Asked for the folder, the upstream would serve the name that was refused.
            None if refusal.is_some() => {
                pass.adopt(evaluator);
                return Ok(());
            }
            _ => break,
        }
    }
    refusal.map_or(Ok(()), Err)
}
