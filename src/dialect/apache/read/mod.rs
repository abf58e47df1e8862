//! Reads server files and `.htaccess` files into contexts.

mod catalog;
mod overrides;
mod preprocess;
pub mod problem;
mod sections;
pub mod syntax;
mod tree;

use std::path::Path;

use self::catalog::{Allowed, Class};
pub use self::overrides::Overrides;
use self::preprocess::Preprocessor;
use self::problem::{Parsed, Problem, exactly, span_of_word, switch};
use self::syntax::{Directive, keyword};
use super::access::Methods;
use super::context::{Context, ContextId, Draft, Kind};
use super::host::{HostDraft, Hosts};
use super::{Server, access, env, error_document, headers, proxy, redirect, rewrite};
use crate::dialect::common::clock::LocalClock;
use crate::engine::{Loader, Pattern, PatternOptions, Span, Syntax};

const PATTERNS: PatternOptions = PatternOptions::new(Syntax::Pcre).dot_all();

/// Reads a server file, or a folder as a document root.
pub fn load(path: &Path, loader: &mut Loader) -> Option<Server> {
    let path = std::path::absolute(path).ok()?;
    // Apache takes a lone `.htaccess` for what it is only through its folder.
    let folder = if path.ends_with(".htaccess") && path.is_file() { path.parent()? } else { &path };
    let mut reader = Reader::new(Preprocessor::new(path.parent().unwrap_or(&path).into()), loader);
    let main = if folder.is_dir() { reader.document_root(folder) } else { reader.server_file(&path) };
    let hosts = Hosts::new(main, &mut reader);
    let access_files = tree::read(&hosts, &mut reader);
    reader.warn_of_missing_roots(&hosts);
    rewrite::warn_of_undeclared_maps(&hosts, &mut reader);
    Some(Server {
        walks_tree: reader.walks_tree,
        sets_script_url: reader.mentions_script_url,
        contexts: reader.contexts,
        hosts,
        access_files,
        clock: LocalClock::system(),
    })
}

pub struct Reader<'a, 'o> {
    pub loader: &'a mut Loader<'o>,
    pub preprocessor: Preprocessor,
    pub contexts: Vec<Context>,
    /// The server that is being read.
    pub host: HostDraft,
    pub virtual_hosts: Vec<HostDraft>,
    /// Inside `<Limit>` or `<LimitExcept>`, the methods that access lines are about.
    pub methods: Methods,
    pub access_file_names: Vec<Vec<u8>>,
    /// What the `.htaccess` that is being read may hold.
    overrides: Option<Overrides>,
    /// Whether anything depends on where a path's folders end.
    pub walks_tree: bool,
    mentions_script_url: bool,
    /// Each map that a rule looks in.
    pub map_uses: Vec<(Box<[u8]>, Span)>,
}

impl<'a, 'o> Reader<'a, 'o> {
    fn new(preprocessor: Preprocessor, loader: &'a mut Loader<'o>) -> Self {
        Self {
            loader,
            preprocessor,
            contexts: Vec::new(),
            host: HostDraft::default(),
            virtual_hosts: Vec::new(),
            methods: Methods::default(),
            access_file_names: vec![b".htaccess".into()],
            overrides: None,
            walks_tree: false,
            mentions_script_url: false,
            map_uses: Vec::new(),
        }
    }

    fn server_file(&mut self, path: &Path) -> HostDraft {
        let directives = self.preprocessor.read(path, None, self.loader);
        self.host.context = self.context(Draft::new(Kind::Server, None, b""), &directives);
        // The path as given, because `<Directory>` names it without resolving links.
        let given = self.loader.document_root().and(self.loader.options.document_root.as_ref());
        if let (None, Some(given)) = (&self.host.root, given) {
            self.host.set_root(&self.loader.resolve(given), None);
        }
        std::mem::take(&mut self.host)
    }

