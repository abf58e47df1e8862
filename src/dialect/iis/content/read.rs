//! Reads the sections about content. As in IIS's own installation, the lists start with defaults, and adding one of those
//! again is no error here.

use std::sync::Arc;

use super::Content;
use super::errors::{ErrorPage, ErrorPages, Mode};
use super::handlers::{Handler, Handlers, Program};
use super::mime::{CacheMode, ClientCache, StaticContent, Types};
use crate::dialect::iis::functions::folded;
use crate::dialect::iis::read::{Draft, Element, Reader, find_ignoring_case};
use crate::dialect::iis::{Prefix, url};
use crate::engine::{Deployment, Origin, Text};
use crate::http::parse_digits;

/// Sections that neither choose what is served nor keep anybody out. Those of handlers go with their `<handlers>` entry.
const HARMLESS: &str = "applicationInitialization asp aspNetCore caching cgi fastCgi globalModules httpCompression \
    httpLogging httpPlatform httpTracing iisnode management monitoring odbcLogging serverSideInclude tracing validation \
    webSocket";

const MODES: [(&str, Mode); 3] = [("File", Mode::File), ("ExecuteURL", Mode::ExecuteUrl), ("Redirect", Mode::Redirect)];
const CACHE_MODES: [(&str, CacheMode); 4] = [
    ("NoControl", CacheMode::NoControl),
    ("DisableCache", CacheMode::DisableCache),
    ("UseMaxAge", CacheMode::UseMaxAge),
    ("UseExpires", CacheMode::UseExpires),
];

/// Whether a section of `<system.webServer>` that no other phase takes matters in this deployment.
pub fn is_read(section: &Element, deployment: Deployment) -> bool {
    match section.name() {
        "ipSecurity" | "requestFiltering" | "authorization" | "rules" | "outboundRules" => false,
        "handlers" => true,
        "httpErrors" | "modules" => deployment.stands_for_web_server(),
        name if deployment.serves_files() => !HARMLESS.split_whitespace().any(|harmless| harmless == name),
        name => name == "defaultDocument" && section.get("configSource").is_none(),
    }
}

fn is_false(element: &Element, name: &str) -> Option<bool> {
    element.get(name).map(|value| value.trim().eq_ignore_ascii_case("false"))
}

fn folded_attribute(element: &Element, name: &str) -> Vec<u8> {
    folded(element.get(name).unwrap_or_default().trim())
}

/// Applies the children of a list whose new entries go in front of the inherited ones.
fn edit_in_front<T: Clone>(
    inherited: &[T],
    list: &Element,
    is_named_by: impl Fn(&T, &Element) -> bool,
    mut read: impl FnMut(&Element) -> Option<T>,
) -> Arc<[T]> {
    let mut own = Vec::new();
    let mut inherited = inherited.to_vec();
    for child in list.children() {
        let stays = |entry: &T| child.name() != "clear" && !is_named_by(entry, &child);
        own.retain(stays);
        inherited.retain(stays);
        if !matches!(child.name(), "clear" | "remove") {
            own.extend(read(&child));
        }
    }
    own.into_iter().chain(inherited).collect()
}

impl Reader<'_, '_> {
    pub fn content_section(&mut self, section: &Element, prefix: &Prefix, content: &mut Content) {
        match section.name() {
            "handlers" => read_handlers(section, prefix, &mut content.handlers),
            "defaultDocument" => default_documents(section, content),
            "directoryBrowse" => {
                let is_on = self.flag(section, "enabled", content.lists_folders.is_some());
                content.lists_folders = is_on.then(|| section.span());
            }
            "staticContent" => self.static_content(section, &mut content.static_content),
            "urlCompression" => {
                let compresses = &mut content.static_content.compresses;
                *compresses = self.flag(section, "doStaticCompression", *compresses);
            }
            "httpErrors" => self.http_errors(section, &mut content.errors),
            "modules" | "httpModules" => self.modules(section, prefix, content),
            "serverRuntime" if is_false(section, "enabled") != Some(true) => {}
            _ if section.descendants().count() == 1 && section.raw_attributes().count() == 0 => {}
            name => {
                content.modules.retain(|(known, _)| known != name);
                if is_false(section, "enabled") != Some(true) || name == "serverRuntime" {
                    self.report_not_run(name, section, "path");
                    content.modules.push((name.into(), section.span()));
                }
            }
        }
        if section.name() == "handlers" {
            let is_foreign = |handler: &&Handler| matches!(handler.program, Program::Node | Program::Other);
            for handler in content.handlers.written.iter().filter(is_foreign) {
                if let Some(entry) = section.children().find(|entry| entry.span() == handler.span) {
                    self.report_not_run("handlers", &entry, "handler");
                }
            }
        }
    }

