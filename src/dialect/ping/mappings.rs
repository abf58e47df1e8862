//! UriPathRewriteFilter's prefix mappings, in both directions.

use std::str::FromStr;

use super::scope::RequestScope;
use super::{Behaviour, Filter, Gateway, Handler, Object, Target};
use crate::dialect::Surroundings;
use crate::engine::index::PrefixTrie;
use crate::engine::load::{Decoded, Encoding};
use crate::engine::{Evaluator, Fault, Loader, Span, Step, Tracer};
use crate::http::escape::{ByteSet, Escaper, leading_escape};

const NON_ASCII: Escaper = Escaper::keeping(ByteSet::EMPTY.with_range(0, 0x7f));

pub struct Mapping {
    pub span: Span,
    pub from: Box<[u8]>,
    pub to: Box<[u8]>,
}

impl Mapping {
    pub fn new(span: Span, from: &[u8], to: &[u8]) -> Self {
        let prefix = |side: &[u8]| {
            let end = side.iter().rposition(|&byte| byte != b'/').map_or(0, |at| at + 1);
            let mut encoded = Vec::new();
            NON_ASCII.escape(&side[..end], &mut encoded);
            encoded.into()
        };
        Self { span, from: prefix(from), to: prefix(to) }
    }

    /// Maps a path that `from` covers. Returns whether the new path is valid.
    pub fn map_request<T: Tracer>(
        &self,
        scope: &mut RequestScope,
        evaluator: &mut Evaluator<T>,
    ) -> Result<bool, Fault> {
        evaluator.with_buffer(|evaluator, path| {
            if !write_path(&self.to, &scope.exchange().path[self.from.len()..], path) {
                evaluator.record(|| Step::note(self.span, format!("`{}` is not a valid path", path.escape_ascii())));
                return Ok(false);
            }
            scope.set_path(path)?;
            evaluator.record(|| Step::url(path, scope.exchange().request.query()));
            Ok(true)
        })
    }
}

pub struct Mappings {
    list: Vec<Mapping>,
    /// By fromPath and by toPath. `None` for the plain evaluator, which scans the list.
    tries: Option<[PrefixTrie<u32>; 2]>,
}

/// Whether a prefix of that length ends where a segment does.
fn ends_at_boundary(path: &[u8], length: usize) -> bool {
    length == 0 || matches!(path.get(length), None | Some(b'/' | b';'))
}

fn covers(prefix: &[u8], path: &[u8]) -> bool {
    path.starts_with(prefix) && ends_at_boundary(path, prefix.len())
}

impl Mappings {
    pub fn new(mut list: Vec<Mapping>, loader: &mut Loader) -> Self {
        let mut seen = foldhash::HashSet::default();
        list.reverse();
        list.retain(|mapping| seen.insert(mapping.from.clone()));
        list.reverse();
        loader.report.rules.extend(list.iter().map(|mapping| mapping.span));
        let trie = |side: fn(&Mapping) -> &[u8]| PrefixTrie::new(list.iter().map(side).zip(0..).collect());
        let tries = (!loader.options.without_index).then(|| [trie(|it| &it.from), trie(|it| &it.to)]);
        Self { list, tries }
    }

    pub fn get(&self, number: u32) -> &Mapping {
        &self.list[number as usize]
    }

    /// The mapping with the longest side that covers `path`; the first of equal ones.
    #[inline]
    fn longest(&self, path: &[u8], backwards: bool) -> Option<u32> {
        let Some(tries) = &self.tries else {
            let sides = self.list.iter().map(|mapping| if backwards { &mapping.to } else { &mapping.from }).enumerate();
            let covering = sides.rev().filter(|(_, side)| covers(side, path));
            return covering.max_by_key(|(_, side)| side.len()).map(|(number, _)| number as u32);
        };
        tries[usize::from(backwards)].longest(path, |length, _| ends_at_boundary(path, length)).map(|found| *found.1)
    }

    pub fn for_request(&self, path: &[u8]) -> Option<u32> {
        self.longest(path, false)
    }

    /// `taken` is the mapping that the request took.
    pub fn for_response(&self, path: &[u8], taken: u32) -> Option<&Mapping> {
        Some(self.get(taken))
            .filter(|taken| covers(&taken.to, path))
            .or_else(|| Some(self.get(self.longest(path, true)?)).filter(|mapping| !mapping.to.is_empty()))
    }
}

/// Appends `prefix` and `rest` as one path. Returns whether that is valid.
pub fn write_path(prefix: &[u8], rest: &[u8], out: &mut Vec<u8>) -> bool {
    const ALLOWED: ByteSet = ByteSet::PATH.with_range(0x80, 0xff);
    let start = out.len();
    if prefix.first().or(rest.first()) == Some(&b';') {
        out.push(b'/');
    }
    out.extend_from_slice(prefix);
    out.extend_from_slice(rest);
    let path = &out[start..];
    path.first().is_none_or(|&first| first == b'/')
        && path.iter().enumerate().all(|(at, &byte)| ALLOWED.contains(byte) || leading_escape(&path[at..]).is_some())
}

/// One `--map /FROM=/TO`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PathMap {
    from: String,
    to: String,
}

impl FromStr for PathMap {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        // A path may hold `=`, so the one before a slash divides.
        let at = match text.find("=/") {
            Some(at) if text.starts_with('/') => at,
            _ => return Err("expected /FROM=/TO, two paths".into()),
        };
        let from = &text[..at];
        let to = &text[at + 1..];
        match [from, to].into_iter().find(|side| !write_path(side.as_bytes(), b"", &mut Vec::new())) {
            Some(side) => Err(format!("`{side}` is not a path as it is sent; percent-encode it, and give no query")),
            None => Ok(Self { from: from.into(), to: to.into() }),
        }
    }
}

/// The rules that `--map` stands for, if it was given. Their source is the options themselves, one a line.
pub fn load_maps(maps: &[PathMap], surroundings: &Surroundings, loader: &mut Loader) -> Option<Gateway> {
    maps.first()?;
    let text = maps.iter().map(|map| format!("{}={}\n", map.from, map.to)).collect();
    let source = loader.report.sources.add("--map".as_ref(), Decoded { text, encoding: Encoding::Known });
    let lines = maps.iter().zip(source.text().lines());
    let list = lines.map(|(map, line)| Mapping::new(source.span_of(line), map.from.as_bytes(), map.to.as_bytes()));
    let filter = Filter::PathRewrite { mappings: Mappings::new(list.collect(), loader), on_failure: None };
    let behaviours = [
        Behaviour::Handler(Handler::Chain { filters: vec![1], handler: 2 }),
        Behaviour::Filter(filter),
        Behaviour::Handler(Handler::Forward),
    ];
    Some(Gateway {
        entry: Target { base: None, handler: 0 },
        objects: behaviours.map(|behaviour| Object::plain(source.span(0..0), behaviour)).into(),
        constants: Default::default(),
        subjects: Vec::new(),
        upstreams: surroundings.upstreams.clone(),
    })
}
