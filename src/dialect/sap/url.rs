//! The request's URL as actions change it, and how a `dest` is encoded.

use super::Var;
use super::driver::Run;
use crate::engine::{Evaluator, Fault, Origin, Template, Text, Tracer};
use crate::http::assign;
use crate::http::escape::{ByteSet, Escaper, unescape};
use crate::http::url::{AbsoluteUrl, DotRules, resolve_dots, split_query};

const HOST: Escaper = Escaper::keeping(ByteSet::PATH.with(b"[]"));
const WRITTEN_QUERY: Escaper = Escaper::keeping(ByteSet::PATH.with(b"?"));
const INSERTED_QUERY: Escaper = Escaper::keeping(ByteSet::UNRESERVED);
/// With `noescape`, only what would break the message or end the part is encoded.
const WRITTEN_AS_IS: Escaper = Escaper::keeping(ByteSet::VISIBLE);
const PATH_AS_IS: Escaper = Escaper::keeping(ByteSet::VISIBLE.without(b"?#"));
const QUERY_AS_IS: Escaper = Escaper::keeping(ByteSet::VISIBLE.without(b"#"));

#[derive(Default)]
pub struct Url {
    /// The path and `?query`, as on the wire.
    pub target: Vec<u8>,
    /// The path as patterns see it.
    pub normal_path: Vec<u8>,
}

impl Url {
    /// To be called when `target` has changed.
    pub fn normalise(&mut self) {
        self.normal_path.clear();
        unescape(split_query(&self.target).0, &mut self.normal_path);
        // A `..` above the root stops at it, as it does for the upstream.
        _ = resolve_dots(&mut self.normal_path, DotRules::USUAL);
    }

    pub fn path(&self) -> &[u8] {
        split_query(&self.target).0
    }

    pub fn query(&self) -> &[u8] {
        split_query(&self.target).1.unwrap_or_default()
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum QueryMode {
    /// A written query replaces the old one, which is otherwise kept.
    #[default]
    Keep,
    Replace,
    Append,
}

#[derive(Debug, Default)]
pub struct Destination {
    /// `None` for `-`.
    pub path: Option<Template<Var>>,
    pub query: Option<Template<Var>>,
    pub fragment: Option<Template<Var>>,
    pub query_mode: QueryMode,
    pub no_escape: bool,
}

impl Destination {
    /// Replaces `out` with the new target, or with the Location if `is_redirect`.
    pub fn write<T: Tracer>(
        &self,
        is_redirect: bool,
        run: &mut Run,
        evaluator: &mut Evaluator<T>,
        out: &mut Vec<u8>,
    ) -> Result<(), Fault> {
        let Some(path) = &self.path else {
            assign(out, &run.state.url.target);
            return Ok(());
        };
        evaluator.with_captures(|evaluator, buffer| {
            let text = &mut buffer.subject;
            evaluator.expand(path, run, text)?;
            out.clear();
            if !is_redirect && !text.bytes().starts_with(b"/") {
                out.push(b'/');
            }
            self.encode_path(text, out);

            text.clear();
            self.query.iter().try_for_each(|query| evaluator.expand(query, run, text))?;
            let keeps_old =
                self.query_mode == QueryMode::Append || (self.query_mode == QueryMode::Keep && self.query.is_none());
            let old = if keeps_old { run.state.url.query() } else { b"" };
            if !old.is_empty() {
                out.push(b'?');
                out.extend_from_slice(old);
            }
            if !text.is_empty() {
                out.push(if old.is_empty() { b'?' } else { b'&' });
                self.encode_query(text, out);
            }

            if is_redirect && let Some(fragment) = &self.fragment {
                evaluator.expand(fragment, run, text.clear())?;
                out.push(b'#');
                self.encode_query(text, out);
            }
            Ok(())
        })
    }

    fn encode_path(&self, path: &Text, out: &mut Vec<u8>) {
        if self.no_escape {
            return PATH_AS_IS.escape(path.bytes(), out);
        }
        // A rewritten path has its slash by now, and so no host.
        let url = if out.is_empty() { AbsoluteUrl::parse(path.bytes()) } else { None };
        let (origin, rest) = path.bytes().split_at(url.map_or(0, |url| url.authority_range().end));
        HOST.escape(origin, out);
        Escaper::PATH.escape(rest, out);
    }

    fn encode_query(&self, query: &Text, out: &mut Vec<u8>) {
        for (bytes, origin) in query.pieces() {
            let escaper = match (origin.is(Origin::INSERTED), self.no_escape) {
                (false, false) => WRITTEN_QUERY,
                (false, true) => WRITTEN_AS_IS,
                (true, false) if origin.is(Origin::CAPTURE) || !origin.is(Origin::ENCODED) => INSERTED_QUERY,
                (true, _) => QUERY_AS_IS,
            };
            escaper.escape(bytes, out);
        }
    }
}