    fn document_root(&mut self, folder: &Path) -> HostDraft {
        let (mut host, mut server) = (HostDraft::default(), Draft::new(Kind::Server, None, b""));
        let root = host.set_root(folder, None);
        let mut directory = Draft::new(Kind::Directory, None, root);
        directory.context.overrides = Some(Box::new(Overrides::ALL));
        let matcher = super::select::Matcher::Segments(directory.prefix.clone());
        server.sections.directories.push((matcher, self.context(directory, &[])));
        host.context = self.context(server, &[]);
        host
    }

    /// Reads the body of a file or a section.
    fn context(&mut self, mut draft: Draft, directives: &[Directive]) -> ContextId {
        self.directives(&mut draft, directives);
        let context = draft.finish(self.loader);
        self.contexts.push(context);
        ContextId::new(self.contexts.len() - 1)
    }

    pub fn directives(&mut self, draft: &mut Draft, directives: &[Directive]) {
        for directive in directives {
            if let Err(problem) = self.directive(draft, directive) {
                problem.report(directive, self.loader);
            }
        }
    }

    fn directive(&mut self, draft: &mut Draft, directive: &Directive) -> Parsed<()> {
        match catalog::look_up(&directive.name) {
            None => self.unknown(directive),
            Some((name, Class::NoEffect)) => self.no_effect(name, directive),
            Some((name, Class::Refused(why))) => return Err(Problem::unsupported(name.trim_start_matches('<'), why)),
            Some((name, Class::Implemented(allowed))) => {
                if self.is_allowed(name, allowed, draft.kind)? {
                    self.mentions_script_url |= keyword(&directive.arguments).contains("script_ur");
                    return self.implemented(name, draft, directive);
                }
                self.loader.warn("override-ignored", directive.span, "`AllowOverride` forbids this, so it is ignored");
            }
        }
        Ok(())
    }

    fn is_allowed(&self, name: &str, allowed: Allowed, kind: Kind) -> Parsed<bool> {
        match (allowed, &self.overrides) {
            (Allowed::Servers | Allowed::OutsideHtaccess, Some(_)) => {
                Err(Problem::from("it is not allowed in .htaccess").help("move it to the server's file"))
            }
            (Allowed::Servers, None) if kind != Kind::Server => {
                Err("it belongs in the main server or directly in a <VirtualHost>".into())
            }
            (Allowed::Under(class), Some(overrides)) => overrides.permit(name, class),
            _ => Ok(true),
        }
    }

    fn implemented(&mut self, name: &str, draft: &mut Draft, directive: &Directive) -> Parsed<()> {
        match name {
            "Require" | "<RequireAll" | "<RequireAny" | "<RequireNone" | "<Limit" | "<LimitExcept" | "AuthMerging"
            | "AuthType" | "Order" | "Allow" | "Deny" | "Satisfy" | "AllowMethods" | "SSLRequireSSL"
            | "SSLVerifyClient" => access::read(name, directive, draft, self),
            "SetEnvIf" | "SetEnvIfNoCase" | "SetEnvIfExpr" | "BrowserMatch" | "BrowserMatchNoCase" | "SetEnv"
            | "UnsetEnv" | "PassEnv" => env::read(name, directive, draft, self),
            "Header" | "RequestHeader" => headers::read(name, directive, draft, self),
            "ErrorDocument" => error_document::read(directive, draft, self),
            "Options" => overrides::read_options(directive, draft, self.loader),
            "AllowOverride" | "AllowOverrideList" => overrides::read(name, directive, draft, self.loader),
            "AccessFileName" => {
                self.access_file_names = directive.words();
                Ok(())
            }
            "SetHandler" => self.handler(directive),
            "ProxyRequests" => self.only_off(name, directive, "rerail is no forward proxy"),
            "ProxyErrorOverride" => self.only_off(name, directive, "rerail passes an upstream's errors on as they are"),
            "ProxyPassInterpolateEnv" => self.only_off(name, directive, "a RewriteRule with `P` can use variables"),
            _ if name.starts_with('<') => sections::read(name, directive, draft, self),
            _ if name.starts_with("Rewrite") => rewrite::read(name, directive, draft, self),
            _ if name.starts_with("Redirect") => redirect::read(name, directive, draft, self),
            _ if name.starts_with("Proxy") && name != "ProxyPassInherit" => proxy::read(name, directive, draft, self),
            _ => {
                self.host.read(name, directive, &self.preprocessor.server_root)?;
                let mount = self.host.mount(directive.span).filter(|_| name == "ServerName");
                self.loader.outline(|all| all.mounts.extend(mount));
                Ok(())
            }
        }
    }

