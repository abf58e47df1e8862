//! `<requestFiltering>`.

use std::sync::Arc;

use aho_corasick::AhoCorasick;

use super::Denial;
use crate::dialect::iis::collection::{Collection, Entry};
use crate::dialect::iis::functions::fold;
use crate::engine::Span;
use crate::http::escape::{leading_escape, unescape, unescape_form};
use crate::http::{Framing, Request};

/// What a new installation's applicationHost.config hides.
const HIDDEN_SEGMENTS: &str = "web.config bin App_code App_GlobalResources App_LocalResources App_WebReferences \
    App_Data App_Browsers";
const DENIED_EXTENSIONS: &str = ".ad .adprototype .asa .asax .ascx .browser .cd .compiled .config .cs .csproj .dd \
    .dsdgm .dsprototype .exclude .java .jsl .ldb .ldd .lddprototype .ldf .licx .lsad .lsaprototype .master .mdb .mdf \
    .msgx .refresh .resources .resx .rules .sd .sdm .sdmDocument .sitemap .skin .ssdgm .ssmap .vb .vbproj .vjsproj \
    .vsdisco .webinfo";

#[derive(Clone)]
pub struct Filtering {
    /// The innermost section. It answers for limits and defaults. With none, only the two lists of hidden names hold.
    pub span: Option<Span>,
    pub allows_double_escaping: bool,
    pub allows_high_bit: bool,
    pub unescapes_query: bool,
    pub removes_server_header: bool,
    pub max_content_length: u64,
    pub max_url: u64,
    pub max_query: u64,
    pub header_limits: Collection<u64>,
    pub verbs: Listed,
    pub extensions: Listed,
    pub hidden_segments: Collection<()>,
    pub url_sequences: Sequences,
    pub query_sequences: Sequences,
    pub allowed_urls: Collection<()>,
    pub allowed_queries: Collection<()>,
    pub rules: Collection<Arc<FilteringRule>>,
}

/// Names that are each allowed or not.
#[derive(Clone)]
pub struct Listed {
    pub entries: Collection<bool>,
    pub allows_unlisted: bool,
}

impl Listed {
    /// If `key` is denied, the entry that denies it, if there is one.
    fn denies(&self, key: &[u8]) -> Option<Option<Span>> {
        self.entries.get(key).map_or((!self.allows_unlisted).then_some(None), |it| (!it.value).then_some(it.span))
    }
}

/// Strings to look for, in any letter case.
#[derive(Clone, Default)]
pub struct Sequences {
    pub entries: Collection<(), Searcher>,
    searchers: Vec<Arc<Searcher>>,
}

pub struct Searcher(AhoCorasick, Vec<Option<Span>>);

impl Sequences {
    /// To be called when `entries` has changed.
    pub fn compile(&mut self) {
        self.searchers = self.entries.compile(|entries| {
            let entries = || entries.iter().filter(|entry| !entry.key.is_empty());
            let built = AhoCorasick::builder().ascii_case_insensitive(true).build(entries().map(|entry| &entry.key));
            let automaton = built.expect("rule files are too small to exhaust its state numbers");
            Searcher(automaton, entries().map(|entry| entry.span).collect())
        });
    }

    fn find(&self, text: &[u8]) -> Option<Option<Span>> {
        self.searchers.iter().find_map(|searcher| searcher.0.find(text).map(|found| searcher.1[found.pattern()]))
    }
}

pub struct FilteringRule {
    pub scans_url: bool,
    pub scans_query: bool,
    pub scans_all_headers: bool,
    pub denies_bare_percent: bool,
    pub headers: Collection<()>,
    /// Empty for all.
    pub extensions: Collection<()>,
    pub strings: Sequences,
}

/// With its dot. A lone `.` stands for none.
pub fn extension(path: &[u8]) -> &[u8] {
    memchr::memrchr2(b'.', b'/', path).filter(|&at| path[at] == b'.').map_or(b".", |at| &path[at..])
}

/// Whether each `%` starts an escape.
fn percent_signs(text: &[u8]) -> impl Iterator<Item = bool> {
    memchr::memchr_iter(b'%', text).map(|at| leading_escape(&text[at..]).is_some())
}

fn refill<R>(buffer: &mut Vec<u8>, convert: impl Fn(&[u8], &mut Vec<u8>) -> R, text: &[u8]) {
    buffer.clear();
    convert(text, buffer);
}

impl Default for Filtering {
    fn default() -> Self {
        Self::hiding(HIDDEN_SEGMENTS, DENIED_EXTENSIONS)
    }
}

impl Filtering {
    /// The schema's defaults, with these lists.
    pub fn hiding(segments: &str, extensions: &str) -> Self {
        Self {
            span: None,
            allows_double_escaping: false,
            allows_high_bit: true,
            unescapes_query: true,
            removes_server_header: false,
            max_content_length: 30_000_000,
            max_url: 4096,
            max_query: 2048,
            header_limits: Collection::default(),
            verbs: Listed { entries: Collection::default(), allows_unlisted: true },
            extensions: Listed { entries: Collection::of_defaults(extensions, false), allows_unlisted: true },
            hidden_segments: Collection::of_defaults(segments, ()),
            url_sequences: Sequences::default(),
            query_sequences: Sequences::default(),
            allowed_urls: Collection::default(),
            allowed_queries: Collection::default(),
            rules: Collection::default(),
        }
    }

