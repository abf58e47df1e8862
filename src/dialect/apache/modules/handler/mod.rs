//! Handlers: whether a file is sent as it is, run by PHP, or beyond rerail.
//!
//! PHP runs a file if Apache would hand it to PHP, or if it ends in `.php` and nothing says otherwise. Many lines that
//! are meant to switch PHP off for an upload folder fail to under PHP-FPM, because the server's own `SetHandler` merges
//! after them. rerail goes by what their writers meant: such a line holds unless one in a deeper folder switches PHP on.

mod file;
mod read;
mod script;

use foldhash::HashSet;

pub use self::script::PreviousPass;
use crate::dialect::apache::record::Record;
use crate::dialect::apache::section::{Chain, PerSection};
use crate::dialect::apache::url::{ByExtension, extensions};
use crate::engine::{Fault, Span};
use crate::http::{split_once, strip_prefix_ignoring_case};

pub const FOREIGN_HELP: &str = "if the site uses it, pass `--fallback URL` to leave those to the old server";

const SWITCHED_OFF: Fault = Fault::new(403, "the rules switch PHP off here, and a script's source is never sent");
const NO_HANDLER: Fault = Fault::cannot_run("nothing here runs this script, and its source is never sent");
const FOREIGN: Fault = Fault::cannot_run("the file has a handler that only Apache has");

#[derive(Default)]
pub struct Handlers {
    sections: PerSection<Settings>,
    /// The handlers and types that an `Action` gives to a program.
    actions: HashSet<Vec<u8>>,
}

#[derive(Default)]
struct Settings {
    forced_handler: Option<Line>,
    forced_type: Option<Line>,
    handlers: ByExtension<Option<Line>>,
    types: ByExtension<Option<Line>>,
    /// `php_flag engine`, and `php_admin_flag engine`, which the former cannot change.
    engine: Option<(bool, Span)>,
    admin_engine: Option<(bool, Span)>,
    /// The inner `None` is `Default`: scripts take path info, and files do not.
    accepts_path_info: Option<Option<bool>>,
    passes_authorization: Option<bool>,
    /// 0 is no limit.
    body_limit: Option<u64>,
    has_etag: Option<bool>,
}

/// A line that names a handler or a type, or takes one away.
struct Line {
    /// In lower case, but for a pool's address.
    name: Vec<u8>,
    meaning: Meaning,
    span: Span,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Meaning {
    Php,
    /// A handler that sends the file as it is, or a type that has it shown or saved.
    AsItIs,
    /// `SetHandler None`, `RemoveHandler` or `RemoveType`.
    Removed,
    Foreign,
    /// A type that says nothing about running the file.
    OtherType,
}

/// How a file is to be handled.
#[derive(Clone, Copy)]
pub enum Handling<'a> {
    AsItIs,
    /// With the name of the handler, which may hold its pool's address.
    Php(&'a [u8]),
    Refused(Fault),
}

/// Of two lines, the one in the deeper folder has the last word, and then the one that merges later.
type Rank = (u16, usize);
type Ranked<'a> = (Rank, &'a Line);

/// A section's line for all files, and its lines by extension.
type Lines<'a> = (&'a Option<Line>, &'a ByExtension<Option<Line>>);

impl Handlers {
    /// Whether a line gives the resource a handler, be there a file or not.
    pub fn claims(&self, chain: &Chain, record: &Record) -> bool {
        !record.resource.forced_handler.is_empty() || self.named_handler(chain, record).is_some()
    }

    /// The handler that only Apache has, if the resource has one. It needs no file.
    pub fn foreign(&self, chain: &Chain, record: &Record) -> Option<Fault> {
        let forced = &record.resource.forced_handler;
        if !forced.is_empty() {
            return self.is_foreign(forced, meaning_of_handler(forced)).then_some(FOREIGN);
        }
        let (_, line) = self.named_handler(chain, record).or_else(|| self.named_type(chain, record))?;
        self.is_foreign(&line.name, line.meaning).then(|| FOREIGN.at(line.span))
    }

