//! `<staticContent>`: the types of files, and how long they may be cached.
//!
//! IIS serves a file only if its extension is listed. That is all that keeps `.env`, `.log`, `.sql` and `.git/HEAD`
//! private on most sites, so this list follows IIS 10's, and a general table of types must not stand in for it.

use std::sync::{Arc, LazyLock};

use foldhash::HashMap;

use crate::http::Response;

/// On each line a type, and then its extensions. The last lines are web types that are newer than IIS 10.
const USUAL_TYPES: &str = include_str!("types.txt");

/// By folded extension, with its dot.
pub type Types = HashMap<Box<[u8]>, Arc<str>>;

#[derive(Clone)]
pub struct StaticContent {
    pub types: Arc<Types>,
    pub cache: Arc<ClientCache>,
    /// `doStaticCompression`.
    pub compresses: bool,
}

#[derive(Clone)]
pub struct ClientCache {
    pub mode: CacheMode,
    pub max_age: u64,
    pub expires: String,
    pub custom: String,
    pub sets_etag: bool,
    /// What the first four come to. Empty for no such header.
    pub cache_control: String,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum CacheMode {
    NoControl,
    DisableCache,
    UseMaxAge,
    UseExpires,
}

impl Default for StaticContent {
    fn default() -> Self {
        static TYPES: LazyLock<Arc<Types>> = LazyLock::new(|| {
            let mut types = Types::default();
            for (media_type, extensions) in USUAL_TYPES.lines().filter_map(|line| line.split_once(' ')) {
                let entry = |extension| (format!(".{extension}").into_bytes().into(), media_type.into());
                types.extend(extensions.split(' ').map(entry));
            }
            Arc::new(types)
        });
        let cache = ClientCache {
            mode: CacheMode::NoControl,
            max_age: 24 * 60 * 60,
            expires: String::new(),
            custom: String::new(),
            sets_etag: true,
            cache_control: String::new(),
        };
        Self { types: Arc::clone(&TYPES), cache: Arc::new(cache), compresses: true }
    }
}

impl StaticContent {
    pub fn type_of(&self, extension: &[u8]) -> Option<&str> {
        self.types.get(extension).or_else(|| self.types.get(&b".*"[..])).map(|media_type| &**media_type)
    }

    /// Fills in the head of a file.
    pub fn describe(&self, media_type: &str, response: &mut Response) {
        const COMPRESSED: [&str; 5] =
            ["text/", "message/", "application/javascript", "application/atom+xml", "image/svg+xml"];
        response.headers.append(b"Content-Type", media_type.as_bytes());
        response.codings.gzip = self.compresses && COMPRESSED.iter().any(|start| media_type.starts_with(start));
        if !self.cache.cache_control.is_empty() {
            response.headers.append(b"Cache-Control", self.cache.cache_control.as_bytes());
        }
        if self.cache.mode == CacheMode::UseExpires && !self.cache.expires.is_empty() {
            response.headers.append(b"Expires", self.cache.expires.as_bytes());
        }
    }
}
