//! Confines what rerail cannot run to the smallest scope that holds it. `engine::gap` has what follows for a request.

use super::{Diagnostic, Loader, Severity, Span};
use crate::engine::{Gap, Purpose};

/// The cause under which a scope is listed when it has an error that names no feature.
const UNREADABLE: &str = "rules that do not load";

/// Something that is left to the old server.
#[derive(Clone, Debug)]
pub struct Fallback {
    /// The feature's name. Requests are counted under it.
    pub cause: String,
    pub span: Span,
    pub message: String,
    /// What falls back with it: "folder", "section", "API".
    pub scope: &'static str,
}

/// A scope that is being read.
#[must_use = "an open scope has to be closed"]
pub struct OpenScope {
    diagnostics: usize,
    waivers: usize,
}

impl Loader<'_> {
    /// Reports a feature that rerail cannot honour, and that may be a guard. The reader goes on as if it were not there.
    pub fn unsupported(&mut self, feature: &str, span: Span, why: &str) {
        self.unsupported_for(Purpose::Guard, feature, span, why);
    }

    /// As `unsupported`, for a feature whose purpose is known.
    pub fn unsupported_for(&mut self, purpose: Purpose, feature: &str, span: Span, why: &str) {
        let message = format!("`{feature}` is not supported: {why}");
        let is_waived = self.options.allow_unsupported.iter().any(|allowed| allowed.eq_ignore_ascii_case(feature));
        let serves_files = self.options.deployment.serves_files();
        if !is_waived {
            let error = self.error(span, message);
            error.feature = Some(feature.to_owned());
            error.help(if serves_files && purpose != Purpose::Harmless {
                "remove it, or pass `--fallback URL` to leave it to the old server".to_owned()
            } else {
                format!(
                    "remove it, pass `--fallback URL` to leave it to the old server, \
                     or, if the upstream still enforces it, pass `--allow-unsupported {feature}`"
                )
            });
        } else if serves_files && purpose != Purpose::Harmless {
            // It has no span, so that no scope takes it for something that falls back.
            let (file, line) = self.report.sources.locate(span);
            let place = format!("{}:{line}", file.display());
            self.error(None, format!("{place}: `{feature}` cannot be waived: `--upstream files` does not enforce it"))
                .help(format!(
                    "drop `--allow-unsupported {feature}`, and pass `--fallback URL` to leave it to the old server"
                ));
        } else {
            self.warn("unsupported-allowed", span, message).help(match purpose {
                Purpose::Harmless => "it is ignored here",
                Purpose::Guard => {
                    "the upstream must enforce it, so a request under it gets 403 if the rules change its URL or upstream"
                }
                Purpose::Handler => "nothing can take its place, so its requests are refused",
            });
            self.waivers.push(match purpose {
                Purpose::Harmless => Gap::None,
                Purpose::Guard => Gap::WaivedGuard(span),
                Purpose::Handler => Gap::WaivedHandler(span),
            });
        }
    }

    /// Reads one scope, which `check` calls `scope`. Scopes nest, and each gap belongs to the innermost.
    pub fn confine<T>(&mut self, scope: &'static str, read: impl FnOnce(&mut Self) -> T) -> (T, Gap) {
        let open = self.open_scope();
        let value = read(self);
        (value, self.close_scope(open, scope))
    }

    /// The two halves of `confine`, for a reader that holds the loader itself.
    pub fn open_scope(&self) -> OpenScope {
        OpenScope { diagnostics: self.report.diagnostics.len(), waivers: self.waivers.len() }
    }

    /// With `--fallback`, the errors since `open` that point into a file are errors no longer.
    pub fn close_scope(&mut self, open: OpenScope, scope: &'static str) -> Gap {
        let waived = self.waivers.drain(open.waivers..).fold(Gap::None, Gap::or);
        if !self.options.deployment.has_fallback() {
            return waived;
        }
        let is_confined = |it: &mut Diagnostic| it.severity != Severity::Warning && it.span.is_some();
        let errors: Vec<_> = self.report.diagnostics.extract_if(open.diagnostics.., is_confined).collect();
        let mut gap = Gap::None;
        for Diagnostic { feature, span, message, .. } in errors {
            let cause = feature.as_deref().unwrap_or(UNREADABLE);
            gap = gap.or(self.fall_back(cause, span.unwrap_or_default(), scope, message));
        }
        gap.or(waived)
    }

    /// Leaves a scope to the old server although it has no error, because the old server might treat it differently.
    /// There must be a fallback.
    pub fn fall_back(&mut self, cause: &str, span: Span, scope: &'static str, message: impl Into<String>) -> Gap {
        self.report.fallbacks.push(Fallback { cause: cause.to_owned(), span, message: message.into(), scope });
        Gap::FallsBack(span)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::load::decode;
    use crate::engine::{DefaultUpstream, Deployment, LoadOptions};

    /// The gaps of an inner scope with a login and of the scope around it, and the number of errors.
    fn gaps(options: &LoadOptions) -> (Gap, Gap, usize) {
        let mut loader = Loader::new(options);
        loader.report.sources.add("site.conf".as_ref(), decode(Vec::new()).unwrap());
        let (inner, outer) = loader.confine("file", |loader| {
            loader.confine("section", |loader| loader.unsupported("AuthType", Span::default(), "no logins")).1
        });
        (inner, outer, loader.report.count(Severity::Error))
    }

    #[test]
    fn an_unsupported_feature_stays_in_its_innermost_scope_or_is_an_error() {
        let deployment = Deployment { has_http_fallback: true, ..Deployment::default() };
        let with_fallback = LoadOptions { deployment, ..LoadOptions::default() };
        let waived = LoadOptions { allow_unsupported: vec!["authtype".into()], ..LoadOptions::default() };
        assert_eq!(gaps(&LoadOptions::default()), (Gap::None, Gap::None, 1));
        assert_eq!(gaps(&with_fallback), (Gap::FallsBack(Span::default()), Gap::None, 0));
        assert_eq!(gaps(&waived), (Gap::WaivedGuard(Span::default()), Gap::None, 0));
    }

    #[test]
    fn a_guard_cannot_be_waived_where_rerail_serves_the_files() {
        let deployment =
            Deployment { upstream: DefaultUpstream::Files, has_http_fallback: true, ..Deployment::default() };
        let options = LoadOptions { allow_unsupported: vec!["AuthType".into()], deployment, ..LoadOptions::default() };
        assert_eq!(gaps(&options), (Gap::None, Gap::None, 1));
    }
}
