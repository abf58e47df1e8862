//! Weighs the access lines of a request's sections.

use super::{Access, Check, Legacy, Merging, Requirement, Settings};
use crate::dialect::apache::language::Var;
use crate::dialect::apache::record::Record;
use crate::dialect::apache::section::{Chain, SectionId};
use crate::engine::sieve::Sieve;
use crate::engine::{Evaluator, Fault, Gap, Span, Step, Tracer};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Verdict {
    Granted,
    Denied,
    /// Neither for nor against. Where nothing else decides, it refuses.
    Neutral,
    /// It depends on who logs in.
    NeedsUser,
    /// It depends on something that only the server behind rerail can test.
    Unknown(Gap),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Join {
    All,
    Any,
}

impl Verdict {
    fn of(is_met: bool) -> Self {
        if is_met { Self::Granted } else { Self::Denied }
    }

    /// A negated line can refuse, but never admit.
    fn negated(self) -> Self {
        match self {
            Self::Granted => Self::Denied,
            Self::Denied => Self::Neutral,
            other => other,
        }
    }

    fn joined(self, other: Self, join: Join) -> Self {
        let weight = |verdict| match (join, verdict) {
            (_, Self::Neutral) => 0,
            (Join::All, Self::Granted) | (Join::Any, Self::Denied) => 1,
            (Join::All, Self::Unknown(_)) | (Join::Any, Self::NeedsUser) => 2,
            (Join::All, Self::NeedsUser) | (Join::Any, Self::Unknown(_)) => 3,
            (Join::All, Self::Denied) | (Join::Any, Self::Granted) => 4,
        };
        if weight(other) > weight(self) { other } else { self }
    }

    /// Whether no further member can change it.
    fn settles(self, join: Join) -> bool {
        self == Self::of(join == Join::Any)
    }
}

pub struct Judge<'a> {
    access: &'a Access,
    chain: &'a Chain,
    /// `Resource::user` has given the right password.
    pub has_user: bool,
    /// Judges as the old server will, which sees a loopback or private address for every client.
    pub is_from_rerail: bool,
    /// The line that was weighed last, and so settled the matter.
    pub line: Span,
    /// The client's address had a part in the verdict.
    pub has_read_address: bool,
}

impl<'a> Judge<'a> {
    pub fn new(access: &'a Access, chain: &'a Chain) -> Self {
        Self { access, chain, has_user: false, is_from_rerail: false, line: Span::default(), has_read_address: false }
    }

    pub fn verdict<T: Tracer>(&mut self, record: &mut Record, evaluator: &mut Evaluator<T>) -> Result<Verdict, Fault> {
        let legacy = self.setting(|settings| settings.legacy.as_ref());
        let satisfy = legacy.and_then(|legacy| legacy.satisfy_any.iter().rfind(|it| it.0.contains(record.method())));
        let join = if satisfy.is_some_and(|&(_, any)| any) { Join::Any } else { Join::All };
        let by_client = match (self.setting(|settings| settings.tls_required), legacy) {
            (Some(span), _) if !record.request.arrival.https => {
                self.line = span;
                Verdict::Denied
            }
            (_, Some(legacy)) => self.legacy_verdict(legacy, record, evaluator)?,
            _ => Verdict::Granted,
        };
        if by_client.settles(join) {
            return Ok(by_client);
        }
        if join == Join::All {
            // An address that has been admitted has no part in what `Require` refuses.
            self.has_read_address = false;
        }
        let by_require = self.require_verdict(self.chain.all(), record, evaluator)?.unwrap_or(Verdict::Granted);
        Ok(by_client.joined(if by_require == Verdict::Neutral { Verdict::Denied } else { by_require }, join))
    }