    /// For a file that exists, and has no foreign handler. `content_type` is the one that it would be sent with.
    #[inline]
    pub fn handling<'a>(&'a self, chain: &Chain, record: &'a Record, content_type: &[u8]) -> Handling<'a> {
        let name = record.resource.name();
        let extension = extensions(name).next_back().unwrap_or_default();
        let forced = &record.resource.forced_handler[..];
        let by_line = self.named_handler(chain, record);
        let by_line =
            by_line.or_else(|| self.named_type(chain, record).filter(|(_, line)| line.meaning == Meaning::Php));
        let (rank, handler, meaning) = match by_line {
            _ if !forced.is_empty() => (None, forced, meaning_of_handler(forced)),
            Some((rank, line)) => (Some(rank), &line.name[..], line.meaning),
            None if name.ends_with(b".php") => (None, &b""[..], Meaning::Php),
            None => (None, &b""[..], Meaning::AsItIs),
        };
        if meaning != Meaning::Php {
            return match by_line {
                Some((_, line)) if is_script_extension(extension) => Handling::Refused(SWITCHED_OFF.at(line.span)),
                _ if is_script_extension(extension) || name.ends_with(b".php") => Handling::Refused(NO_HANDLER),
                _ if !self.actions.is_empty() && self.actions.contains(content_type) => Handling::Refused(FOREIGN),
                _ => Handling::AsItIs,
            };
        }
        if let Some(span) = self.switch_off(rank, extension, chain, record) {
            return Handling::Refused(SWITCHED_OFF.at(span));
        }
        // `AddHandler` goes by any of a name's extensions, so Apache would run the upload `shell.php.jpg`.
        if let Some((_, line)) = by_line.filter(|&(_, line)| !self.is_for_whole_name(line, extension, chain)) {
            return Handling::Refused(NO_HANDLER.at(line.span));
        }
        // A URL pattern such as `\.php$` also matches `/upload.jpg/x.php`, whose file is the upload.
        if !forced.is_empty() && !is_script_extension(extension) && !record.resource.info.is_empty() {
            return Handling::Refused(Fault::new(404, "the file before the path info is no script"));
        }
        Handling::Php(handler)
    }

    fn is_foreign(&self, name: &[u8], meaning: Meaning) -> bool {
        meaning == Meaning::Foreign || (meaning != Meaning::Php && self.actions.contains(name))
    }

    fn is_for_whole_name(&self, line: &Line, last_extension: &[u8], chain: &Chain) -> bool {
        self.sections.along(chain.all()).flat_map(|it| it.lines(last_extension)).any(|own| std::ptr::eq(own, line))
    }

    /// The line that switches PHP off, unless the one of `rank` has switched it on again.
    fn switch_off(&self, rank: Option<Rank>, extension: &[u8], chain: &Chain, record: &Record) -> Option<Span> {
        let admin_engine = self.sections.last(chain.all(), |settings| settings.admin_engine);
        if let Some((false, span)) =
            admin_engine.or_else(|| self.sections.last(chain.all(), |settings| settings.engine))
        {
            return Some(span);
        }
        let lines = self.ranked(chain, record).flat_map(|(rank, it)| it.lines(extension).map(move |line| (rank, line)));
        let switches =
            lines.filter(|(_, line)| matches!(line.meaning, Meaning::Php | Meaning::AsItIs | Meaning::Removed));
        // Within one section, removing a handler and adding another is how people change PHP's version.
        let (highest, line) = switches.max_by_key(|(rank, line)| (*rank, line.meaning == Meaning::Php))?;
        (line.meaning != Meaning::Php && Some(highest) > rank).then_some(line.span)
    }

    /// The `SetHandler` in force, or else the `AddHandler`.
    fn named_handler<'a>(&'a self, chain: &Chain, record: &Record) -> Option<Ranked<'a>> {
        self.named(chain, record, |settings| (&settings.forced_handler, &settings.handlers))
    }

    /// The `ForceType` in force, or else the `AddType`. Apache takes a type for a handler's name.
    fn named_type<'a>(&'a self, chain: &Chain, record: &Record) -> Option<Ranked<'a>> {
        self.named(chain, record, |settings| (&settings.forced_type, &settings.types))
    }

    #[inline]
    fn named<'a>(&'a self, chain: &Chain, record: &Record, lines: fn(&Settings) -> Lines) -> Option<Ranked<'a>> {
        if self.sections.is_empty() {
            return None;
        }
        let last = |get: &dyn Fn(&'a Settings) -> Option<&'a Line>| {
            let found = self.ranked(chain, record).rev().find_map(|(rank, settings)| Some((rank, get(settings)?)));
            found.filter(|(_, line)| line.meaning != Meaning::Removed && !line.name.is_empty())
        };
        let by_extension = |extension: &[u8]| last(&|settings| lines(settings).1.get(extension)?.as_ref());
        last(&|settings| lines(settings).0.as_ref())
            .or_else(|| extensions(record.resource.name()).rev().find_map(by_extension))
    }

    fn ranked<'a>(&'a self, chain: &Chain, record: &Record) -> impl DoubleEndedIterator<Item = (Rank, &'a Settings)> {
        let each = chain.all().iter().enumerate();
        each.filter_map(|(place, &id)| Some(((record.sections[id].depth, place), self.sections.get(id)?)))
    }
}

