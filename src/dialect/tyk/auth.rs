//! Finding a request's credential, and checking a token against its session.

use super::Api;
use super::driver::Stop;
use super::jwt::JwtCheck;
use super::scope::{RequestScope, Variables};
use super::sessions::Session;
use super::versions::Version;
use crate::engine::{Evaluator, Fault, Span, Step, Tracer};
use crate::http::url::query_pairs;
use crate::http::{assign, strip_prefix_ignoring_case};

const MISSING: &str = "Authorization field missing";
const DISALLOWED: Stop = Stop::Error(403, "Access to this API has been disallowed");
const UNKNOWN_TOKEN: Fault = Fault::cannot_run("the token is not among the sessions, but Tyk may know it");

#[derive(Default)]
pub struct Auth {
    pub span: Span,
    /// Where the credential may be. Each overrides the one before.
    pub header: Option<String>,
    pub parameter: Option<String>,
    pub cookie: Option<String>,
    pub strip: bool,
    /// `None` for tokens.
    pub jwt: Option<Box<JwtCheck>>,
}

#[derive(Default)]
pub struct State {
    /// Whether the current API has accepted a credential.
    pub is_authenticated: bool,
    credential: Vec<u8>,
}

impl Auth {
    /// Where `is_needed` is false, the credential is only removed.
    pub(super) fn apply<T: Tracer>(
        &self,
        api: &Api,
        version: &Version,
        is_needed: bool,
        scope: &mut RequestScope,
        state: &mut State,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Stop> {
        self.find_credential(scope, &mut state.credential);
        if is_needed {
            if !state.is_authenticated {
                self.check_credential(api, &state.credential, scope, evaluator)?;
                state.is_authenticated = true;
            }
            check_rights(api, version, scope, evaluator)?;
        }
        if self.strip {
            self.strip_credential(scope);
        }
        Ok(())
    }

    fn find_credential(&self, scope: &mut RequestScope, out: &mut Vec<u8>) {
        let headers = scope.decision.headers(scope.request);
        let query = scope.url.whole.query();
        let Variables { form, secrets, .. } = scope.variables;
        let in_header = self.header.as_ref().and_then(|name| headers.first(name.as_bytes()));
        let in_query = self.parameter.as_ref().and_then(|name| {
            let as_sent = query_pairs(query?).filter(|pair| pair.0 == name.as_bytes());
            as_sent.for_each(|(_, value)| secrets.add(value));
            form.clear().add(query).values(name).next()
        });
        let in_cookie = self.cookie.as_ref().and_then(|name| headers.cookies().find(|pair| pair.0 == name.as_bytes()));
        out.clear();
        for found in
            [in_header, in_query, in_cookie.map(|pair| pair.1)].into_iter().flatten().filter(|it| !it.is_empty())
        {
            assign(out, strip_prefix_ignoring_case(found, b"Bearer ").unwrap_or(found).trim_ascii());
            secrets.add(out);
        }
    }

    fn check_credential<T: Tracer>(
        &self,
        api: &Api,
        credential: &[u8],
        scope: &mut RequestScope,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Stop> {
        evaluator.applied(self.span);
        evaluator.record(|| Step::Applied { span: self.span });
        match &self.jwt {
            Some(_) if credential.is_empty() => return Err(Stop::Error(400, MISSING)),
            None if credential.is_empty() => return Err(Stop::Error(401, MISSING)),
            Some(jwt) => {
                scope.variables.context.claims = jwt.claims(credential, scope.now())?;
                scope.session = None;
            }
            None => {
                let session = scope.gateway.sessions.get(credential);
                if session.is_none() && scope.gateway.is_in_front {
                    return Err(UNKNOWN_TOKEN.at(self.span).into());
                }
                scope.session = Some(admitted(session, api, scope.now())?);
                assign(&mut scope.variables.context.token, credential);
            }
        }
        evaluator.record(|| Step::note(None, "the credential is valid"));
        Ok(())
    }

    fn strip_credential(&self, scope: &mut RequestScope) {
        if let Some(name) = &self.header {
            scope.remove_header(name.as_bytes());
        }
        let Variables { form, buffer, .. } = scope.variables;
        if let Some(name) = &self.parameter {
            form.clear().add(scope.url.whole.query()).replace_query(&mut scope.url.whole, &[name]);
        }
        if let Some(name) = &self.cookie {
            scope.decision.edit_headers(scope.request).remove_cookie(name.as_bytes(), buffer);
        }
    }
}

/// Holds the request to the versions and URLs that its session may use.
fn check_rights<T: Tracer>(
    api: &Api,
    version: &Version,
    scope: &RequestScope,
    evaluator: &mut Evaluator<T>,
) -> Result<(), Stop> {
    let Some(rights) = scope.session.and_then(|session| session.rights.get(&api.id)) else { return Ok(()) };
    if let (Some(name), Some(allowed)) = (&version.name, &rights.versions)
        && !allowed.contains(name)
    {
        return Err(DISALLOWED);
    }
    if rights.urls.is_empty() {
        return Ok(());
    }
    for url in rights.urls.iter().filter(|url| url.methods.iter().any(|own| own.as_bytes() == scope.method())) {
        // Tyk tries the stripped path too only when paths are anchored at their start.
        if evaluator.is_match(&url.path, &scope.url.whole.decoded_path)?
            || (scope.gateway.options.path_prefix_matching
                && evaluator.is_match(&url.path, &scope.url.stripped_path)?)
        {
            return Ok(());
        }
    }
    Err(Stop::Error(403, "Access to this resource has been disallowed"))
}

fn admitted<'s>(session: Option<&'s Session>, api: &Api, now: i64) -> Result<&'s Session, Stop> {
    match session.ok_or(DISALLOWED)? {
        session if session.is_inactive => Err(Stop::Error(403, "Key is inactive, please renew")),
        session if (1..now).contains(&session.expires) => Err(Stop::Error(401, "Key has expired, please renew")),
        session if !session.rights.is_empty() && !session.rights.contains_key(&api.id) => Err(DISALLOWED),
        session => Ok(session),
    }
}
