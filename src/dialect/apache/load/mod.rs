//! Reads server files and `.htaccess` files, and hands each directive to the modules that it belongs to.

mod sections;
mod tree;

use std::mem::{replace, take};
use std::path::Path;

use super::driver::Server;
use super::host::{self, HostDraft, Hosts};
use super::matching::Matcher;
use super::modules::Modules;
use super::modules::walk::Overrides;
use super::reading::{OpenSection, Reading, Uses};
use super::section::{Kind, Section, SectionId, Sections};
use super::syntax::catalog::{Allowed, Catalog, Class, Entry, is_switched_off};
use super::syntax::preprocess::{self, Preprocessor};
use super::syntax::problem::{Parsed, Problem};
use super::syntax::{Directive, keyword, shown};
use crate::engine::load::OpenScope;
use crate::engine::{Loader, Purpose, Span};

/// Reads a server file, or a folder as a document root.
pub fn load(path: &Path, loader: &mut Loader) -> Option<Server> {
    let path = std::path::absolute(path).ok()?;
    // Apache takes a lone `.htaccess` for what it is only through its folder.
    let folder = if path.ends_with(".htaccess") && path.is_file() { path.parent()? } else { &path };
    let deployment = loader.options.deployment;
    let mut modules = Modules::default();
    let mut catalog = Catalog::new(deployment);
    for directives in [preprocess::DIRECTIVES, host::DIRECTIVES, sections::DIRECTIVES] {
        catalog.register(directives, None);
    }
    for (place, module) in modules.each().enumerate() {
        catalog.register(module.directives(deployment), Some(place));
    }
    let server_root = path.parent().unwrap_or(&path).to_owned();
    let mut reader = Reader {
        catalog: &catalog,
        preprocessor: Preprocessor::new(server_root.clone(), &catalog, deployment),
        modules,
        sections: Sections::default(),
        virtual_hosts: Vec::new(),
        overrides: None,
        reading: Reading {
            loader,
            section: OpenSection::default(),
            host: HostDraft::default(),
            server_root,
            is_in_access_file: false,
            uses: Uses::default(),
        },
    };
    if folder.is_dir() {
        reader.document_root(folder);
    } else {
        reader.server_file(&path);
    }
    Some(reader.finish())
}

struct Reader<'c, 'a, 'o> {
    catalog: &'c Catalog,
    preprocessor: Preprocessor<'c>,
    modules: Modules,
    sections: Sections,
    virtual_hosts: Vec<HostDraft>,
    /// What the `.htaccess` that is being read may hold.
    overrides: Option<Overrides>,
    reading: Reading<'a, 'o>,
}

/// A section that is being read, and what to go back to at its end.
#[must_use = "an entered section has to be left"]
struct Entered {
    outer: OpenSection,
    scope: OpenScope,
}