    fn setting<V>(&self, get: impl FnMut(&'a Settings) -> Option<V>) -> Option<V> {
        self.access.sections.last(self.chain.all(), get)
    }

    fn legacy_verdict<T: Tracer>(
        &mut self,
        legacy: &Legacy,
        record: &mut Record,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Verdict, Fault> {
        let allow = self.join(&legacy.allow, None, Join::Any, record, evaluator)?;
        let deny = self.join(&legacy.deny, None, Join::Any, record, evaluator)?;
        let not_denied = match deny {
            Verdict::Granted => Verdict::Denied,
            Verdict::Unknown(_) => deny,
            _ => Verdict::Granted,
        };
        let allowed = if allow == Verdict::Neutral { Verdict::Denied } else { allow };
        Ok(match legacy.deny_wins.iter().rfind(|order| order.0.contains(record.method())) {
            Some(&(_, true, order)) => {
                if not_denied != Verdict::Denied {
                    self.line = order;
                }
                allowed.joined(not_denied, Join::All)
            }
            _ => allowed.joined(not_denied, Join::Any),
        })
    }

    /// What the `Require` lines of `sections` say. `None` if none is about this method.
    fn require_verdict<T: Tracer>(
        &mut self,
        sections: &[SectionId],
        record: &mut Record,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Option<Verdict>, Fault> {
        let has_a_say = |it: &&Settings| !it.requirements.is_empty() || it.merging == Some(Merging::Off);
        let mut each = sections.iter().enumerate().rev();
        let last = each.find_map(|(place, &id)| Some((place, self.access.sections.get(id).filter(has_a_say)?)));
        let Some((place, settings)) = last else { return Ok(None) };
        let mut own = None;
        if settings.requirements.iter().any(|line| line.covers(record.method())) {
            let verdict = self.join(&settings.requirements, settings.sieve.as_ref(), Join::Any, record, evaluator)?;
            own = Some(if verdict == Verdict::Neutral { Verdict::Denied } else { verdict });
        }
        let join = match settings.merging {
            Some(Merging::And) => Join::All,
            Some(Merging::Or) => Join::Any,
            _ => return Ok(own),
        };
        if own.is_some_and(|own| own.settles(join)) {
            return Ok(own);
        }
        let inherited = self.require_verdict(&sections[..place], record, evaluator)?;
        Ok(own.into_iter().chain(inherited).reduce(|own, inherited| own.joined(inherited, join)))
    }

    fn join<T: Tracer>(
        &mut self,
        members: &[Requirement],
        sieve: Option<&Sieve<Var>>,
        join: Join,
        record: &mut Record,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Verdict, Fault> {
        let mut joined = Verdict::Neutral;
        evaluator.any_in_run(members, sieve, record, |evaluator, record, member| {
            let verdict = match join {
                _ if member.covers(record.method()) => self.line_verdict(member, record, evaluator)?,
                Join::All => Verdict::Granted,
                Join::Any => Verdict::Neutral,
            };
            joined = joined.joined(verdict, join);
            Ok(joined.settles(join))
        })?;
        Ok(joined)
    }

    fn line_verdict<T: Tracer>(
        &mut self,
        line: &Requirement,
        record: &mut Record,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Verdict, Fault> {
        self.line = line.span;
        let verdict = match &line.check {
            Check::All(members) => self.join(members, line.sieve.as_ref(), Join::All, record, evaluator)?,
            Check::Any(members) => self.join(members, line.sieve.as_ref(), Join::Any, record, evaluator)?,
            check => {
                let verdict = self.test(check, record, evaluator)?;
                if !self.is_from_rerail {
                    evaluator.record(|| Step::note(self.line, describe(verdict)));
                }
                verdict
            }
        };
        Ok(if line.negated { verdict.negated() } else { verdict })
    }

    fn test<T: Tracer>(
        &mut self,
        check: &Check,
        record: &mut Record,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Verdict, Fault> {
        let arrival = &record.request.arrival;
        let is_met = match check {
            Check::Constant(value) => *value,
            Check::Client(networks) if self.is_from_rerail => networks.has_private_address(),
            Check::Client(networks) => networks.find(arrival.client).inspect(|&found| self.line = found).is_some(),
            Check::Local => self.is_from_rerail || arrival.client.is_loopback() || arrival.client == arrival.local.ip(),
            Check::Method(methods) => methods.contains(record.method()),
            // The variable may have been set from the address, and what rerail's would give is not known.
            Check::Env(_) if self.is_from_rerail && record.shared.address_reads > 0 => true,
            Check::Env(names) => names.iter().any(|(name, is_set)| record.resource.env.get(name).is_some() == *is_set),
            Check::Expr(expr) => {
                let reads_before = record.shared.address_reads;
                expr.holds(record, evaluator)? || (self.is_from_rerail && record.shared.address_reads > reads_before)
            }
            Check::ValidUser | Check::User(_) | Check::Group(_) if !self.has_user => return Ok(Verdict::NeedsUser),
            Check::ValidUser => true,
            Check::User(names) => names.contains(&record.resource.user),
            Check::Group(names) => return self.test_groups(names, record, evaluator),
            Check::Unknown(gap) => return Ok(Verdict::Unknown(*gap)),
            Check::All(_) | Check::Any(_) => false,
        };
        self.has_read_address |= match check {
            Check::Client(_) | Check::Local => true,
            Check::Env(_) | Check::Expr(_) => record.shared.address_reads > 0,
            _ => false,
        };
        Ok(Verdict::of(is_met))
    }

    fn test_groups<T: Tracer>(
        &self,
        groups: &[Vec<u8>],
        record: &Record,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Verdict, Fault> {
        let Some((file, gap)) = self.setting(|settings| settings.login.group_file.as_ref()) else {
            return Ok(Verdict::Denied);
        };
        if !gap.is_none() {
            return Ok(Verdict::Unknown(*gap));
        }
        for group in groups {
            if evaluator.is_in_group(file, &record.resource.user, group)? {
                return Ok(Verdict::Granted);
            }
        }
        Ok(Verdict::Denied)
    }
}

fn describe(verdict: Verdict) -> &'static str {
    match verdict {
        Verdict::Granted => "the request meets this",
        Verdict::Denied | Verdict::Neutral => "the request does not meet this",
        Verdict::NeedsUser => "this asks for a login",
        Verdict::Unknown(_) => "rerail cannot test this",
    }
}
