//! What a module is to the reader of files, and what it is given with each of its directives.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::PathBuf;

use super::host::HostDraft;
use super::matching::Matcher;
use super::section::{Kind, SectionId};
use super::syntax::catalog::Directives;
use super::syntax::problem::{Parsed, Problem, span_of_word};
use super::syntax::{Directive, PATTERNS};
use crate::dialect::common::traps::Remedies;
use crate::engine::{Deployment, Gap, Loader, Pattern, Purpose, Span};

const REMEDIES: Remedies = Remedies {
    client_address: "load mod_remoteip, and set `RemoteIPHeader X-Forwarded-For` and \
                     `RemoteIPInternalProxy` with rerail's address",
    scheme: "add `RewriteCond %{HTTP:X-Forwarded-Proto} !https` to each rule that redirects to HTTPS",
};

/// A module at load. Its phases are not here: they are plain methods, which the driver calls by name.
pub trait Module {
    /// The directives that it reads. Several modules may read the same one. Those that it leaves out in some deployment
    /// must be in `syntax/directives.txt`, or they are unknown there.
    fn directives(&self, deployment: Deployment) -> Directives;

    /// `name` is spelled as in `directives`. For a section, this comes before its body is read.
    fn read(&mut self, name: &str, directive: &Directive, reading: &mut Reading) -> Parsed<()>;

    /// Comes after the body of a section that `read` accepted.
    fn close(&mut self, _name: &str, _directive: &Directive, _reading: &mut Reading) -> Parsed<()> {
        Ok(())
    }

    /// Comes when `Reading::section` has been read whole, so that its lists can be indexed.
    fn end_section(&mut self, _reading: &mut Reading) {}

    /// Comes when all of the site's files have been read.
    fn end_site(&mut self, _reading: &mut Reading) {}

    /// Whether its lines in a section can change a request or a response, even where rerail serves no files. If so, a
    /// `<Directory>` or `<Files>` around them needs the site's files, and `check` warns where there is no copy.
    fn has_effect_in(&self, _section: SectionId) -> bool {
        false
    }
}

/// `directives`, where rerail itself serves the site's files. Otherwise none.
pub fn with_files(deployment: Deployment, directives: Directives) -> Directives {
    if deployment.serves_files() { directives } else { &[] }
}

/// The server, section or file whose directives are being read.
#[derive(Default)]
pub struct OpenSection {
    pub id: SectionId,
    pub kind: Kind,
    /// The section's argument or the file's folder, with a final `/`.
    pub prefix: Vec<u8>,
    pub matcher: Option<Matcher>,
    /// As `Section::depth`.
    pub depth: u16,
}

/// What the site's directives, taken together, ask of every request.
#[derive(Clone, Copy, Default)]
pub struct Uses {
    /// Something depends on where a path's folders end.
    pub folders: bool,
    /// Something depends on the client's address.
    pub client_address: bool,
    /// Something could read `SCRIPT_URL` or `SCRIPT_URI`.
    pub script_url: bool,
    /// A condition on the scheme whose rule only keeps the answer in a variable.
    pub scheme_in_variable: Option<Span>,
}

/// Where the reader stands. Errors and warnings that do not end the directive go to `loader`.
pub struct Reading<'a, 'o> {
    pub loader: &'a mut Loader<'o>,
    pub section: OpenSection,
    /// The server that is being read.
    pub host: HostDraft,
    pub server_root: PathBuf,
    pub is_in_access_file: bool,
    pub uses: Uses,
}

impl Reading<'_, '_> {
    pub fn deployment(&self) -> Deployment {
        self.loader.options.deployment
    }

    /// A path as a directive names it, from the server root.
    pub fn path(&mut self, written: &[u8], directive: &Directive) -> Parsed<PathBuf> {
        let path = self.server_root.join(OsStr::from_bytes(written));
        if self.loader.may_use(&path, directive.span) { Ok(path) } else { Err(Problem::Reported) }
    }

    pub fn pattern(&mut self, text: &[u8], ignore_case: bool, directive: &Directive) -> Parsed<Pattern> {
        let span = span_of_word(directive, text, self.loader);
        self.loader.pattern(text, PATTERNS.ignore_case(ignore_case), span).ok_or(Problem::Reported)
    }

    /// Whether `--allow-unsupported` names a feature.
    pub fn is_waived(&self, feature: &str) -> bool {
        self.loader.options.allow_unsupported.iter().any(|allowed| allowed.eq_ignore_ascii_case(feature))
    }

    /// Reports a feature that matters only to the requests that reach its own line, which `check` calls `scope`.
    /// The module notes the gap when one does. Anything else that is unsupported takes its whole section with it.
    pub fn gap(&mut self, purpose: Purpose, feature: &str, scope: &'static str, span: Span, why: &str) -> Gap {
        self.loader.confine(scope, |loader| loader.unsupported_for(purpose, feature, span, why)).1
    }

    /// Notes a directive that is right only with a local copy of the site's files.
    pub fn needs_tree(&mut self, directive: &Directive) {
        self.uses.folders = true;
        if !self.is_in_access_file {
            self.host.needs_tree.get_or_insert(directive.span);
        }
    }

    pub fn tests_client_address(&mut self, span: Span) {
        self.uses.client_address = true;
        REMEDIES.rule_reads_client_address(span, self.loader);
    }

    pub fn tests_scheme(&mut self, span: Span) {
        REMEDIES.rule_tests_scheme(span, self.loader);
    }
}
