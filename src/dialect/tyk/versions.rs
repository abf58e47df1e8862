//! Versions and expiry.
//!
//! Tyk has two schemes. A Classic definition may hold several versions, each with its own endpoints. Or a base API names
//! other APIs as its versions, and hands requests over to them. Both find the version's name in the same places.

use std::sync::Arc;

use foldhash::HashMap;
use jiff::civil::DateTime;
use jiff::tz::TimeZone;

use super::Api;
use super::driver::Stop;
use super::endpoints::{Endpoints, Gates, Mock};
use super::headers::{ResponsePlan, Transforms};
use super::read::{Reader, is_set, setting};
use super::rewrite::{GO, Rewrite};
use super::routing::UNKNOWN_API;
use super::scope::{RequestScope, Variables};
use super::upstream::Target;
use crate::dialect::common::document::{Node, Value as Json};
use crate::engine::{Evaluator, Fault, Gap, Pattern, Step, Tracer};
use crate::http::assign;

const NOT_FOUND: Stop = Stop::Error(403, "Version information not found");
const UNKNOWN: &str = "This API version does not seem to exist";

/// The endpoints and headers of one version.
#[derive(Default)]
pub struct Version {
    /// `None` in an API that is not versioned.
    pub name: Option<String>,
    pub expiry: Option<Expiry>,
    pub target: Option<Target>,
    pub gates: Gates,
    /// The endpoints that have something which rerail cannot run.
    pub unsupported: Endpoints<Gap>,
    pub request_headers: Transforms,
    /// Each entry once as it is written, and then once more if its `{...}` can be widened.
    pub rewrites: Endpoints<Arc<Rewrite>>,
    /// Those of OAS, which answer after authentication.
    pub late_mocks: Endpoints<Mock>,
    pub response_headers: Transforms,
}

pub struct Expiry {
    /// Seconds since 1970.
    at: i64,
    /// For `X-Tyk-Api-Expires`. Empty if the time cannot be read.
    shown: String,
}

#[derive(Default)]
pub struct Versioning {
    pub expiry: Option<Expiry>,
    pub selector: Selector,
    /// The version of an API that is not versioned.
    pub only: Version,
    /// By name. Empty for such an API.
    pub named: HashMap<Vec<u8>, Version>,
    pub default_name: String,
    pub other_apis: Option<Box<OtherApis>>,
}

/// Where a request names its version.
#[derive(Default)]
pub struct Selector {
    location: Option<Location>,
    key: String,
    strips: bool,
    segment_pattern: Option<Pattern>,
    /// Whether an unknown name gets the default.
    falls_back_to_default: bool,
}

#[derive(Clone, Copy)]
enum Location {
    Header,
    Parameter,
    Segment,
}

pub struct OtherApis {
    own_name: String,
    default_name: String,
    /// The IDs of APIs by version name.
    ids: HashMap<Vec<u8>, String>,
}

impl Selector {
    /// Leaves the name in `Variables::buffer`, or else `default`.
    fn read(&self, default: &str, scope: &mut RequestScope) {
        let Variables { form, buffer, .. } = scope.variables;
        let name = match self.location {
            Some(Location::Header) => scope.decision.headers(scope.request).first(self.key.as_bytes()),
            Some(Location::Parameter) => form.clear().add(scope.url.whole.query()).values(&self.key).next(),
            Some(Location::Segment) => scope.url.stripped_path.split(|&byte| byte == b'/').nth(1),
            None => None,
        };
        assign(buffer, name.filter(|name| !name.is_empty()).unwrap_or(default.as_bytes()));
    }

    fn strip<T: Tracer>(&self, api: &Api, scope: &mut RequestScope, evaluator: &mut Evaluator<T>) -> Result<(), Fault> {
        let url = &mut *scope.url;
        match self.location {
            Some(Location::Header) if self.strips => scope.remove_header(self.key.as_bytes()),
            Some(Location::Parameter) if self.strips => {
                scope.variables.form.clear().add(url.whole.query()).replace_query(&mut url.whole, &[&self.key]);
            }
            Some(Location::Segment) if self.strips => {
                let rest = &url.stripped_path[1..];
                let Some(length) = memchr::memchr(b'/', rest) else { return Ok(()) };
                if self.segment_pattern.as_ref().map_or(Ok(true), |it| evaluator.is_match(it, &rest[..length]))? {
                    let start = url.whole.decoded_path.len() - rest.len();
                    url.whole.remove(start..start + length + 1);
                    url.strip(&api.address, evaluator)?;
                }
            }
            _ => {}
        }
        Ok(())
    }
}

