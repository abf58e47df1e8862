//! The names of `$tyk_context.` and `$tyk_meta.` variables. `scope` gives them their values.

use std::convert::Infallible;

use super::url::QUERY_VALUE;
use crate::dialect::common::document::names_a_credential;
use crate::engine::Variable;
use crate::engine::index::ByteMap;

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Name {
    Meta(Box<str>),
    /// What a trigger sets, or a name that nothing does.
    Trigger(Box<str>),
    Path,
    PathParts,
    RequestId,
    RemoteAddress,
    Header(Box<str>),
    Cookie(Box<str>),
    Datum(Box<str>),
    AllData,
    Token,
    Claim(Box<str>),
}

impl Name {
    pub fn in_context(name: &str) -> Self {
        let after = |prefix, make: fn(Box<str>) -> Self| name.strip_prefix(prefix).map(|rest: &str| make(rest.into()));
        match name {
            "path" => Self::Path,
            "path_parts" => Self::PathParts,
            "request_id" => Self::RequestId,
            "remote_addr" => Self::RemoteAddress,
            "request_data" => Self::AllData,
            "token" => Self::Token,
            _ => after("headers_", Self::Header)
                .or_else(|| after("cookies_", Self::Cookie))
                .or_else(|| after("request_data_", Self::Datum))
                .or_else(|| after("jwt_claims_", Self::Claim))
                .unwrap_or_else(|| Self::Trigger(name.into())),
        }
    }

    pub fn is_secret(&self) -> bool {
        match self {
            Self::Meta(_) | Self::Token | Self::Cookie(_) => true,
            Self::Header(name) | Self::Datum(name) => names_a_credential(name),
            _ => false,
        }
    }
}

/// What a template is for, which settles how values are inserted.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Usage {
    Header,
    Target,
    Pattern,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Var {
    pub name: Name,
    pub usage: Usage,
    pub is_secret: bool,
}

impl Variable for Var {
    type MapName = Infallible;
    type Test = Infallible;

    fn is_pure(&self) -> bool {
        false
    }
}

/// The trigger variables that some definition reads. No others are stored.
#[derive(Default)]
pub struct Wanted {
    pub names: ByteMap<()>,
    /// How many of a body's matches they reach.
    pub body_matches: usize,
}

/// Text that a decision met and that its trace must not show.
#[derive(Default)]
pub struct Secrets {
    bytes: Vec<u8>,
    ends: Vec<usize>,
}

impl Secrets {
    pub fn clear(&mut self) {
        self.bytes.clear();
        self.ends.clear();
    }

    pub fn add(&mut self, secret: &[u8]) {
        self.bytes.extend_from_slice(secret);
        self.ends.push(self.bytes.len());
    }

    /// Each one as it is, and as it would stand in a URL before and after decoding.
    pub fn spellings(&self) -> Vec<Vec<u8>> {
        let mut start = 0;
        let mut spellings = Vec::new();
        for &end in &self.ends {
            let secret = &self.bytes[std::mem::replace(&mut start, end)..end];
            spellings.push(secret.to_vec());
            spellings.push(secret.iter().map(|&byte| if byte == b' ' { b'+' } else { byte }).collect());
            for escaper in [QUERY_VALUE, super::url::PATH] {
                escaper.escape(secret, spellings.push_mut(Vec::new()));
            }
        }
        spellings
    }
}

/// What a variable turned out to hold. Rules test only strings.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Held {
    Nothing,
    String,
    Other,
}

/// A header name as Go spells it: each word capitalised.
pub fn capitalised(name: &[u8]) -> impl Iterator<Item = u8> {
    let starts_word = |at: usize| at == 0 || name[at - 1] == b'-';
    (0..name.len())
        .map(move |at| if starts_word(at) { name[at].to_ascii_uppercase() } else { name[at].to_ascii_lowercase() })
}
