//! Picks out of one file the sections that matter here, each with the level that it configures.

use std::path::Path;

use foldhash::HashSet;

use super::{Element, Reader, files, transform};
use crate::dialect::common::xml;
use crate::dialect::iis::functions::folded;
use crate::dialect::iis::{Sites, content, url};
use crate::engine::Gap;

/// In the order in which one level's sections are read: maps come before whatever uses them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
    /// The `<configuration>` or `<location>` itself, for its gap.
    Level,
    MisplacedAuthorization,
    Maps,
    AllowedVariables,
    GlobalRules,
    /// The `<rewrite>` itself, for the rules that stand directly in it.
    LooseRules,
    Rules,
    OutboundRules,
    HttpRedirect,
    HttpProtocol,
    Proxy,
    IpSecurity,
    RequestFiltering,
    Access,
    DynamicIpSecurity,
    Authorization,
    AspNetAuthorization,
    AnonymousAuthentication,
    /// One of those that `content` reads.
    Content,
}

impl Kind {
    pub fn is_about_users(self) -> bool {
        matches!(self, Self::Authorization | Self::AspNetAuthorization | Self::AnonymousAuthentication)
    }
}

const REWRITE_SECTIONS: [(&str, Kind); 5] = [
    ("rewriteMaps", Kind::Maps),
    ("allowedServerVariables", Kind::AllowedVariables),
    ("globalRules", Kind::GlobalRules),
    ("rules", Kind::Rules),
    ("outboundRules", Kind::OutboundRules),
];

pub struct Section {
    /// In the server's own file, the first is a site's name.
    pub segments: Vec<String>,
    pub kind: Kind,
    pub element: Element,
    pub gap: Gap,
}

/// Gathers the sections of one file.
pub struct Sections<'r, 'a, 'o> {
    reader: &'r mut Reader<'a, 'o>,
    found: Vec<Section>,
    seen: HashSet<(Vec<u8>, Kind)>,
    segments: Vec<String>,
    may_be_global: bool,
    /// Whether the file lies below the site's root.
    is_nested: bool,
}

pub fn path_segments(location: &Element) -> Vec<String> {
    let path = location.get("path").unwrap_or_default();
    path.split(['/', '\\']).filter(|segment| !matches!(*segment, "" | ".")).map(String::from).collect()
}

impl Reader<'_, '_> {
    pub fn open(&mut self, path: &Path, named_by: Option<&Element>) -> Option<Element> {
        let source = self.loader.read(path, named_by.map(|element| element.span_of("configSource")))?;
        xml::parse(source, self.loader)
    }

    /// The element itself, or the one in the file that its `configSource` names.
    pub fn resolve(&mut self, element: Element) -> Option<Element> {
        let Some(relative) = element.get("configSource").filter(|name| !name.is_empty()) else { return Some(element) };
        self.attributes(&element, &["configSource"]);
        if let Some(child) = element.children().next() {
            self.loader.error(child.span(), "a section with `configSource` can have no content of its own");
        }
        let folder = element.source().path().parent().unwrap_or(Path::new(""));
        let root = self.open(&files::find_ignoring_case(folder, &relative), Some(&element))?;
        let fault = match root.get("configSource") {
            _ if root.name() != element.name() => format!("the root element here must be `<{}>`", element.name()),
            Some(_) => "a file that `configSource` names cannot name another".into(),
            None => return Some(root),
        };
        self.loader.error(root.span(), fault);
        None
    }

    /// `folder` is where the file lies.
    pub fn sections(&mut self, root: &Element, folder: &[String]) -> Vec<Section> {
        if transform::has_instructions(root) {
            self.loader
                .error(root.span(), "this file is a transform, which a build applies and IIS never reads")
                .help("give `--rules` the published web.config");
            return Vec::new();
        }
        self.note_private_files(root, folder);
        let may_be_global = self.is_server || (root.name() == "rewrite" && folder.is_empty());
        let mut sections = Sections::new(self, folder, may_be_global);
        match root.name() {
            "rewrite" => sections.rewrite(root),
            "configuration" => {
                sections.level(root);
                for location in root.children_named("location") {
                    for (_, path) in location.raw_attributes().filter(|attribute| attribute.0 == "path") {
                        sections.reader.loader.require_known_encoding(location.source(), path);
                    }
                    sections.segments = [folder, &path_segments(&location)].concat();
                    sections.level(&location);
                }
            }
            other => {
                let message = format!("the root element is `<{other}>`, not `<configuration>` or `<rewrite>`");
                let help = "if a `configSource` names this file, point `--rules` at the web.config that does";
                sections.reader.loader.error(root.span(), message).help(help);
            }
        }
        sections.found
    }

