//! mod_auth_basic with mod_authn_file.

use std::mem::take;

use super::Access;
use super::judge::Verdict;
use crate::dialect::apache::record::Record;
use crate::dialect::apache::section::Chain;
use crate::engine::logins::basic_credentials;
use crate::engine::{Evaluator, Fault, Gap, Step, Tracer};
use crate::http::assign;

impl Access {
    /// Sets `Resource::user` if the request has the right password. Otherwise it still needs a user.
    pub(super) fn log_in<T: Tracer>(
        &self,
        chain: &Chain,
        record: &mut Record,
        evaluator: &mut Evaluator<T>,
    ) -> Result<Verdict, Fault> {
        let Some(Some(scheme)) = self.sections.last(chain.all(), |settings| settings.login.scheme) else {
            return Err(Fault { status: 500, ..Fault::cannot_run("a login is required, but no AuthType says how") });
        };
        let provider = self.sections.last(chain.all(), |settings| settings.login.provider).unwrap_or_default();
        let user_file = self.sections.last(chain.all(), |settings| settings.login.user_file.as_ref());
        let gap = scheme.or(provider).or(user_file.map_or(Gap::None, |&(_, gap)| gap));
        if !gap.is_none() {
            return Ok(Verdict::Unknown(gap));
        }
        let (Some((user_file, _)), Some(_)) = (user_file, self.realm(chain)) else {
            return Err(Fault { status: 500, ..Fault::cannot_run("a Basic login needs AuthName and AuthUserFile") });
        };

        let mut decoded = take(&mut record.shared.buffer);
        let header = record.headers().first(b"Authorization").unwrap_or_default();
        let mut verdict = Ok(Verdict::NeedsUser);
        if let Some((user, password)) = basic_credentials(header, &mut decoded) {
            let is_right = evaluator.check_password(user_file, user, password);
            if is_right == Ok(true) {
                assign(&mut record.resource.user, user);
            }
            evaluator.record(|| {
                Step::note(None, if is_right == Ok(true) { "the login is right" } else { "the login is wrong" })
            });
            verdict = is_right.map(|is_right| if is_right { Verdict::Granted } else { Verdict::NeedsUser });
        }
        record.shared.buffer = decoded;
        verdict
    }

    pub(super) fn challenge(&self, chain: &Chain, record: &mut Record) {
        let challenge = &mut record.resource.challenge;
        assign(challenge, b"Basic realm=\"");
        for &byte in self.realm(chain).unwrap_or_default() {
            if byte == b'"' {
                challenge.push(b'\\');
            }
            challenge.push(byte);
        }
        challenge.push(b'"');
    }

    fn realm(&self, chain: &Chain) -> Option<&[u8]> {
        self.sections.last(chain.all(), |settings| settings.login.realm.as_deref())
    }
}
