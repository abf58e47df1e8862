//! Finding a request's credential, and checking a token against its session.

use std::mem::take;
use std::time::UNIX_EPOCH;

use super::Api;
use super::driver::{Run, State, Stop};
use super::endpoints::Message;
use super::jwt::JwtCheck;
use super::sessions::Session;
use crate::engine::{Evaluator, Span, Step, Tracer};
use crate::http::url::query_pairs;
use crate::http::{assign, strip_prefix_ignoring_case};

const MISSING: &str = "Authorization field missing";
const DISALLOWED: Stop = Stop::Error(403, "Access to this API has been disallowed");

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

impl<'a> Run<'a> {
    /// Where `is_needed` is false, the credential is only removed.
    pub fn authenticate<T: Tracer>(
        &mut self,
        api: &Api,
        auth: &Auth,
        is_needed: bool,
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Stop> {
        let mut credential = take(&mut self.state.credential);
        self.find_credential(auth, &mut credential);
        let checked = if is_needed { self.check(api, auth, &credential, evaluator) } else { Ok(()) };
        self.state.credential = credential;
        if checked.is_ok() && auth.strip {
            self.strip_credential(auth);
        }
        checked
    }

    fn find_credential(&mut self, auth: &Auth, out: &mut Vec<u8>) {
        let (headers, State { url, form, secrets, .. }) = (self.decision.headers(self.request), &mut *self.state);
        let in_header = auth.header.as_ref().and_then(|name| headers.first(name.as_bytes()));
        let in_query = auth.parameter.as_ref().and_then(|name| {
            let as_sent = query_pairs(url.query()?).filter(|pair| pair.0 == name.as_bytes());
            as_sent.for_each(|(_, value)| secrets.add(value));
            form.clear().add(url.query()).values(name).next()
        });
        let in_cookie = auth.cookie.as_ref().and_then(|name| headers.cookies().find(|pair| pair.0 == name.as_bytes()));
        out.clear();
        for found in
            [in_header, in_query, in_cookie.map(|pair| pair.1)].into_iter().flatten().filter(|it| !it.is_empty())
        {
            assign(out, strip_prefix_ignoring_case(found, b"Bearer ").unwrap_or(found).trim_ascii());
            secrets.add(out);
        }
    }

    fn check<T: Tracer>(
        &mut self,
        api: &Api,
        auth: &Auth,
        credential: &[u8],
        evaluator: &mut Evaluator<T>,
    ) -> Result<(), Stop> {
        if !self.is_authenticated {
            evaluator.applied(auth.span);
            evaluator.record(|| Step::Applied { span: auth.span });
            let now = self.request.arrival.time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs() as i64);
            let context = &mut self.state.context;
            match &auth.jwt {
                Some(_) if credential.is_empty() => return Err(Stop::Error(400, MISSING)),
                None if credential.is_empty() => return Err(Stop::Error(401, MISSING)),
                Some(jwt) => (context.claims, self.session) = (jwt.claims(credential, now)?, None),
                None => {
                    self.session = Some(admitted(self.gateway.sessions.get(credential), api, now)?);
                    assign(&mut context.token, credential);
                }
            }
            evaluator.record(|| Step::note(None, "the credential is valid"));
            self.is_authenticated = true;
        }
        let allowed = self.session.and_then(|session| session.rights.get(&api.id)).map_or(&[][..], Vec::as_slice);
        let method = self.decision.method(self.request);
        for url in allowed.iter().filter(|url| url.methods.iter().any(|own| own.as_bytes() == method)) {
            // Tyk tries the stripped path too only when paths are anchored at their start.
            if evaluator.is_match(&url.path, &self.state.url.decoded_path)?
                || (self.gateway.options.path_prefix_matching
                    && evaluator.is_match(&url.path, &self.state.stripped_path)?)
            {
                return Ok(());
            }
        }
        if allowed.is_empty() { Ok(()) } else { Err(Stop::Error(403, "Access to this resource has been disallowed")) }
    }

    fn strip_credential(&mut self, auth: &Auth) {
        if let Some(name) = &auth.header {
            self.remove_header(name.as_bytes(), Message::Request);
        }
        let State { url, form, spare: kept, .. } = self.state;
        if let Some(name) = &auth.parameter {
            form.clear().add(url.query()).replace_query(url, &[name]);
        }
        if let Some(name) = &auth.cookie {
            self.decision.edit_headers(self.request).remove_cookie(name.as_bytes(), kept);
        }
    }
}

fn admitted<'s>(session: Option<&'s Session>, api: &Api, now: i64) -> Result<&'s Session, Stop> {
    match session.ok_or(DISALLOWED)? {
        session if session.is_inactive => Err(Stop::Error(403, "Key is inactive, please renew")),
        session if (1..now).contains(&session.expires) => Err(Stop::Error(401, "Key has expired, please renew")),
        session if !session.rights.is_empty() && !session.rights.contains_key(&api.id) => Err(DISALLOWED),
        session => Ok(session),
    }
}
