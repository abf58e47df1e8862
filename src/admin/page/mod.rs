//! The workbench page, and the JSON that it asks for. It is served as it is written, with no build step.

mod explain;
mod live;
mod source;

use serde::Serialize;

use super::{Running, parameter, reply, text};
use crate::http::{Request, Response};

const SCRIPT: &str = "text/javascript; charset=utf-8";
const ASSETS: [(&str, &str, &str); 9] = [
    ("/", "text/html; charset=utf-8", include_str!("assets/index.html")),
    ("/page/style.css", "text/css; charset=utf-8", include_str!("assets/style.css")),
    ("/page/icon.svg", "image/svg+xml", include_str!("assets/icon.svg")),
    ("/page/main.js", SCRIPT, include_str!("assets/main.js")),
    ("/page/dom.js", SCRIPT, include_str!("assets/dom.js")),
    ("/page/trace.js", SCRIPT, include_str!("assets/trace.js")),
    ("/page/source.js", SCRIPT, include_str!("assets/source.js")),
    ("/page/plots.js", SCRIPT, include_str!("assets/plots.js")),
    ("/page/hits.js", SCRIPT, include_str!("assets/hits.js")),
];

fn json(answer: Result<impl Serialize, String>) -> Response {
    match answer {
        Ok(value) => reply(200, "application/json", serde_json::to_vec(&value).expect("all keys are strings")),
        Err(message) => text(400, &message),
    }
}

pub fn route(request: &Request, running: &Running) -> Option<Response> {
    let get = |name: &str| parameter(request, name);
    Some(match request.path() {
        b"/page/explain" => json(explain::answer(get, &running.plan())),
        b"/page/files" => json(Ok(source::files(&running.plan()))),
        b"/page/source" => json(source::window(get, &running.plan())),
        b"/page/live" => json(Ok(live::totals(running))),
        path => {
            let &(_, content_type, content) = ASSETS.iter().find(|(own, ..)| own.as_bytes() == path)?;
            reply(200, content_type, content)
        }
    })
}
