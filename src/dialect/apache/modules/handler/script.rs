//! mod_proxy_fcgi: what a script is told.

use super::Handlers;
use crate::dialect::apache::record::{Query, Record, Resource};
use crate::dialect::apache::section::Chain;
use crate::dialect::apache::url::path_info_start;
use crate::engine::{Decision, Fault, Variables};
use crate::http::url::{Authority, scheme_name};
use crate::http::{assign, push_number, split_once, strip_prefix_ignoring_case};

const NO_POOL: Fault = Fault::cannot_run("this is a PHP script, and there is no --fastcgi to run it");

/// Applications look for `Apache` here before they write `.htaccess` files.
const SERVER_SOFTWARE: &[u8] = b"rerail (like Apache/2.4)";

/// What a script is told of the pass before an internal redirect.
#[derive(Default)]
pub struct PreviousPass {
    /// Empty if there was none.
    uri: Vec<u8>,
    query: Query,
    user: Vec<u8>,
}

impl PreviousPass {
    #[inline]
    pub fn clear(&mut self) {
        self.uri.clear();
        self.user.clear();
    }

    #[inline]
    pub fn remember(&mut self, resource: &Resource) {
        assign(&mut self.uri, &resource.uri);
        self.query.set(resource.query.get());
        if !resource.user.is_empty() {
            assign(&mut self.user, &resource.user);
        }
    }
}

impl Handlers {
    /// `Decision::file`, the method and the headers have been set.
    pub fn run_script(
        &self,
        handler: &[u8],
        previous: &PreviousPass,
        chain: &Chain,
        record: &Record,
        decision: &mut Decision,
    ) -> Result<(), Fault> {
        let pool = pool_address(handler);
        if pool.is_none() && !record.host.deployment.has_fastcgi {
            return Err(NO_POOL);
        }
        let script = decision.run_script(record.request);
        assign(&mut script.address, pool.unwrap_or_default());
        script.default_status = record.shared.error.unwrap_or(200);
        script.takes_body = record.shared.error.is_none();

        let variables = &mut script.variables;
        set_server_variables(variables, record);
        set_path_variables(variables, record.resource);
        set_redirect_variables(variables, previous, record.resource);
        if self.sections.last(chain.all(), |settings| settings.passes_authorization) == Some(true)
            && let Some(credentials) = record.headers().first(b"Authorization")
        {
            variables.set(b"HTTP_AUTHORIZATION", credentials);
        }
        for (name, value, _) in record.resource.env.iter() {
            if variables.get(name).is_none() {
                variables.set(name, value);
            }
        }
        Ok(())
    }
}

fn set_server_variables(variables: &mut Variables, record: &Record) {
    variables.set(b"SERVER_SOFTWARE", SERVER_SOFTWARE);
    variables.set_with(b"SERVER_NAME", |out| record.push_server_name(out));
    variables.set_with(b"SERVER_PORT", |out| push_number(out, record.server_port().0));
    variables.set(b"REQUEST_SCHEME", scheme_name(record.is_https_scheme()).as_bytes());
    variables.set(b"DOCUMENT_ROOT", &record.host.root);
    let (url_prefix, folder) = record.context();
    variables.set(b"CONTEXT_PREFIX", url_prefix);
    variables.set(b"CONTEXT_DOCUMENT_ROOT", folder);
}

/// `PATH_TRANSLATED` is left to PHP-FPM, which could take it for the script's own path after an internal redirect.
fn set_path_variables(variables: &mut Variables, resource: &Resource) {
    variables.set(b"SCRIPT_NAME", &resource.uri[..path_info_start(&resource.uri, &resource.info)]);
    variables.set(b"QUERY_STRING", resource.query.get().unwrap_or_default());
    if !resource.info.is_empty() {
        variables.set(b"PATH_INFO", &resource.info);
    }
    if !resource.user.is_empty() {
        variables.set(b"REMOTE_USER", &resource.user);
        variables.set(b"AUTH_TYPE", b"Basic");
    }
}

fn set_redirect_variables(variables: &mut Variables, previous: &PreviousPass, resource: &Resource) {
    if previous.uri.is_empty() {
        return;
    }
    variables.set(b"REDIRECT_URL", &previous.uri);
    if let Some(query) = previous.query.get() {
        variables.set(b"REDIRECT_QUERY_STRING", query);
    }
    if resource.user.is_empty() && !previous.user.is_empty() {
        variables.set(b"REDIRECT_REMOTE_USER", &previous.user);
    }
}

/// `unix:PATH` or `HOST:PORT`, from `proxy:unix:PATH|fcgi://…` or `proxy:fcgi://HOST:PORT`.
/// A name with no port stands for a pool that is declared elsewhere, which `--fastcgi` takes the place of.
fn pool_address(handler: &[u8]) -> Option<&[u8]> {
    let target = strip_prefix_ignoring_case(handler, b"proxy:")?;
    if let Some((socket, _)) = split_once(target, b'|') {
        return Some(socket);
    }
    let rest = strip_prefix_ignoring_case(target, b"fcgi://")?;
    let authority = split_once(rest, b'/').map_or(rest, |(authority, _)| authority);
    Authority::parse(authority)?.port.map(|_| authority)
}