impl Versioning {
    /// The other API that is the request's version, if it is one.
    #[inline]
    pub(super) fn other_api<'a, T: Tracer>(
        &self,
        api: &Api,
        scope: &mut RequestScope<'a>,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Option<&'a Api>, Stop> {
        let Some(others) = &self.other_apis else { return Ok(None) };
        self.selector.read(&others.default_name, scope);
        let is_own = |name: &[u8]| name == b"self" || name == others.own_name.as_bytes();
        let mut name = &scope.variables.buffer[..];
        if self.selector.falls_back_to_default && !is_own(name) && !others.ids.contains_key(name) {
            name = others.default_name.as_bytes();
        }
        if name.is_empty() {
            return Err(NOT_FOUND);
        }
        let gateway = scope.gateway;
        let other = match others.ids.get(name).map(|id| gateway.directory.by_id(id.as_bytes())) {
            _ if is_own(name) => None,
            Some(Some(number)) => Some(&gateway.apis[number]).filter(|other| !std::ptr::eq(*other, api)),
            Some(None) if gateway.is_in_front => return Err(UNKNOWN_API.into()),
            _ => return Err(Stop::Error(404, UNKNOWN)),
        };
        if other.is_some() || self.named.is_empty() {
            self.selector.strip(api, scope, evaluator)?;
        }
        Ok(other)
    }

    /// The request's version among those of this definition.
    #[inline]
    pub(super) fn own_version<T: Tracer>(
        &self,
        api: &Api,
        scope: &mut RequestScope,
        evaluator: &mut Evaluator<T>,
    ) -> Result<&Version, Stop> {
        let is_past =
            |expiry: &Option<Expiry>, scope: &RequestScope| expiry.as_ref().is_some_and(|it| it.at <= scope.now());
        if self.named.is_empty() {
            if is_past(&self.expiry, scope) {
                return Err(Stop::Error(403, "API has expired, please check documentation or contact administrator"));
            }
            return Ok(&self.only);
        }
        self.selector.read(&self.default_name, scope);
        let name = &scope.variables.buffer;
        let version = match self.named.get(name) {
            _ if name.is_empty() => return Err(NOT_FOUND),
            None if self.selector.falls_back_to_default => self.named.get(self.default_name.as_bytes()),
            found => found,
        };
        let version = version.ok_or(Stop::Error(403, UNKNOWN))?;
        evaluator
            .record(|| Step::note(None, format!("the version is {}", version.name.as_deref().unwrap_or_default())));
        if is_past(&version.expiry, scope) {
            return Err(Stop::Error(
                403,
                "Api Version has expired, please check documentation or contact administrator",
            ));
        }
        self.selector.strip(api, scope, evaluator)?;
        Ok(version)
    }

    #[inline]
    pub fn announce_expiry(&self, version: &Version, scope: &RequestScope, plan: &mut ResponsePlan) {
        let expiry = self.expiry.as_ref().or_else(|| version.expiry.as_ref().filter(|expiry| expiry.at > scope.now()));
        if let Some(expiry) = expiry.filter(|expiry| !expiry.shown.is_empty()) {
            plan.own.set(b"X-Tyk-Api-Expires", expiry.shown.as_bytes());
        }
    }
}

impl Reader<'_, '_> {
    /// `None` for never. `is_enforced` says whether requests are refused after it.
    pub fn expiry(&mut self, node: &Node, is_enforced: bool) -> Option<Expiry> {
        let text = Some(node.text(self.loader)).filter(|text| !matches!(*text, "" | "-1"))?;
        if let Ok(time) =
            DateTime::strptime("%Y-%m-%d %H:%M", text).and_then(|time| time.to_zoned_datetime(TimeZone::UTC))
        {
            let shown = time.strftime("%a, %d %b %Y %H:%M:%S UTC").to_string();
            return Some(Expiry { at: time.timestamp().as_second(), shown });
        }
        if is_enforced {
            self.loader
                .warn("unreadable-expiry", node.span, "as in Tyk, a time that cannot be read counts as past")
                .help("write it as `2030-01-31 23:59`, or `-1` for never");
        }
        Some(Expiry { at: i64::MIN, shown: String::new() })
    }

    /// From `definition` or `info.versioning`.
    pub fn selector(&mut self, block: &Node) -> Selector {
        let location = match block.get("location").text(self.loader) {
            "header" => Some(Location::Header),
            "url-param" => Some(Location::Parameter),
            "url" => Some(Location::Segment),
            _ => None,
        };
        let strips_segment = matches!(location, Some(Location::Segment)) && is_set(block.get("strip_path"));
        let pattern = Some(setting(block, "url_versioning_pattern")).filter(|pattern| is_set(pattern));
        Selector {
            location,
            key: block.get("key").text(self.loader).into(),
            strips: setting(block, "strip_versioning_data").flag(self.loader) || strips_segment,
            segment_pattern: pattern.and_then(|it| self.loader.pattern(it.as_text()?.as_bytes(), GO, it.span)),
            falls_back_to_default: setting(block, "fallback_to_default").flag(self.loader),
        }
    }

    pub fn other_apis(&mut self, block: &Node) -> Option<Box<OtherApis>> {
        if !is_set(block.get("enabled")) {
            return None;
        }
        let versions = block.get("versions");
        let mut ids = HashMap::default();
        for version in versions.children() {
            let (name, id) = match versions.value {
                Json::List(_) => (version.get("name").text(self.loader), version.get("id")),
                _ => (version.name.as_str(), version),
            };
            let id_text = id.text(self.loader);
            self.note_loop(id_text.as_bytes(), id.span);
            ids.insert(name.into(), id_text.into());
        }
        let [own_name, default_name] = ["name", "default"].map(|key| block.get(key).text(self.loader).into());
        Some(Box::new(OtherApis { own_name, default_name, ids }))
    }
}