    /// The sections of Azure's transform. Its server level and its one site both become the site's root.
    pub fn transform_sections(&mut self, root: &Element) -> Vec<Section> {
        let mut sections = Sections::new(self, &[], true);
        sections.level(root);
        for location in root.children_named("location") {
            let segments = path_segments(&location);
            let is_console = |site: &String| site.eq_ignore_ascii_case("%XDT_SCMSITENAME%") || site.starts_with("~1");
            if !segments.first().is_some_and(is_console) {
                sections.seen.clear();
                sections.segments = segments.into_iter().skip(1).collect();
                sections.level(&location);
            }
        }
        sections.found
    }

    /// Notes the files that any section takes its settings from, read here or not: they hold passwords too.
    fn note_private_files(&mut self, root: &Element, folder: &[String]) {
        for element in root.descendants() {
            let settings_file = if element.name() == "appSettings" { element.get("file") } else { None };
            for relative in element.get("configSource").into_iter().chain(settings_file) {
                let mut path = folded(&format!("/{}/{relative}", folder.join("/")));
                url::normalise(&mut path);
                self.private_files.insert(&path, ());
            }
        }
    }
}

impl<'r, 'a, 'o> Sections<'r, 'a, 'o> {
    fn new(reader: &'r mut Reader<'a, 'o>, folder: &[String], may_be_global: bool) -> Self {
        let is_nested = !folder.is_empty();
        Self { reader, found: Vec::new(), seen: HashSet::default(), segments: folder.into(), may_be_global, is_nested }
    }

    fn push(&mut self, kind: Kind, element: Element, gap: Gap) {
        self.found.push(Section { segments: self.segments.clone(), kind, element, gap });
    }

    fn add(&mut self, kind: Kind, element: Element) {
        if !self.seen.insert((folded(&self.segments.join("/")), kind)) {
            let message = format!("`<{}>` is there twice for one path", element.name());
            self.reader.loader.error(element.span(), message).help("merge the two");
        } else {
            self.add_another(kind, element);
        }
    }

    /// As `add`, for a kind of which one level may have several.
    fn add_another(&mut self, kind: Kind, element: Element) {
        if let Some(element) = self.reader.resolve(element) {
            self.push(kind, element, Gap::None);
        }
    }

    fn level(&mut self, level: &Element) {
        let open = self.reader.loader.open_scope();
        for group in level.children() {
            match group.name() {
                "system.web" => group.children().for_each(|section| self.asp_net_section(section)),
                "system.webServer" => group.children().for_each(|section| self.web_server_section(section)),
                _ => self.refuse_miscased(&group, &["system.webServer", "system.web", "location"]),
            }
        }
        let gap = self.reader.loader.close_scope(open, "path");
        if !gap.is_none() {
            self.push(Kind::Level, level.clone(), gap);
        }
    }

    fn asp_net_section(&mut self, section: Element) {
        match section.name() {
            "authorization" => self.add_another(Kind::AspNetAuthorization, section),
            "httpModules" if self.reader.loader.options.deployment.serves_files() => {
                self.add_another(Kind::Content, section);
            }
            _ => self.refuse_miscased(&section, &["authorization"]),
        }
    }

    /// IIS does not start with such a name. Skipping it would drop rules in silence.
    fn refuse_miscased(&mut self, element: &Element, known: &[&str]) {
        let name = element.name();
        if let Some(meant) = known.iter().find(|known| **known != name && known.eq_ignore_ascii_case(name)) {
            let message = format!("there is no element `<{name}>`: names are case-sensitive");
            self.reader.loader.error(element.span(), message).help(format!("write `<{meant}>`"));
        }
    }

