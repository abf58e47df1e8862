//! Picks out of one file the sections that matter here, each with the level that it configures.

use std::path::Path;

use foldhash::HashSet;

use super::xml::{self, Element};
use super::{Reader, files};
use crate::dialect::iis::Sites;
use crate::dialect::iis::functions::folded;

/// In the order in which one level's sections are read: maps come before whatever uses them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub enum Kind {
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
}

/// Gathers the sections of one file.
pub struct Sections<'r, 'a, 'o> {
    reader: &'r mut Reader<'a, 'o>,
    found: Vec<Section>,
    seen: HashSet<(Vec<u8>, Kind)>,
    segments: Vec<String>,
    may_be_global: bool,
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
        let may_be_global = self.is_server || (root.name() == "rewrite" && folder.is_empty());
        let mut sections = Sections {
            reader: self,
            found: Vec::new(),
            seen: HashSet::default(),
            segments: folder.into(),
            may_be_global,
        };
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
}

impl Sections<'_, '_, '_> {
    fn add(&mut self, kind: Kind, element: Element) {
        if !self.seen.insert((folded(&self.segments.join("/")), kind)) {
            let message = format!("`<{}>` is there twice for one path", element.name());
            self.reader.loader.error(element.span(), message).help("merge the two");
        } else if let Some(element) = self.reader.resolve(element) {
            self.found.push(Section { segments: self.segments.clone(), kind, element });
        }
    }

    fn level(&mut self, level: &Element) {
        for group in level.children() {
            match group.name() {
                "system.web" => {
                    group.children_named("authorization").for_each(|it| self.reader.asp_net_authorization(it))
                }
                "system.webServer" => group.children().for_each(|section| self.web_server_section(section)),
                _ => self.refuse_miscased(&group, &["system.webServer", "system.web", "location"]),
            }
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
        match section.name() {
            "rewrite" => self.reader.resolve(section).iter().for_each(|rewrite| self.rewrite(rewrite)),
            "httpRedirect" => self.add(Kind::HttpRedirect, section),
            "httpProtocol" => self.add(Kind::HttpProtocol, section),
            "proxy" => self.add(Kind::Proxy, section),
            "security" => self.reader.resolve(section).iter().for_each(|security| self.security(security)),
            "httpErrors" => {
                self.reader
                    .loader
                    .warn("http-errors-ignored", section.span(), "`<httpErrors>` has no effect here")
                    .help("the upstream's error responses are passed on as they are, so let it serve these pages");
            }
            name @ ("ipSecurity" | "requestFiltering" | "authorization" | "rules" | "outboundRules") => {
                let parent = if matches!(name, "rules" | "outboundRules") { "rewrite" } else { "security" };
                self.reader.loader.error(section.span(), format!("`<{name}>` belongs inside `<{parent}>`"));
            }
            other => {
                self.refuse_miscased(&section, &["rewrite", "httpRedirect", "httpProtocol", "proxy", "security"]);
                self.reader.loader.no_effect(other);
            }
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
                "authorization" => self.reader.authorization(child),
                "authentication" => self.reader.authentication(&child),
                "dynamicIpSecurity" => self.reader.dynamic_ip_security(child),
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
    let (mut sites, mut otherwise) = (Sites::default(), None);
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
