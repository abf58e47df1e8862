//! Reads one action: an operation with its arguments and options.

use super::headers::{Change, HeaderEdit};
use super::outline::Line;
use super::read::{Reader, pattern_options, pattern_source};
use super::url::{Destination, QueryMode};
use super::words::arguments_and_options;
use super::{Statement, Var};
use crate::dialect::common::flags::redirect_status;
use crate::dialect::common::traps::warn_or_fall_back;
use crate::dialect::common::words::Word;
use crate::engine::{Flow, Match, Template, Then};
use crate::http::headers::is_token;
use crate::http::url::AbsoluteUrl;

pub const MAX_RESTARTS: u32 = 100;
const TARGET_SYSTEM: &str = "x-sap-webdisp-target-sid";

#[derive(Clone, Copy, PartialEq, Eq)]
enum Operation {
    Rewrite,
    RewriteRaw,
    Redirect,
    Refuse(u16),
    Set,
    SetIfEmpty,
    Append,
    Remove,
    RewriteHeader,
    RemoveCookie,
    SetEnv,
    Nop,
}

const OPERATIONS: [(&str, Operation); 25] = [
    ("RegRewriteUrl", Operation::Rewrite),
    ("RegIRewriteUrl", Operation::Rewrite),
    ("RegRewriteRawUrl", Operation::RewriteRaw),
    ("RegIRewriteRawUrl", Operation::RewriteRaw),
    ("RegRedirectUrl", Operation::Redirect),
    ("RegIRedirectUrl", Operation::Redirect),
    ("RegForbiddenUrl", Operation::Refuse(403)),
    ("RegIForbiddenUrl", Operation::Refuse(403)),
    ("RegGoneUrl", Operation::Refuse(410)),
    ("RegIGoneUrl", Operation::Refuse(410)),
    ("SetHeader", Operation::Set),
    ("SetResponseHeader", Operation::Set),
    ("SetHeaderIfEmpty", Operation::SetIfEmpty),
    ("SetResponseHeaderIfEmpty", Operation::SetIfEmpty),
    ("AppendHeader", Operation::Append),
    ("AppendResponseHeader", Operation::Append),
    ("RemoveHeader", Operation::Remove),
    ("RemoveResponseHeader", Operation::Remove),
    ("RegRewriteHeader", Operation::RewriteHeader),
    ("RegIRewriteHeader", Operation::RewriteHeader),
    ("RegRewriteResponseHeader", Operation::RewriteHeader),
    ("RegIRewriteResponseHeader", Operation::RewriteHeader),
    ("RemoveCookie", Operation::RemoveCookie),
    ("SetEnv", Operation::SetEnv),
    ("Nop", Operation::Nop),
];

const OPTIONS: [&str; 8] = ["break", "restart", "skip", "compound", "qsappend", "qsreplace", "noescape", "code"];

impl Operation {
    /// Its arguments as the help shows them, how many it takes, and which is the pattern.
    fn usage(self) -> (&'static str, std::ops::RangeInclusive<usize>, Option<usize>) {
        match self {
            Self::Rewrite | Self::RewriteRaw | Self::Redirect => (" PATTERN DEST", 2..=2, Some(0)),
            Self::Refuse(_) => (" PATTERN -", 1..=2, Some(0)),
            Self::Set | Self::SetIfEmpty | Self::Append | Self::SetEnv => (" NAME VALUE", 2..=usize::MAX, None),
            Self::Remove | Self::RemoveCookie => (" NAME", 1..=1, None),
            Self::RewriteHeader => (" NAME PATTERN VALUE", 3..=usize::MAX, Some(1)),
            Self::Nop => ("", 0..=0, None),
        }
    }
}

pub struct Action {
    pub matcher: Option<Match<Var>>,
    pub statement: Statement,
    pub flow: Flow,
    pub on_response: bool,
}

#[derive(Default)]
struct Options {
    flow: Flow,
    query: QueryMode,
    no_escape: bool,
    status: Option<u16>,
}