    /// Tells of something that only IIS can run, where rerail serves the files.
    fn report_not_run(&mut self, feature: &str, element: &Element, scope: &'static str) {
        let deployment = self.loader.options.deployment;
        let message = "this is code that only IIS can run";
        if deployment.serves_files() && deployment.has_fallback() {
            self.loader.fall_back(feature, element.span(), scope, message);
        } else if deployment.serves_files() {
            self.loader
                .warn("cannot-run", element.span(), format!("{message}, so its requests get 403"))
                .help("pass `--fallback URL` to leave them to the old server");
        }
    }

    fn modules(&mut self, section: &Element, prefix: &Prefix, content: &mut Content) {
        // The server's own list is of the modules that come with IIS.
        if self.is_server_level(prefix) {
            return;
        }
        for child in section.children() {
            let name = child.get("name").unwrap_or_default().to_lowercase();
            content.modules.retain(|(known, _)| child.name() != "clear" && *known != name);
            if child.name() == "add" {
                self.report_not_run("modules", &child, "path");
                content.modules.push((name, child.span()));
            }
        }
    }

    /// An ASP.NET application shows itself by `Global.asax`, or by an assembly in `bin`.
    pub fn look_for_application(&self, Draft { prefix, level, .. }: &mut Draft) {
        let Some(root) = &self.document_root else { return };
        let folder = find_ignoring_case(root, &prefix.path);
        let mut in_bin = find_ignoring_case(&folder, "bin").read_dir().into_iter().flatten().flatten();
        level.content.is_application |= find_ignoring_case(&folder, "Global.asax").is_file()
            || in_bin.any(|entry| entry.path().extension().is_some_and(|it| it.eq_ignore_ascii_case("dll")));
    }

    fn static_content(&mut self, section: &Element, content: &mut StaticContent) {
        let mut types = Types::clone(&content.types);
        for child in section.children() {
            let mut extension = folded_attribute(&child, "fileExtension");
            if !extension.starts_with(b".") {
                extension.insert(0, b'.');
            }
            match child.name() {
                "clientCache" => self.client_cache(&child, Arc::make_mut(&mut content.cache)),
                "clear" => types.clear(),
                "remove" => _ = types.remove(&extension[..]),
                "mimeMap" => {
                    self.required(&child, "fileExtension");
                    types.extend(self.required(&child, "mimeType").map(|it| (extension.into(), it.trim().into())));
                }
                _ => self.unknown_element(&child, section, &["mimeMap", "remove", "clear", "clientCache"]),
            }
        }
        content.types = Arc::new(types);
    }

    fn client_cache(&mut self, element: &Element, cache: &mut ClientCache) {
        self.leaf(element, &["cacheControlMode", "cacheControlMaxAge", "httpExpires", "cacheControlCustom", "setEtag"]);
        cache.mode = self.choice(element, "cacheControlMode", &CACHE_MODES).unwrap_or(cache.mode);
        cache.sets_etag = self.flag(element, "setEtag", cache.sets_etag);
        match element.get("cacheControlMaxAge").map(|text| seconds_in(text.trim())) {
            Some(Some(seconds)) => cache.max_age = seconds,
            Some(None) => self.bad_value(element, "cacheControlMaxAge", "a time span such as 7.00:00:00"),
            None => {}
        }
        for (name, setting) in [("httpExpires", &mut cache.expires), ("cacheControlCustom", &mut cache.custom)] {
            if let Some(text) = element.get(name) {
                *setting = text.trim().into();
            }
        }
        let by_mode = match cache.mode {
            CacheMode::DisableCache => "no-cache".into(),
            CacheMode::UseMaxAge => format!("max-age={}", cache.max_age),
            CacheMode::NoControl | CacheMode::UseExpires => String::new(),
        };
        cache.cache_control = format!("{},{by_mode}", cache.custom).trim_matches(',').into();
    }