impl Settings {
    /// Those that are about a name with this last extension.
    fn lines(&self, extension: &[u8]) -> impl Iterator<Item = &Line> + use<'_> {
        let by_extension = [self.handlers.get(extension), self.types.get(extension)].into_iter().flatten();
        [&self.forced_handler, &self.forced_type].into_iter().chain(by_extension).flatten()
    }
}

/// Whether files with this extension are programs, whose source may hold secrets.
pub fn is_script_extension(extension: &[u8]) -> bool {
    const OTHERS: [&[u8]; 7] = [b"pht", b"phtml", b"phar", b"cgi", b"fcgi", b"jsp", b"cfm"];
    let is_php = strip_prefix_ignoring_case(extension, b"php")
        .is_some_and(|rest| rest == b"s" || rest.iter().all(u8::is_ascii_digit));
    is_php || OTHERS.iter().any(|other| other.eq_ignore_ascii_case(extension))
}

fn meaning_of_handler(name: &[u8]) -> Meaning {
    const FOREIGN_NAMES: &str = "server-status server-info server-parsed type-map send-as-is imap-file balancer-manager \
                                 ldap-status md-status jakarta-servlet jk-status modperl mod_python reflector heartbeat";
    let text = String::from_utf8_lossy(name).to_ascii_lowercase();
    let runs_programs = text.ends_with("-script") || (text.ends_with("-handler") && text != "default-handler");
    match &text[..] {
        "none" => Meaning::Removed,
        _ if text.starts_with("proxy:") && text.contains("fcgi://") => Meaning::Php,
        _ if names_php(&text) => Meaning::Php,
        _ if runs_programs || text.starts_with("proxy:") || text.contains("%{") || text.contains("x-httpd-") => {
            Meaning::Foreign
        }
        _ if FOREIGN_NAMES.split_ascii_whitespace().any(|known| known == text) => Meaning::Foreign,
        _ => Meaning::AsItIs,
    }
}

fn meaning_of_type(name: &[u8]) -> Meaning {
    let text = String::from_utf8_lossy(split_once(name, b';').map_or(name, |(bare, _)| bare));
    match &text[..] {
        "text/plain" | "application/octet-stream" => Meaning::AsItIs,
        _ if names_php(&text) && text != "text/x-php" => Meaning::Php,
        _ if text.contains("x-httpd-") || text.starts_with("text/x-server-parsed") => Meaning::Foreign,
        _ => Meaning::OtherType,
    }
}

/// Hosts have many names for it: `application/x-httpd-ea-php82`, `php7-script`, `x-mapp-php5`, `php-fcgi`.
fn names_php(name: &str) -> bool {
    let is_version = |rest: &str| rest.chars().all(|char| char.is_ascii_digit() || char == '.');
    let mut words = name.split(['-', '/', '_']);
    !name.ends_with("-source")
        && words.any(|word| word.trim_start_matches("ls").strip_prefix("php").is_some_and(is_version))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_handler_is_known_by_its_name() {
        let meanings = [
            ("proxy:unix:/run/php.sock|fcgi://localhost", Meaning::Php),
            ("application/x-httpd-ea-php82", Meaning::Php),
            ("application/x-httpd-lsphp74", Meaning::Php),
            ("php5-script", Meaning::Php),
            ("application/x-httpd-php-source", Meaning::Foreign),
            ("cgi-script", Meaning::Foreign),
            ("server-status", Meaning::Foreign),
            ("default-handler", Meaning::AsItIs),
            ("Nothing_Runs_Here", Meaning::AsItIs),
            ("None", Meaning::Removed),
        ];
        for (name, meaning) in meanings {
            assert_eq!(meaning_of_handler(name.as_bytes()), meaning, "{name}");
        }
    }
}