impl Options {
    fn add(&mut self, option: &str) -> Result<(), &'static str> {
        let lower = option.to_ascii_lowercase();
        let then = match (lower.as_str(), lower.split_once('='), self.query) {
            ("break", ..) => Then::Stop,
            ("restart", ..) => Then::Restart { limit: MAX_RESTARTS },
            (_, Some(("skip", count)), _) => Then::Skip(count.parse().map_err(|_| "it needs a number of statements")?),
            ("qsappend", _, QueryMode::Replace) | ("qsreplace", _, QueryMode::Append) => {
                return Err("`qsappend` and `qsreplace` exclude each other");
            }
            (name, setting, _) => {
                match (name, setting) {
                    ("compound", _) => self.flow.chained = true,
                    ("qsappend", _) => self.query = QueryMode::Append,
                    ("qsreplace", _) => self.query = QueryMode::Replace,
                    ("noescape", _) => self.no_escape = true,
                    (_, Some(("code", code))) => {
                        let status = redirect_status(code).filter(|status| (300..400).contains(status));
                        self.status = Some(status.ok_or("it needs `permanent`, `temp`, `seeother` or 300 to 399")?);
                    }
                    _ => return Err("there is no such option"),
                }
                return Ok(());
            }
        };
        // Of several, `break` wins, and then `restart`.
        if then == Then::Stop || matches!(self.flow.then, Then::Next | Then::Skip(_)) {
            self.flow.then = then;
        }
        Ok(())
    }
}

impl Reader<'_, '_> {
    pub fn action(&mut self, line: &Line) -> Option<Action> {
        let (first, rest) = line.words.split_first()?;
        let Some(&(name, operation)) = OPERATIONS.iter().find(|(name, _)| first.is(name)) else {
            self.error(first, format!("there is no operation `{}`", first.written))
                .help("operations have names such as RegRewriteUrl, RegRedirectUrl and SetHeader")
                .suggest(first.written, OPERATIONS.map(|(name, _)| name));
            return None;
        };
        let (usage, counts, pattern_place) = operation.usage();
        let (arguments, written_options) = arguments_and_options(rest, pattern_place);
        let mut options = Options { no_escape: operation == Operation::RewriteRaw, ..Options::default() };
        for option in written_options {
            if let Err(cause) = options.add(option) {
                self.loader
                    .error(self.source.span_of(option), format!("the option `{option}` is invalid: {cause}"))
                    .help(format!("the options are {}", OPTIONS.join(", ")));
            }
        }
        if !counts.contains(&arguments.len()) {
            let fault = arguments
                .get(*counts.end())
                .map_or("lacks an argument".into(), |word| format!("takes no further argument `{}`", word.written));
            self.loader
                .error(line.span, format!("{name} {fault}"))
                .help(format!("write `{name}{usage} [OPTIONS]`, with quotes around a word that holds spaces"));
            return None;
        }
        if options.status.is_some() && operation != Operation::Redirect {
            self.loader
                .warn("code-without-redirect", line.span, format!("`code` does nothing on {name}"))
                .help("RegRedirectUrl sends a redirect");
        }
        let ignore_case = name.starts_with("RegI");
        let matcher = self.url_matcher(line).map_err(|message| _ = self.error(&arguments[0], message));
        let statement = self.operation(operation, arguments, ignore_case, &options)?;
        let matcher = matcher.ok()?;
        Some(Action { matcher, statement, flow: options.flow, on_response: name.contains("Response") })
    }

    /// The pattern of an operation on the URL, or why it is invalid. Other lines have none.
    pub fn url_matcher(&mut self, line: &Line) -> Result<Option<Match<Var>>, String> {
        let [first, written, ..] = &line.words[..] else { return Ok(None) };
        let is_on_url = |(name, operation): &&(&str, Operation)| first.is(name) && operation.usage().2 == Some(0);
        let Some(&(name, operation)) = OPERATIONS.iter().find(is_on_url) else { return Ok(None) };
        let negated = written.text.strip_prefix('!');
        let text = negated.unwrap_or(&written.text);
        let pattern = self.loader.try_pattern(&pattern_source(text), pattern_options(name.starts_with("RegI")));
        let pattern = pattern.map_err(|cause| format!("the pattern `{text}` is invalid: {cause}"))?;
        let subject = if operation == Operation::RewriteRaw { Var::RawPath } else { Var::NormalPath };
        Ok(Some(Match { subject, pattern, negated: negated.is_some() }))
    }