    fn only_off(&mut self, name: &str, directive: &Directive, why: &str) -> Parsed<()> {
        if switch(directive)? {
            return Err(Problem::unsupported(name, why));
        }
        self.loader.no_effect(name);
        Ok(())
    }

    fn handler(&mut self, directive: &Directive) -> Parsed<()> {
        let [handler] = exactly(directive, "HANDLER")?;
        if keyword(&handler).starts_with("proxy:http") {
            return Err(Problem::unsupported("SetHandler", "rerail proxies by ProxyPass or by a RewriteRule with `P`"));
        }
        self.loader.no_effect("SetHandler");
        Ok(())
    }

    fn no_effect(&mut self, name: &str, directive: &Directive) {
        self.loader.no_effect(&name.strip_prefix('<').map_or(name.into(), |name| format!("<{name}>")));
        if name == "RemoteIPHeader" {
            self.loader
                .warn("client-address", directive.span, "this does not change the address that rules see")
                .help("pass `--trusted-proxy CIDR`, and rerail takes the address from X-Forwarded-For");
        }
    }

    fn unknown(&mut self, directive: &Directive) {
        let (name, bare) = (&directive.name, directive.name.trim_start_matches('<'));
        if self.is_excused(bare) {
            return self.loader.unsupported(bare, directive.span, "it is not one of Apache's own directives");
        }
        if self.overrides.as_ref().is_some_and(|overrides| overrides.ignores_unknown) {
            self.loader.warn("override-ignored", directive.span, format!("`{name}` is unknown, so it is ignored"));
            return;
        }
        let line = self.loader.report.sources.of(directive.span);
        let span = line.span(directive.span.range().start..directive.span.range().start + name.len());
        let error = self.loader.error(span, format!("Apache has no directive `{name}`"));
        let otherwise = if bare.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_') {
            format!("if a module of the upstream's provides it, pass `--allow-unsupported {bare}`")
        } else {
            "if this is the rest of the line above, join the two; a comment starts with `#`".into()
        };
        let correction = error.suggest(name, catalog::names()).help.take();
        error.help(correction.map_or_else(|| otherwise.clone(), |correction| format!("{correction} Or, {otherwise}")));
    }

    pub fn is_excused(&self, feature: &str) -> bool {
        self.loader.options.allow_unsupported.iter().any(|allowed| allowed.eq_ignore_ascii_case(feature))
    }

    pub fn pattern(&mut self, text: &[u8], ignore_case: bool, directive: &Directive) -> Parsed<Pattern> {
        let span = span_of_word(directive, text, self.loader);
        self.loader.pattern(text, PATTERNS.ignore_case(ignore_case), span).ok_or(Problem::Reported)
    }

    /// Notes a directive that is right only with a local copy of the site's files.
    pub fn needs_tree(&mut self, directive: &Directive) {
        self.walks_tree = true;
        if self.overrides.is_none() {
            self.host.needs_tree.get_or_insert(directive.span);
        }
    }

    fn warn_of_missing_roots(&mut self, hosts: &Hosts) {
        for host in hosts.all().iter().filter(|host| !host.has_tree) {
            let Some(span) = host.needs_tree else { continue };
            let (span, cause) = match host.root_span {
                Some(span) => (span, "this document root is not a folder here"),
                None => (span, "there is no document root"),
            };
            let harm = "file tests find nothing, no .htaccess is read, and <Files> and <Directory> can miss";
            self.loader
                .warn("no-document-root", span, format!("{cause}, so {harm}"))
                .help("give rerail a copy of the site's files, at `DocumentRoot` or else at `--document-root DIR`");
        }
    }
}
