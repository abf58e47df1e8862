//! The config file. Paths in it start at its own folder.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::Deserialize;
use toml::Spanned;

use super::settings::{CertificateSettings, PoolSettings, SiteSettings};
use super::{ListenerSettings, ServerOptions, Settings};
use crate::engine::{FastCgiAddress, Loader, Source};
use crate::proxy::upstream::UpstreamUrl;

/// The only version of the format so far. A file that names none is of this one.
const VERSION: u32 = 1;

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct Document {
    version: Option<Spanned<u32>>,
    upstream_ca: Option<PathBuf>,
    server: ServerOptions,
    listener: Vec<ListenerSettings>,
    certificate: Vec<Spanned<CertificateSettings>>,
    pool: BTreeMap<Spanned<String>, PoolSettings>,
    site: Vec<Spanned<SiteSettings>>,
}

pub fn read(path: &Path, loader: &mut Loader) -> Option<Settings> {
    let source = loader.read(path, None)?;
    let mut document =
        toml::from_str::<Document>(source.text()).map_err(|error| report(&error, &source, loader)).ok()?;
    for line in source.text().lines().filter(|line| !line.is_ascii()) {
        loader.require_known_encoding(&source, line.split('#').next().unwrap_or(line));
    }
    if let Some(version) = document.version.as_ref().filter(|version| *version.get_ref() != VERSION) {
        loader
            .error(source.span(version.span()), format!("this rerail reads version {VERSION} of the config format"))
            .help("upgrade rerail");
    }
    if document.site.is_empty() {
        loader.error(None, format!("{} has no [[site]]", path.display()));
    }
    document.anchor_paths(path.parent().unwrap_or(Path::new("")));
    fn placed<T>(source: &Source, item: Spanned<T>) -> (Option<crate::engine::Span>, T) {
        (Some(source.span(item.span())), item.into_inner())
    }
    let pools = document.pool.into_iter().map(|(name, pool)| (placed(&source, name), pool));
    Some(Settings {
        server: document.server,
        listeners: document.listener,
        default_takes_proxy_protocol: false,
        certificates: document.certificate.into_iter().map(|item| placed(&source, item)).collect(),
        upstream_ca: document.upstream_ca,
        pools: pools.map(|((span, name), pool)| (name, span, pool)).collect(),
        sites: document.site.into_iter().map(|item| placed(&source, item)).collect(),
    })
}

/// serde words an unknown name as "unknown field `a`, expected one of `b`, `c`".
fn report(error: &toml::de::Error, source: &Source, loader: &mut Loader) {
    let message = error.message();
    let span = error.span().map(|range| source.span(range));
    let Some((unknown, expected)) = message.strip_prefix("unknown ").and_then(|rest| rest.split_once(", expected "))
    else {
        loader.error(span, message);
        return;
    };
    let mut quoted = message.split('`').skip(1).step_by(2);
    let unknown = unknown.replacen("field", "key", 1).replacen("variant", "value", 1);
    loader
        .error(span, format!("unknown {unknown}"))
        .help(format!("expected {expected}"))
        .suggest(quoted.next().unwrap_or_default(), quoted);
}

impl Document {
    fn anchor_paths(&mut self, folder: &Path) {
        let anchor = |path: &mut PathBuf| *path = folder.join(&*path);
        self.upstream_ca.iter_mut().chain(self.server.access_log.as_mut().filter(|path| *path != "-")).for_each(anchor);
        for CertificateSettings { cert, key } in self.certificate.iter_mut().map(Spanned::get_mut) {
            [cert, key].into_iter().for_each(anchor);
        }
        let anchor_socket = |url: &mut UpstreamUrl| {
            if let UpstreamUrl::Unix(path) = url {
                anchor(path);
            }
        };
        for pool in self.pool.values_mut() {
            pool.ca.iter_mut().for_each(anchor);
            pool.members.0.iter_mut().for_each(|member| anchor_socket(&mut member.url));
        }
        for site in self.site.iter_mut().map(Spanned::get_mut) {
            site.rules.0.iter_mut().for_each(|rules| rules.base = folder.into());
            site.upstream.0.iter_mut().chain(&mut site.fallback.0).for_each(anchor_socket);
            for address in &mut site.fastcgi.0 {
                if let FastCgiAddress::Unix(path) = address {
                    anchor(path);
                }
            }
        }
    }
}