    fn operation(
        &mut self,
        operation: Operation,
        arguments: &[Word],
        ignore_case: bool,
        options: &Options,
    ) -> Option<Statement> {
        let change = match operation {
            Operation::Rewrite | Operation::RewriteRaw => {
                if AbsoluteUrl::parse(arguments[1].text.as_bytes()).is_some() {
                    self.loader
                        .warn("url-as-path", self.span(&arguments[1]), "a rewrite takes this whole URL for a path")
                        .help("RegRedirectUrl sends the client to another host");
                }
                return Some(Statement::Rewrite(self.destination(&arguments[1], options)?));
            }
            Operation::Redirect => {
                let destination = self.destination(&arguments[1], options)?;
                return Some(Statement::Redirect(options.status.unwrap_or(302), destination));
            }
            Operation::Refuse(status) => return Some(Statement::Refuse(status)),
            Operation::SetEnv => {
                return Some(Statement::SetEnv(arguments[0].text.as_ref().into(), self.value(&arguments[1..], false)?));
            }
            Operation::Nop => return Some(Statement::Nop),
            Operation::RemoveCookie => {
                let change = Change::RemoveCookie(arguments[0].text.as_ref().into());
                return Some(Statement::Header(HeaderEdit { name: "Cookie".into(), change }));
            }
            Operation::Set => Change::Set(self.value(&arguments[1..], false)?),
            Operation::SetIfEmpty => Change::SetIfEmpty(self.value(&arguments[1..], false)?),
            Operation::Append => Change::Append(self.value(&arguments[1..], false)?),
            Operation::Remove => Change::Remove,
            Operation::RewriteHeader => {
                let pattern = self.pattern(&arguments[1].text, ignore_case, &arguments[1]);
                let value = self.value(&arguments[2..], true);
                Change::Rewrite(pattern?, value?)
            }
        };
        let name = &arguments[0];
        if !is_token(name.text.as_bytes()) {
            self.error(name, format!("`{}` is not a header name", name.text)).help("write it without a colon");
            return None;
        }
        // In front of the old server, whatever is forwarded goes there anyway.
        let deployment = self.loader.options.deployment;
        if name.is(TARGET_SYSTEM) && deployment.has_fallback() && !deployment.is_in_front() {
            let message = "this header chooses among the Web Dispatcher's systems, which rerail does not know";
            warn_or_fall_back("target-system", TARGET_SYSTEM, self.span(name), message, self.loader);
        }
        Some(Statement::Header(HeaderEdit { name: name.text.as_ref().into(), change }))
    }

    fn value(&mut self, words: &[Word], has_groups: bool) -> Option<Template<Var>> {
        if let Some(mark) = words.iter().skip(1).find(|word| word.written.starts_with('#')) {
            self.loader
                .warn("comment-in-value", self.span(mark), "this `#` starts no comment, and is part of the value")
                .help("give the comment its own line, or put the whole value in quotes");
        }
        let text = words.iter().map(|word| &*word.text).collect::<Vec<_>>().join(" ");
        self.template(&text, has_groups, self.span(words.first()?).to(self.span(words.last()?)))
    }

    fn destination(&mut self, word: &Word, options: &Options) -> Option<Destination> {
        let mut destination =
            Destination { query_mode: options.query, no_escape: options.no_escape, ..Destination::default() };
        if word.text == "-" || word.text == "–" {
            return Some(destination);
        }
        let span = self.span(word);
        let mut rest = &*word.text;
        for (mark, part) in [('#', &mut destination.fragment), ('?', &mut destination.query)] {
            if let Some((before, after)) = rest.split_once(mark) {
                *part = Some(self.template(after, true, span)?);
                rest = before;
            }
        }
        destination.path = Some(self.template(rest, true, span)?);
        Some(destination)
    }
}
