//! Reads `META-INF/context.xml`: its valves, where else the application has files, and the session's name.

use std::path::Path;

use super::application::{Application, Mount};
use super::read::REMEDIES;
use super::web_xml::{is_among, report};
use crate::dialect::common::xml::{self, Element};
use crate::engine::Loader;

/// They log, or act on what only code produces. The rewrite valve is the one that rerail runs.
const HARMLESS_VALVES: &str = "RewriteValve AccessLogValve ExtendedAccessLogValve JsonAccessLogValve JDBCAccessLogValve \
    RemoteIpValve SSLValve ErrorReportValve JsonErrorReportValve StuckThreadDetectionValve CrawlerSessionManagerValve \
    PersistentValve BasicAuthenticator DigestAuthenticator FormAuthenticator NonLoginAuthenticator SSLAuthenticator \
    SpnegoAuthenticator SingleSignOn";

pub fn load(path: &Path, application: &mut Application, loader: &mut Loader) {
    let deployment = loader.options.deployment;
    // An upstream still has the valves, and sees to them itself.
    if !path.exists() || !(deployment.serves_files() || deployment.has_fallback()) {
        return;
    }
    let Some(context) = loader.read(path, None).and_then(|source| xml::parse(source, loader)) else { return };
    if let Some(name) = context.get("sessionCookieName") {
        application.name_session(&name);
    }
    for valve in context.children_named("Valve") {
        read_valve(&valve, application, loader);
    }
    for resources in context.children_named("Resources") {
        read_resources(&resources, application, loader);
    }
}

fn read_valve(valve: &Element, application: &mut Application, loader: &mut Loader) {
    let class = valve.get("className").unwrap_or_default();
    let name = class.strip_prefix("org.apache.catalina.").and_then(|own| own.rsplit('.').next()).unwrap_or_default();
    if matches!(name, "RemoteAddrValve" | "RemoteHostValve" | "RemoteCIDRValve") {
        REMEDIES.rule_reads_client_address(valve.span(), loader);
    }
    if !is_among(HARMLESS_VALVES, name) {
        application.guarded.insert("/*", report("Valve", valve, loader));
    }
}

fn read_resources(resources: &Element, application: &mut Application, loader: &mut Loader) {
    application.follows_links = resources.get("allowLinking").is_some_and(|it| it.eq_ignore_ascii_case("true"));
    for set in resources.children() {
        let written = set.get("webAppMount").unwrap_or_default();
        let path = written.trim_end_matches('/');
        if path.starts_with("/WEB-INF/classes") || path.starts_with("/WEB-INF/lib") {
            application.has_code = true;
        } else {
            let span = report(set.name(), &set, loader);
            application.mounts.push(Mount { span, path: path.into(), comes_first: set.name() == "PreResources" });
        }
    }
}
