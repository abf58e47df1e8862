//! What IIS's FastCGI module tells PHP.

use super::State;
use crate::dialect::iis::scope::RequestScope;
use crate::engine::{Decision, Fault};

const NO_POOL: Fault = Fault::cannot_run("the file is a PHP script, and there is no --fastcgi");

/// Runs the file in `State::on_disk`, which the first `name_length` bytes of the path name.
pub fn run(name_length: usize, scope: &RequestScope, state: &mut State, decision: &mut Decision) -> Result<(), Fault> {
    if !scope.server.deployment.has_fastcgi {
        return Err(NO_POOL);
    }
    let request = scope.request;
    let root = &scope.server.files.root;
    let (script_name, path_info) = scope.url.path.split_at(name_length);
    decision.file.set(&state.on_disk, root.len());
    decision.body_limit = scope.level.guards.body_limit();
    let script = decision.run_script(request);
    script.takes_body = !state.shows_error;

    let variables = &mut script.variables;
    variables.set(b"SCRIPT_NAME", script_name);
    variables.set(b"URL", script_name);
    variables.set(b"QUERY_STRING", &scope.url.query);
    variables.set(b"HTTPS", if request.arrival.https { b"on" } else { b"off" });
    variables.set_with(b"UNENCODED_URL", |out| request.write_target(out));
    if !path_info.is_empty() {
        variables.set(b"PATH_INFO", path_info);
    }
    if let Some(credentials) = request.headers.first(b"Authorization") {
        variables.set(b"HTTP_AUTHORIZATION", credentials);
    }
    variables.remove(b"HTTP_X_ORIGINAL_URL");
    if scope.url.is_rewritten() {
        variables.set(b"HTTP_X_ORIGINAL_URL", &scope.url.original);
        variables.set(b"IIS_WasUrlRewritten", b"1");
    }
    for (key, value, _) in scope.variables.set.iter() {
        state.buffer.clear();
        state.buffer.extend(key.iter().map(u8::to_ascii_uppercase));
        // The file that runs is the one that was checked, and an emptied header has been removed.
        if key.starts_with(b"http_") && value.is_empty() {
            variables.remove(&state.buffer);
        } else if key != b"script_filename" {
            variables.set(&state.buffer, value);
        }
    }
    Ok(())
}
