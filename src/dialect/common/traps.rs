//! Warnings of the ways in which right rules go wrong at the seam between rerail and the server behind it.
//!
//! Each depends on the deployment, so a reader reports whatever it sees, and this module decides whether it matters.

use super::facts::Fact;
use crate::engine::load::Diagnostic;
use crate::engine::{DefaultUpstream, Loader, Span};

/// How one product is told what rerail's forwarding headers say. Each completes "on the old server, …".
pub struct Remedies {
    /// For taking the client's address from `X-Forwarded-For`.
    pub client_address: &'static str,
    /// For taking the scheme from `X-Forwarded-Proto`.
    pub scheme: &'static str,
}

const CLIENT_ADDRESS: &str = "fallback-client-address";

impl Remedies {
    /// To be called for each fact that a rule tests.
    pub fn rule_tests(&self, fact: &Fact, span: Span, loader: &mut Loader) {
        match fact {
            Fact::ClientAddress | Fact::PeerAddress => self.rule_reads_client_address(span, loader),
            Fact::Https | Fact::Scheme | Fact::ServerPort | Fact::TlsProtocol => self.rule_tests_scheme(span, loader),
            _ => {}
        }
    }

    /// Warns once for a site: the remedy is one setting, however many rules need it.
    pub fn rule_reads_client_address(&self, span: Span, loader: &mut Loader) {
        if loader.options.deployment.has_fallback() && !has_warned(CLIENT_ADDRESS, loader) {
            let message = "the rules read the client's address, but the old server will see rerail's for every request";
            loader.warn(CLIENT_ADDRESS, span, message).help(format!("on the old server, {}", self.client_address));
        }
    }

    /// Warns once for a site.
    pub fn rule_tests_scheme(&self, span: Span, loader: &mut Loader) {
        const NAME: &str = "fallback-scheme";
        let deployment = loader.options.deployment;
        if deployment.has_fallback() && !deployment.has_https_fallback && !has_warned(NAME, loader) {
            let message = "the rules test the scheme, but the old server will see plain HTTP for every request, \
                           so a redirect to HTTPS can loop";
            let help =
                format!("add `--fallback https://OLD` for HTTPS requests; or, on the old server, {}", self.scheme);
            loader.warn(NAME, span, message).help(help);
        }
    }
}

/// Reports something that rerail can run without, though the old server may act on it. With a fallback, the open scope goes
/// there under the name `feature`. Without one it is the warning `name`.
pub fn warn_or_fall_back<'l>(
    name: &'static str,
    feature: &str,
    span: Span,
    message: &str,
    loader: &'l mut Loader,
) -> &'l mut Diagnostic {
    if !loader.options.deployment.has_fallback() {
        return loader.warn(name, span, message);
    }
    let error = loader.error(span, message);
    error.feature = Some(feature.into());
    error
}

/// For a server whose own files show that the remedy is in place.
pub fn withdraw_client_address_warning(loader: &mut Loader) {
    loader.report.diagnostics.retain(|diagnostic| diagnostic.name != Some(CLIENT_ADDRESS));
}

pub fn has_warned(name: &str, loader: &Loader) -> bool {
    loader.report.diagnostics.iter().any(|diagnostic| diagnostic.name == Some(name))
}

/// What stands in braces with no `%` before them. Where it is a variable's name, `%{NAME}` was meant.
pub fn names_without_percent(text: &[u8]) -> impl Iterator<Item = &str> {
    const LONGEST_NAME: usize = 256;
    memchr::memchr_iter(b'{', text).filter(|&start| !text[..start].ends_with(b"%")).filter_map(|start| {
        let rest = &text[start + 1..text.len().min(start + LONGEST_NAME)];
        str::from_utf8(&rest[..memchr::memchr(b'}', rest)?]).ok()
    })
}

pub fn warn_of_missing_percent(name: &str, span: Span, loader: &mut Loader) {
    loader
        .warn("variable-lacks-percent", span, format!("without its `%`, `{{{name}}}` is plain text"))
        .help(format!("write `%{{{name}}}`"));
}

/// Whether rewriting many URLs to `target` hands them to one script, which will ask its server for the client's URL.
/// `target` is the rule's text as written. One that passes on a capture or a variable is taken to route by that.
pub fn is_front_controller(target: &[u8], has_references: bool) -> bool {
    const SCRIPTS: [&[u8]; 8] = [b".php", b".aspx", b".asp", b".ashx", b".jsp", b".cfm", b".cgi", b".fcgi"];
    let path = target.split(|&byte| byte == b'?').next().unwrap_or_default().to_ascii_lowercase();
    !has_references && SCRIPTS.iter().any(|extension| path.ends_with(extension))
}

/// To be called for a rule that rewrites whatever is not a file to one script.
pub fn warn_of_front_controller(span: Span, loader: &mut Loader) {
    if loader.options.deployment.upstream != DefaultUpstream::Server {
        return;
    }
    let message = "this rule hands requests to a front controller, which will see the rewritten URL in REQUEST_URI";
    loader.warn("front-controller", span, message).help(
        "leave the rules on the old server and use `--fallback URL` in place of `--upstream URL`, \
         or replace that server with `--upstream files --fastcgi ADDRESS`",
    );
}
