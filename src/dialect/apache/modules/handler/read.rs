//! Reads the directives that choose a handler, or tune one.

use super::{Handlers, Line, Meaning, Settings, is_script_extension, meaning_of_handler, meaning_of_type};
use crate::dialect::apache::reading::{Module, Reading};
use crate::dialect::apache::section::Kind;
use crate::dialect::apache::syntax::catalog::{Allowed, Directives};
use crate::dialect::apache::syntax::problem::{Parsed, Problem, one_of, only_word, switch};
use crate::dialect::apache::syntax::{Directive, keyword, shown};
use crate::engine::{Deployment, Span};
use crate::http::parse_digits;

const DIRECTIVES: Directives = &[
    (Allowed::Under("FileInfo"), "SetHandler"),
    (
        Allowed::Under("FileInfo"),
        "AddHandler RemoveHandler AddType RemoveType ForceType Action AcceptPathInfo FileETag",
    ),
    (Allowed::Under("AuthConfig"), "CGIPassAuth"),
    (Allowed::Anywhere, "LimitRequestBody php_flag php_value php_admin_flag php_admin_value"),
];

impl Module for Handlers {
    fn directives(&self, deployment: Deployment) -> Directives {
        if deployment.serves_files() { DIRECTIVES } else { &DIRECTIVES[..1] }
    }

    fn read(&mut self, name: &str, directive: &Directive, reading: &mut Reading) -> Parsed<()> {
        if name == "SetHandler" && keyword(&only_word(directive, "HANDLER")?).starts_with("proxy:http") {
            return Err(Problem::unsupported(name, "rerail proxies by ProxyPass or by a RewriteRule with `P`"));
        }
        if !reading.deployment().serves_files() {
            reading.loader.no_effect(name);
            return Ok(());
        }
        let settings = self.sections.entry(reading.section.id);
        let word = |usage| only_word(directive, usage);
        match name {
            "Action" => self.actions.extend(directive.words().first().map(|name| name.to_ascii_lowercase())),
            "AcceptPathInfo" => {
                let choices = [("On", Some(true)), ("Off", Some(false)), ("Default", None)];
                settings.accepts_path_info = Some(one_of(&word("On|Off|Default")?, &choices)?);
            }
            "CGIPassAuth" => settings.passes_authorization = Some(switch(directive)?),
            "FileETag" => settings.has_etag = Some(!matches!(&keyword(&directive.arguments)[..], "none" | "-all")),
            "LimitRequestBody" => {
                let limit = word("BYTES")?;
                settings.body_limit =
                    Some(parse_digits(&limit).ok_or_else(|| Problem::about(&limit, "is not a number"))?);
            }
            _ if name.starts_with("php_") => settings.read_php_setting(name, directive, reading),
            _ => settings.read_line(name, directive, reading)?,
        }
        Ok(())
    }
}

impl Settings {
    fn read_php_setting(&mut self, name: &str, directive: &Directive, reading: &mut Reading) {
        let words: Vec<String> = directive.words().iter().map(|word| keyword(word)).collect();
        let [setting, value, ..] = &words[..] else {
            return reading.loader.no_effect(name);
        };
        if setting != "engine" {
            // Sites put a firewall or a login in front of every script this way.
            if setting == "auto_prepend_file" && !matches!(&value[..], "" | "none") {
                reading
                    .loader
                    .warn(
                        "php-setting-ignored",
                        directive.span,
                        "PHP-FPM does not read this, so the file is not prepended",
                    )
                    .help("move the setting to `.user.ini`, or to the pool's configuration");
            }
            return reading.loader.no_effect(name);
        }
        let is_on = matches!(&value[..], "on" | "1" | "true" | "yes");
        if !is_on {
            warn_of_strictness(directive.span, reading);
        }
        let engine = if name.starts_with("php_admin") { &mut self.admin_engine } else { &mut self.engine };
        *engine = Some((is_on, directive.span));
    }

    fn read_line(&mut self, name: &str, directive: &Directive, reading: &mut Reading) -> Parsed<()> {
        let span = directive.span;
        let words = directive.words();
        let is_handler = name.ends_with("Handler");
        let (written, extensions) = match &words[..] {
            extensions if name.starts_with("Remove") => (&b"none"[..], extensions),
            [written] if !name.starts_with("Add") => (&written[..], &[][..]),
            [written, extensions @ ..] if name.starts_with("Add") && !extensions.is_empty() => {
                (&written[..], extensions)
            }
            // The mime module reports what is wrong with a type's line.
            _ if !is_handler => return Ok(()),
            _ => return Err(Problem::usage(directive, "HANDLER EXTENSION ...")),
        };
        let lower = written.to_ascii_lowercase();
        let (kept_name, meaning) = match (name, &lower[..]) {
            ("ForceType", b"none") => (Vec::new(), Meaning::OtherType),
            ("RemoveType", _) => (Vec::new(), Meaning::Removed),
            _ if is_handler && lower.starts_with(b"proxy:") => (written.to_vec(), meaning_of_handler(written)),
            _ if is_handler => (lower, meaning_of_handler(written)),
            _ => (lower.clone(), meaning_of_type(&lower)),
        };
        let names_script = |extension: &Vec<u8>| is_script_extension(extension.strip_prefix(b".").unwrap_or(extension));
        let is_overridden_in_apache = match name {
            "SetHandler" => reading.section.kind.is_folder(),
            "RemoveHandler" => reading.section.kind != Kind::Server && extensions.iter().any(names_script),
            _ => false,
        };
        if meaning == Meaning::Foreign {
            report_foreign(written, span, reading);
        } else if meaning == Meaning::Removed && is_overridden_in_apache {
            warn_of_strictness(span, reading);
        }
        let line = || Some(Line { name: kept_name.clone(), meaning, span });
        match name {
            "SetHandler" => self.forced_handler = line(),
            "ForceType" => self.forced_type = line(),
            _ => {
                let by_extension = if is_handler { &mut self.handlers } else { &mut self.types };
                for extension in extensions {
                    *by_extension.entry(extension) = line();
                }
            }
        }
        Ok(())
    }
}

/// It is no error: servers name such handlers for extensions that the site never uses.
fn report_foreign(handler: &[u8], span: Span, reading: &mut Reading) {
    let message = format!("only Apache has the handler `{}`", shown(handler));
    if reading.deployment().has_fallback() {
        reading.loader.fall_back(&shown(handler), span, "handler", message);
    } else {
        reading
            .loader
            .warn("foreign-handler", span, format!("{message}, so its requests get 403"))
            .help(super::FOREIGN_HELP);
    }
}

/// A folder's file often says it once for each version of PHP, and one warning does for all.
fn warn_of_strictness(span: Span, reading: &mut Reading) {
    let report = &reading.loader.report;
    let is_in_same_file = |other: Span| std::ptr::eq(report.sources.of(other), report.sources.of(span));
    let last = report.diagnostics.iter().rfind(|it| it.name == Some("stricter-than-apache"));
    if reading.is_in_access_file && last.and_then(|it| it.span).is_some_and(is_in_same_file) {
        return;
    }
    reading
        .loader
        .warn(
            "stricter-than-apache",
            span,
            "rerail refuses PHP scripts here, though Apache with PHP-FPM may still run them",
        )
        .help("if scripts are meant to run here, remove the line");
}