impl Reader<'_, '_, '_> {
    fn server_file(&mut self, path: &Path) {
        let entered = self.enter(Kind::Server, None, b"");
        let directives = self.preprocessor.read(path, None, self.reading.loader);
        self.reading.server_root.clone_from(&self.preprocessor.server_root);
        self.read_all(&directives);
        self.reading.host.section = self.leave(entered);
        // The path as given, because `<Directory>` names it without resolving links.
        let loader = &mut *self.reading.loader;
        let given = loader.document_root().and(loader.options.document_root.as_ref());
        if let (None, Some(given)) = (&self.reading.host.root, given) {
            self.reading.host.set_root(&loader.resolve(given), None);
        }
    }

    /// As if a server file had made `folder` the document root, with `AllowOverride All`.
    fn document_root(&mut self, folder: &Path) {
        let root = self.reading.host.set_root(folder, None).to_vec();
        let server = self.enter(Kind::Server, None, b"");
        let directory = self.enter(Kind::Directory, None, &root);
        let matcher = Matcher::Segments(self.reading.section.prefix.clone());
        let id = self.leave(directory);
        self.modules.walk.allow_overrides(id);
        self.modules.walk.add_section(self.reading.section.id, Kind::Directory, matcher, id);
        self.reading.host.section = self.leave(server);
    }

    fn finish(mut self) -> Server {
        let hosts = Hosts::new(&take(&mut self.reading.host), &self.virtual_hosts, self.reading.loader);
        self.read_access_files(&hosts);
        self.check_roots(&hosts);
        for module in self.modules.each() {
            module.end_site(&mut self.reading);
        }
        Server {
            hosts,
            has_gaps: self.sections.has_gaps(),
            sections: self.sections,
            modules: self.modules,
            uses: self.reading.uses,
        }
    }

    /// `path` is the section's argument or the file's folder.
    fn enter(&mut self, kind: Kind, span: Option<Span>, path: &[u8]) -> Entered {
        let prefix = [path.strip_suffix(b"/").unwrap_or(path), b"/"].concat();
        let slashes = |path: &[u8]| memchr::memchr_iter(b'/', path).count() as u16;
        let depth = match kind {
            Kind::Directory | Kind::AccessFile => slashes(&prefix),
            Kind::DirectoryMatch => slashes(path),
            _ => self.reading.section.depth,
        };
        let id = self.sections.add(Section { kind, span, depth, ..Section::default() });
        let outer = replace(&mut self.reading.section, OpenSection { id, kind, prefix, matcher: None, depth });
        Entered { outer, scope: self.reading.loader.open_scope() }
    }

    fn leave(&mut self, Entered { outer, scope }: Entered) -> SectionId {
        for module in self.modules.each() {
            module.end_section(&mut self.reading);
        }
        let OpenSection { id, kind, .. } = replace(&mut self.reading.section, outer);
        let name = match kind {
            Kind::Server if self.reading.host.is_virtual() => "virtual host",
            Kind::Server => "server",
            Kind::AccessFile => "folder",
            _ => "section",
        };
        self.sections[id].gap = self.reading.loader.close_scope(scope, name).or(self.sections[id].gap);
        id
    }

    fn read_all(&mut self, directives: &[Directive]) {
        for directive in directives {
            if let Err(problem) = self.read(directive) {
                problem.report(directive, self.reading.loader);
            }
        }
    }

    fn read(&mut self, directive: &Directive) -> Parsed<()> {
        let Some(entry) = self.catalog.look_up(&directive.name) else {
            self.report_unknown(directive);
            return Ok(());
        };
        let refused = |purpose, why: &str| {
            Err(Problem::Unsupported { purpose, feature: entry.name.trim_start_matches('<').into(), why: why.into() })
        };
        match entry.class {
            Class::Refused(purpose, why) => return refused(purpose, why),
            Class::MakesContent(why) if !is_switched_off(directive) => return refused(Purpose::Handler, why),
            Class::NoEffect | Class::MakesContent(_) => {
                let end = if directive.is_section() { ">" } else { "" };
                self.reading.loader.no_effect(&format!("{}{end}", entry.name));
            }
            Class::Implemented(allowed) if self.is_allowed(entry.name, allowed)? => {
                return self.dispatch(entry, directive);
            }
            Class::Implemented(_) => {
                let message = "`AllowOverride` forbids this, so it is ignored";
                self.reading.loader.warn("override-ignored", directive.span, message);
            }
        }
        Ok(())
    }

    fn is_allowed(&self, name: &str, allowed: Allowed) -> Parsed<bool> {
        match (allowed, &self.overrides) {
            (Allowed::Servers | Allowed::OutsideHtaccess, Some(_)) => {
                Err(Problem::from("it is not allowed in .htaccess").help("move it to the server's file"))
            }
            (Allowed::Servers, None) if self.reading.section.kind != Kind::Server => {
                Err("it belongs in the main server or directly in a <VirtualHost>".into())
            }
            (Allowed::Under(class), Some(overrides)) => overrides.permit(name, class),
            _ => Ok(true),
        }
    }

    fn dispatch(&mut self, entry: &Entry, directive: &Directive) -> Parsed<()> {
        let name = entry.name;
        self.reading.uses.script_url |= keyword(&directive.arguments).contains("script_ur");
        if name == "<IfModule" {
            self.leave_to_old_server(directive);
            return Ok(());
        }
        if entry.modules.is_empty() && directive.is_section() {
            return self.read_section(name, directive);
        }
        if entry.modules.is_empty() {
            let Reading { host, server_root, loader, .. } = &mut self.reading;
            return host.read(name, directive, server_root, loader);
        }
        for (_, module) in self.modules.each().enumerate().filter(|(place, _)| entry.modules.contains(place)) {
            module.read(name, directive, &mut self.reading)?;
        }
        if directive.is_section() {
            self.read_all(&directive.children);
            for (_, module) in self.modules.each().enumerate().filter(|(place, _)| entry.modules.contains(place)) {
                module.close(name, directive, &mut self.reading)?;
            }
        }
        Ok(())
    }

    /// The preprocessor leaves an `<IfModule>` only where the old server may judge it differently.
    fn leave_to_old_server(&mut self, directive: &Directive) {
        let module = shown(&directive.arguments);
        let message = format!(
            "the old server may have `{}`, and then this section counts differently",
            module.trim_start_matches('!')
        );
        let scope = if self.reading.section.kind == Kind::AccessFile { "folder" } else { "section" };
        let gap = self.reading.loader.fall_back(&format!("<IfModule {module}>"), directive.span, scope, message);
        let section = &mut self.sections[self.reading.section.id];
        section.gap = section.gap.or(gap);
    }

    fn report_unknown(&mut self, directive: &Directive) {
        let name = &directive.name;
        let bare = name.trim_start_matches('<');
        let is_waived = self.reading.is_waived(bare);
        let loader = &mut *self.reading.loader;
        if is_waived {
            return loader.unsupported(bare, directive.span, "it is not one of Apache's own directives");
        }
        if self.overrides.as_ref().is_some_and(|overrides| overrides.ignores_unknown) {
            loader.warn("override-ignored", directive.span, format!("`{name}` is unknown, so it is ignored"));
            return;
        }
        let start = directive.span.range().start;
        let span = loader.report.sources.of(directive.span).span(start..start + name.len());
        let serves_files = loader.options.deployment.serves_files();
        let error = loader.error(span, format!("Apache has no directive `{name}`"));
        let could_be_directive = bare.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_');
        let by_fallback =
            "if another project's module provides it, pass `--fallback URL` to leave it to the old server";
        let otherwise = match (could_be_directive, serves_files) {
            (false, _) => "if this is the rest of the line above, join the two; a comment starts with `#`".into(),
            (true, true) => by_fallback.into(),
            (true, false) => format!("{by_fallback}, or `--allow-unsupported {bare}` if the upstream has that module"),
        };
        error.feature = could_be_directive.then(|| bare.to_owned());
        let correction = error.suggest(name, self.catalog.names()).help.take();
        error.help(correction.map_or_else(|| otherwise.clone(), |correction| format!("{correction} Or, {otherwise}")));
    }

    fn check_roots(&mut self, hosts: &Hosts) {
        let deployment = self.reading.deployment();
        let loader = &mut *self.reading.loader;
        for host in hosts.serving().iter().filter(|host| !host.has_tree) {
            let cause = if host.root_span.is_some() {
                "this document root is not a folder here"
            } else {
                "there is no document root"
            };
            let harm = match host.needs_tree {
                _ if deployment.serves_files() => "it has no files to serve",
                None => continue,
                Some(_) if deployment.has_fallback() => {
                    "every request that the server's own rules do not answer falls back"
                }
                Some(_) => "file tests find nothing, no .htaccess is read, and <Files> and <Directory> can miss",
            };
            let span =
                host.root_span.or(host.needs_tree).or(host.servers.last().and_then(|&id| self.sections[id].span));
            loader
                .warn("no-document-root", span, format!("{cause}, so {harm}"))
                .help("give rerail a copy of the site's files, at `DocumentRoot` or else at `--document-root DIR`");
        }
    }
}