    fn deny(&self, by: Option<Option<Span>>, denial: Denial) -> Result<(), Denial> {
        by.map_or(Ok(()), |span| Err(denial.at(span.or(self.span))))
    }

    fn deny_if(&self, is_denied: bool, denial: Denial) -> Result<(), Denial> {
        self.deny(is_denied.then_some(None), denial)
    }

    /// The checks that a rewritten path must pass too.
    pub(super) fn check_path(&self, folded: &[u8]) -> Result<(), Denial> {
        let hidden = folded.split(|&byte| byte == b'/').find_map(|segment| self.hidden_segments.get(segment));
        self.deny(hidden.map(|entry| entry.span), Denial::new(404, 8, "a segment of the path is hidden"))?;
        self.deny(self.extensions.denies(extension(folded)), Denial::new(404, 7, "the file extension is denied"))?;
        self.check_sequences(folded, folded)
    }

    fn check_sequences(&self, text: &[u8], folded: &[u8]) -> Result<(), Denial> {
        let Some(entry) = self.url_sequences.find(text) else { return Ok(()) };
        if [folded, &folded[1..]].iter().any(|url| self.allowed_urls.get(url).is_some()) {
            return Ok(());
        }
        self.deny(Some(entry), Denial::new(404, 5, "the URL holds a denied sequence"))
    }

    pub(super) fn check_request(
        &self,
        request: &Request,
        path: &[u8],
        folded: &[u8],
        buffer: &mut Vec<u8>,
    ) -> Result<(), Denial> {
        if self.span.is_none() {
            return Ok(());
        }
        let query = request.query().unwrap_or_default();
        refill(buffer, fold, request.method());
        self.deny(self.verbs.denies(buffer), Denial::new(404, 6, "the verb is denied"))?;
        self.deny_if(
            request.path().len() as u64 > self.max_url,
            Denial::new(404, 14, "the URL is longer than maxUrl"),
        )?;
        self.deny_if(
            query.len() as u64 > self.max_query,
            Denial::new(404, 15, "the query is longer than maxQueryString"),
        )?;
        let is_too_large = matches!(request.framing, Framing::Length(length) if length > self.max_content_length);
        self.deny_if(is_too_large, Denial::new(413, 1, "the body is longer than maxAllowedContentLength"))?;
        let is_exceeded =
            |limit: &&Entry<u64>| request.headers.all(&limit.key).map(|it| it.len() as u64).sum::<u64>() > limit.value;
        self.deny(
            self.header_limits.iter().find(is_exceeded).map(|it| it.span),
            Denial::new(431, 0, "a header is too long"),
        )?;

        // Decoded, but with its dots and slashes as they came.
        refill(buffer, unescape, request.path());
        let is_escaped_twice = buffer.contains(&b'+') || percent_signs(buffer).any(|starts_escape| starts_escape);
        self.deny_if(
            is_escaped_twice && !self.allows_double_escaping,
            Denial::new(404, 11, "the URL is double-escaped"),
        )?;
        self.deny_if(
            !self.allows_high_bit && !path.is_ascii(),
            Denial::new(404, 12, "the URL has high-bit characters"),
        )?;
        self.check_sequences(buffer, folded)?;

        if self.query_sequences.entries.is_empty() && self.rules.is_empty() {
            return Ok(());
        }
        refill(buffer, fold, query);
        let is_query_allowed = self.allowed_queries.get(buffer).is_some();
        refill(buffer, unescape_form, if self.unescapes_query { query } else { b"" });
        let queries = if is_query_allowed { &[][..] } else { &[query, buffer] };
        let denied = queries.iter().find_map(|query| self.query_sequences.find(query));
        self.deny(denied, Denial::new(404, 18, "the query holds a denied sequence"))?;
        let denying = self.rules.iter().find(|rule| rule.value.denies(request, folded, queries));
        self.deny(denying.map(|rule| rule.span), Denial::new(404, 19, "a filtering rule denies the request"))
    }
}

impl FilteringRule {
    /// `queries` is the query as sent and decoded, or nothing if it is always allowed.
    fn denies(&self, request: &Request, folded: &[u8], queries: &[&[u8]]) -> bool {
        if !self.extensions.is_empty() && self.extensions.get(extension(folded)).is_none() {
            return false;
        }
        let is_denied = |text: &[u8]| self.strings.find(text).is_some();
        let is_malformed = |text: &[u8]| self.denies_bare_percent && !percent_signs(text).all(|is_escape| is_escape);
        let mut named_headers = self.headers.iter().flat_map(|name| request.headers.all(&name.key));
        (self.scans_url && is_denied(folded))
            || (self.scans_query && queries.iter().any(|query| is_denied(query)))
            || (self.scans_query && queries.first().is_some_and(|query| is_malformed(query)))
            || (self.scans_all_headers && request.headers.iter().any(|it| is_denied(it.name) || is_denied(it.value)))
            || named_headers.any(|value| is_denied(value) || is_malformed(value))
    }
}
