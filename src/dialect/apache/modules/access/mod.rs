//! Access control: `Require` with Basic logins, and the older `Order`, `Allow` and `Deny`.
//!
//! `read` fills in each section's [`Settings`], `judge` weighs their lines for one request, and `login` checks a password.
//! This file puts those in Apache's order: first without a user, and with one only if that could help.

mod judge;
mod login;
mod long_lists;
mod read;

use std::path::PathBuf;
use std::sync::Arc;

use self::judge::{Judge, Verdict};
use crate::dialect::apache::language::{Expr, Var};
use crate::dialect::apache::matching::Networks;
use crate::dialect::apache::record::{Record, Stop};
use crate::dialect::apache::section::{Chain, PerSection};
use crate::engine::sieve::Sieve;
use crate::engine::{Evaluator, Gap, Span, Step, Tracer};

#[derive(Default)]
pub struct Access {
    sections: PerSection<Settings>,
    /// The old server takes the client's address from a header, so it does not mistake rerail's for it.
    has_remote_ip_header: bool,
    /// The first line that asks for a user.
    first_login_line: Option<Span>,
    nesting: read::Nesting,
}

#[derive(Default)]
struct Settings {
    /// The members of the `<RequireAny>` that every section stands for.
    requirements: Vec<Requirement>,
    sieve: Option<Sieve<Var>>,
    merging: Option<Merging>,
    legacy: Option<Legacy>,
    allowed_methods: Option<(Methods, Span)>,
    tls_required: Option<Span>,
    login: Login,
}

/// Each of these is inherited by itself. Those with a gap have one where rerail cannot do as the line says.
#[derive(Default)]
struct Login {
    /// The inner `None` is `AuthType None`.
    scheme: Option<Option<Gap>>,
    provider: Option<Gap>,
    realm: Option<Vec<u8>>,
    user_file: Option<(PathBuf, Gap)>,
    group_file: Option<(PathBuf, Gap)>,
    forbids_wrong_user: Option<bool>,
}

/// A set of methods. The default holds every one.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
struct Methods {
    names: Option<Arc<[Vec<u8>]>>,
    except: bool,
}

impl Methods {
    fn is_every(&self) -> bool {
        self.names.is_none()
    }

    fn contains(&self, method: &[u8]) -> bool {
        fn plain(method: &[u8]) -> &[u8] {
            if method == b"HEAD" { b"GET" } else { method }
        }
        self.names.as_ref().is_none_or(|names| names.iter().any(|name| plain(name) == plain(method)) != self.except)
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Merging {
    Off,
    And,
    Or,
}

struct Requirement {
    span: Span,
    methods: Methods,
    negated: bool,
    check: Check,
    /// For the members of a group.
    sieve: Option<Sieve<Var>>,
}

enum Check {
    Constant(bool),
    Client(Networks),
    Local,
    Method(Methods),
    /// Whether each variable must be set or unset. One is enough.
    Env(Vec<(Vec<u8>, bool)>),
    Expr(Expr),
    ValidUser,
    User(Vec<Vec<u8>>),
    Group(Vec<Vec<u8>>),
    /// Only the server behind rerail can tell.
    Unknown(Gap),
    All(Vec<Requirement>),
    Any(Vec<Requirement>),
}

impl Requirement {
    fn covers(&self, method: &[u8]) -> bool {
        match &self.check {
            Check::All(members) | Check::Any(members) => members.iter().any(|member| member.covers(method)),
            _ => self.methods.contains(method),
        }
    }
}

/// mod_access_compat's settings, which a later section replaces all at once.
#[derive(Default)]
struct Legacy {
    /// Whether `Deny` has the last word, and so is the default.
    deny_wins: Vec<(Methods, bool, Span)>,
    satisfy_any: Vec<(Methods, bool)>,
    allow: Vec<Requirement>,
    deny: Vec<Requirement>,
}

impl Access {
    #[inline]
    pub fn check<T: Tracer>(
        &self,
        chain: &Chain,
        record: &mut Record,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Stop> {
        if self.sections.any_along(chain.all()) { self.judge(chain, record, evaluator) } else { Ok(()) }
    }

    fn judge<T: Tracer>(&self, chain: &Chain, record: &mut Record, evaluator: &mut Evaluator<T>) -> Result<(), Stop> {
        let allowed = self.sections.last(chain.all(), |settings| settings.allowed_methods.as_ref());
        if let Some((_, span)) = allowed.filter(|(methods, _)| !methods.contains(record.method())) {
            evaluator.applied(*span);
            return Err(Stop::Refuse(405, "AllowMethods does not list the method"));
        }
        let mut judge = Judge::new(self, chain);
        let mut verdict = judge.verdict(record, evaluator)?;
        if verdict == Verdict::NeedsUser {
            verdict = self.verdict_after_login(&mut judge, chain, record, evaluator)?;
        }
        let refusal = match verdict {
            Verdict::Granted => return Ok(()),
            Verdict::Unknown(gap) => {
                record.shared.note_gap(gap);
                if !self.would_open_for_rerail(gap, chain, record, evaluator)? {
                    return Ok(());
                }
                Stop::Refuse(403, "the old server would take rerail's address for the client's, and ask for no login")
            }
            Verdict::NeedsUser => {
                self.challenge(chain, record);
                Stop::Refuse(401, "a login is needed")
            }
            Verdict::Denied | Verdict::Neutral => Stop::Refuse(403, "access is denied"),
        };
        record.shared.depends_on_address |= judge.has_read_address || matches!(verdict, Verdict::Unknown(_));
        evaluator.applied(judge.line);
        evaluator.record(|| Step::Applied { span: judge.line });
        Err(refusal)
    }

    fn verdict_after_login<T: Tracer>(
        &self,
        judge: &mut Judge,
        chain: &Chain,
        record: &mut Record,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Verdict, Stop> {
        let login = self.log_in(chain, record, evaluator).map_err(|fault| fault.at(judge.line))?;
        if login != Verdict::Granted {
            return Ok(login);
        }
        judge.has_user = true;
        let forbids = self.sections.last(chain.all(), |settings| settings.login.forbids_wrong_user) == Some(true);
        Ok(match judge.verdict(record, evaluator)? {
            // Apache gives a user who is not among those required another try.
            Verdict::Denied | Verdict::Neutral if !forbids => Verdict::NeedsUser,
            verdict => verdict,
        })
    }

    /// Whether the old server would admit a request with no further test, just because it comes from rerail.
    fn would_open_for_rerail<T: Tracer>(
        &self,
        gap: Gap,
        chain: &Chain,
        record: &mut Record,
        evaluator: &mut Evaluator<T>,
    ) -> Result<bool, Stop> {
        if self.has_remote_ip_header || !matches!(gap, Gap::FallsBack(_)) {
            return Ok(false);
        }
        let mut judge = Judge::new(self, chain);
        judge.is_from_rerail = true;
        Ok(judge.verdict(record, evaluator)? == Verdict::Granted)
    }
}
