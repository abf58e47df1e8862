//! The session objects of `--sessions`, by token.

use foldhash::HashMap;
use serde_json::{Map, Value};

use super::read::Reader;
use crate::dialect::common::document::{self, Node, Value as Json};
use crate::engine::Pattern;
use crate::engine::index::ByteMap;

pub type Sessions = ByteMap<Session>;

pub struct Session {
    pub is_inactive: bool,
    /// Unix seconds; never, if not above 0.
    pub expires: i64,
    /// By `api_id`. With none, it may use every API.
    pub rights: HashMap<String, Rights>,
    pub meta: Map<String, Value>,
}

pub struct Rights {
    /// Empty for all.
    pub urls: Vec<AllowedUrl>,
    /// `None` for all.
    pub versions: Option<Vec<String>>,
}

pub struct AllowedUrl {
    pub path: Pattern,
    pub methods: Vec<String>,
}

fn to_json(node: &Node) -> Value {
    match &node.value {
        Json::Null => Value::Null,
        Json::Bool(flag) => Value::Bool(*flag),
        Json::Number(digits) => digits.parse().map_or(Value::Null, Value::Number),
        Json::Text(text) => Value::String(text.clone()),
        Json::List(items) => items.iter().map(to_json).collect(),
        Json::Map(members) => members.iter().map(|member| (&member.name, to_json(member))).collect(),
    }
}

impl Reader<'_, '_> {
    /// The whole file is secret, so a message about it has only a line and a column to show.
    pub fn sessions(&mut self) -> Option<Sessions> {
        let path = self.loader.resolve(self.loader.options.sessions.as_ref()?);
        let source = self.loader.read(&path, None)?;
        self.loader.report.sources.mask([source.span(0..source.text().len())]);
        let root = document::parse(&source, self.loader)?;
        let mut sessions = Sessions::default();
        for member in root.members(self.loader) {
            if matches!(member.value, Json::Map(_)) {
                sessions.insert(member.name.as_bytes(), self.session(member));
            } else {
                self.loader.error(member.span, "this token's value is not a session object");
            }
        }
        Some(sessions)
    }

    fn session(&mut self, node: &Node) -> Session {
        let rights: HashMap<_, _> = node
            .get("access_rights")
            .members(self.loader)
            .iter()
            .map(|it| (it.name.clone(), self.rights(it)))
            .collect();
        if rights.is_empty() {
            for key in ["apply_policies", "apply_policy_id"] {
                self.refuse(node.get(key), "rerail has no policies, so the session needs `access_rights` of its own");
            }
        }
        Session {
            is_inactive: node.get("is_inactive").flag(self.loader),
            expires: node.get("expires").integer(self.loader),
            rights,
            meta: node.get("meta_data").members(self.loader).iter().map(|it| (it.name.clone(), to_json(it))).collect(),
        }
    }

    fn rights(&mut self, right: &Node) -> Rights {
        let versions = right.get("versions").present().map(|list| self.strings(list));
        Rights { urls: self.allowed_urls(right), versions }
    }

    fn allowed_urls(&mut self, right: &Node) -> Vec<AllowedUrl> {
        let entries = right.get("allowed_urls").items(self.loader);
        let allowed = |entry: &Node| {
            let methods = self.strings(entry.get("methods"));
            let url = entry.get("url").text(self.loader);
            Some(AllowedUrl { path: self.path_pattern(url, entry.span, "([^/]+)", false)?, methods })
        };
        entries.iter().filter_map(allowed).collect()
    }
}