    fn web_server_section(&mut self, section: Element) {
        self.refuse_miscased(&section, &["rewrite", "httpRedirect", "httpProtocol", "proxy", "security", "handlers"]);
        match section.name() {
            "rewrite" => self.reader.resolve(section).iter().for_each(|rewrite| self.rewrite(rewrite)),
            "httpRedirect" => self.add(Kind::HttpRedirect, section),
            "httpProtocol" => self.add(Kind::HttpProtocol, section),
            "proxy" => self.add(Kind::Proxy, section),
            "security" => self.reader.resolve(section).iter().for_each(|security| self.security(security)),
            name if content::is_read(&section, self.reader.loader.options.deployment) => {
                if !self.reader.loader.options.deployment.serves_files() {
                    self.reader.loader.no_effect(name);
                }
                self.add_another(Kind::Content, section);
            }
            "authorization" if self.is_nested => {
                let message = "IIS has no `<authorization>` section here, so this folder answers 500, as it does there";
                let help =
                    "to answer 401 instead, write `<security><authorization><add accessType=\"Deny\" users=\"*\"/>`";
                self.reader.loader.warn("misplaced-authorization", section.span(), message).help(help);
                self.push(Kind::MisplacedAuthorization, section, Gap::None);
            }
            "httpErrors" => {
                self.reader
                    .loader
                    .warn("http-errors-ignored", section.span(), "`<httpErrors>` has no effect here")
                    .help("the upstream's error responses are passed on as they are, so let it serve these pages, or use `--upstream files`");
            }
            name @ ("ipSecurity" | "requestFiltering" | "authorization" | "rules" | "outboundRules") => {
                let parent = if matches!(name, "rules" | "outboundRules") { "rewrite" } else { "security" };
                self.reader.loader.error(section.span(), format!("`<{name}>` belongs inside `<{parent}>`"));
            }
            other => self.reader.loader.no_effect(other),
        }
    }

    fn rewrite(&mut self, rewrite: &Element) {
        self.reader.attributes(rewrite, &[]);
        for child in rewrite.children() {
            match REWRITE_SECTIONS.iter().find(|(name, _)| *name == child.name()) {
                Some((_, Kind::GlobalRules)) if !self.may_be_global || !self.segments.is_empty() => {
                    self.reader
                        .loader
                        .error(child.span(), "`<globalRules>` belongs at the top of applicationHost.config")
                        .help("in a site, use `<rules>`");
                }
                Some(&(_, kind)) => self.add(kind, child),
                // Declaring one does no harm. A template that uses one is refused.
                None if child.name() == "providers" => {}
                None if child.name() == "rule" => {}
                None => self.reader.unknown_element(&child, rewrite, &REWRITE_SECTIONS.map(|(name, _)| name)),
            }
        }
        if let Some(rule) = rewrite.children_named("rule").next() {
            self.reader.lenient(rule.span(), "a `<rule>` directly under `<rewrite>`", "put it in `<rules>`");
            self.add(Kind::LooseRules, rewrite.clone());
        }
    }

    fn security(&mut self, security: &Element) {
        const IGNORED: [&str; 2] = ["isapiCgiRestriction", "applicationDependencies"];
        for child in security.children() {
            match child.name() {
                "ipSecurity" => self.add(Kind::IpSecurity, child),
                "requestFiltering" => self.add(Kind::RequestFiltering, child),
                "access" => self.add(Kind::Access, child),
                "authorization" => self.add_another(Kind::Authorization, child),
                "authentication" => {
                    for section in child.children_named("anonymousAuthentication") {
                        self.add_another(Kind::AnonymousAuthentication, section);
                    }
                }
                "dynamicIpSecurity" => self.add_another(Kind::DynamicIpSecurity, child),
                name if IGNORED.contains(&name) => self.reader.loader.no_effect(name),
                _ => {
                    let known = ["ipSecurity", "requestFiltering", "access", "authorization", "authentication"];
                    self.reader.unknown_element(&child, security, &known);
                }
            }
        }
    }
}

/// The sites of the server's own file.
pub fn sites(root: &Element) -> Sites {
    let key = |name: &str| folded(&format!("/{name}")).into_boxed_slice();
    let inside =
        |parents: Vec<Element>, name| parents.iter().flat_map(|it| it.children_named(name)).collect::<Vec<_>>();
    let declared = ["system.applicationHost", "sites", "site"].into_iter().fold(vec![root.clone()], inside);
    let mut sites = Sites::default();
    let mut otherwise = None;
    for site in &declared {
        let name = site.get("name").unwrap_or_default();
        for binding in ["bindings", "binding"].into_iter().fold(vec![site.clone()], inside) {
            let information = binding.get("bindingInformation").unwrap_or_default();
            let is_web = binding.get("protocol").is_none_or(|protocol| protocol.to_lowercase().starts_with("http"));
            match information.rsplit(':').next().unwrap_or_default().trim_start_matches('*') {
                _ if !is_web => {}
                "" => _ = otherwise.get_or_insert_with(|| key(&name)),
                host => _ = sites.by_host.insert(&folded(host), key(&name)),
            }
        }
    }
    if declared.is_empty() {
        otherwise = root.children_named("location").find_map(|it| path_segments(&it).first().map(|name| key(name)));
    }
    // No site's name holds a NUL, so a host that has no site gets the server's level alone.
    Sites { otherwise: otherwise.unwrap_or_else(|| key("\0")), ..sites }
}