    fn http_errors(&mut self, section: &Element, errors: &mut ErrorPages) {
        let error_modes = [("DetailedLocalOnly", false), ("Custom", false), ("Detailed", true)];
        let existing = [("Auto", false), ("Replace", false), ("PassThrough", true)];
        errors.is_off = self.choice(section, "errorMode", &error_modes).unwrap_or(errors.is_off);
        errors.passes_through = self.choice(section, "existingResponse", &existing).unwrap_or(errors.passes_through);
        errors.default_mode = self.choice(section, "defaultResponseMode", &MODES).unwrap_or(errors.default_mode);
        let number = |element: &Element, name| parse_digits(element.get(name)?.trim().as_bytes());
        let is_named_by = |page: &ErrorPage, entry: &Element| {
            Some(page.status) == number(entry, "statusCode") && page.substatus == number(entry, "subStatusCode")
        };
        let read = |entry: &Element| {
            let status = self.required(entry, "statusCode").map(|_| self.number(entry, "statusCode", 0))?;
            let mode = self.choice(entry, "responseMode", &MODES).unwrap_or(errors.default_mode);
            let written = self.required(entry, "path")?;
            // These name IIS's own pages, or a file elsewhere on that machine.
            let has_prefix = entry.get("prefixLanguageFilePath").is_some_and(|prefix| !prefix.is_empty());
            if status < 400 || (mode == Mode::File && (has_prefix || written.contains([':', '%']))) {
                return None;
            }
            let substatus = number(entry, "subStatusCode");
            Some(ErrorPage { span: entry.span(), status, substatus, mode, path: page_path(&written, mode) })
        };
        errors.pages = edit_in_front(&errors.pages, section, is_named_by, read);
    }
}

fn page_path(written: &str, mode: Mode) -> Vec<u8> {
    if mode == Mode::File {
        let mut path = format!("/{written}").into_bytes();
        url::normalise(&mut path);
        return path;
    }
    let mut text = Text::default();
    text.push(written.trim_start_matches('~').as_bytes(), Origin::WRITTEN);
    let mut escaped = Text::default();
    url::escape_target(&text, &mut escaped);
    let mut path = escaped.bytes().to_vec();
    if mode == Mode::ExecuteUrl && !path.starts_with(b"/") {
        path.insert(0, b'/');
    }
    path
}

/// From `[d.]hh:mm:ss`.
fn seconds_in(span: &str) -> Option<u64> {
    let (days, time) = span.split_once('.').unwrap_or(("0", span));
    let number = |digits: &str| parse_digits(digits.as_bytes()).filter(|&number| number < 1 << 32);
    let parts: Vec<_> = time.split(':').map(number).collect::<Option<_>>()?;
    let [hours, minutes, seconds] = parts[..] else { return None };
    Some(((number(days)? * 24 + hours) * 60 + minutes) * 60 + seconds)
}

fn default_documents(section: &Element, content: &mut Content) {
    if let Some(is_off) = is_false(section, "enabled") {
        content.uses_default_documents = !is_off;
    }
    let is_named_by = |name: &String, entry: &Element| folded(name) == folded_attribute(entry, "value");
    let read = |entry: &Element| {
        let mut path = format!("/{}", entry.get("value")?.trim()).into_bytes();
        url::normalise(&mut path);
        String::from_utf8(path.split_off(1)).ok().filter(|name| !name.is_empty())
    };
    for list in section.children_named("files") {
        content.default_documents = edit_in_front(&content.default_documents, &list, is_named_by, read);
    }
}

fn read_handlers(section: &Element, prefix: &Prefix, handlers: &mut Handlers) {
    if let Some(policy) = section.get("accessPolicy") {
        let grants = |right: &str| policy.split(',').any(|granted| granted.trim().eq_ignore_ascii_case(right));
        handlers.bars_scripts = !grants("Script");
        handlers.bars_reading = !grants("Read");
    }
    let names_php = |entry: Element| memchr::memmem::find(&folded_attribute(&entry, "name"), b"php").is_some();
    handlers.is_cleared |= section.children_named("clear").next().is_some();
    handlers.removes_php |= section.children_named("remove").any(names_php);

    let is_named_by = |handler: &Handler, entry: &Element| handler.name == folded_attribute(entry, "name");
    let read = |entry: &Element| {
        let verbs = entry.get("verb").unwrap_or_default();
        let verbs = verbs.split(',').map(str::trim).filter(|verb| !matches!(*verb, "" | "*"));
        let path = entry.get("path")?.replace('\\', "/");
        Some(Handler {
            span: entry.span(),
            name: folded_attribute(entry, "name"),
            path: folded(path.trim().trim_start_matches("./").trim_start_matches('/')),
            depth: prefix.depth,
            verbs: verbs.map(String::from).collect(),
            program: program_of(entry),
        })
    };
    handlers.written = edit_in_front(&handlers.written, section, is_named_by, read);
}

fn program_of(entry: &Element) -> Program {
    let modules = entry.get("modules").unwrap_or_default().to_lowercase();
    let has = |module| modules.split(',').any(|own| own.trim() == module);
    let processor = entry.get("scriptProcessor").unwrap_or_default().to_lowercase();
    let executable = processor.split('|').next().and_then(|path| path.rsplit(['\\', '/']).next()).unwrap_or_default();
    if has("iisnode") {
        Program::Node
    } else if has("fastcgimodule") && executable.starts_with("php") {
        Program::Php
    } else if has("staticfilemodule") {
        Program::Static
    } else {
        Program::Other
    }
}
