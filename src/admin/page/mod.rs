//! The workbench page, and the JSON that it asks for. It is served as it is written, with no build step.
//!
//! The page needs only loaded rules, so `explain --serve` shows it with no proxy. It never changes them: an edit is
//! sent whole with each question, and loaded beside the rules that serve.

mod explain;
mod files;
mod live;
mod scratch;

use std::sync::{Arc, Mutex, OnceLock, PoisonError, RwLock};

use serde::Serialize;

use self::files::Catalogue;
use self::scratch::Scratch;
use super::{Running, parameter, reply, text};
use crate::config::Recipe;
use crate::http::{Request, Response};
use crate::proxy::Plan;

/// The one route that takes a body. It is a POST only because a file does not fit in a URL.
pub const SCRATCH_ROUTE: &[u8] = b"/page/try";

const SCRIPT: &str = "text/javascript; charset=utf-8";
const ASSETS: [(&str, &str, &str); 11] = [
    ("/", "text/html; charset=utf-8", include_str!("assets/index.html")),
    ("/page/style.css", "text/css; charset=utf-8", include_str!("assets/style.css")),
    ("/page/icon.svg", "image/svg+xml", include_str!("assets/icon.svg")),
    ("/page/main.js", SCRIPT, include_str!("assets/main.js")),
    ("/page/dom.js", SCRIPT, include_str!("assets/dom.js")),
    ("/page/trace.js", SCRIPT, include_str!("assets/trace.js")),
    ("/page/source.js", SCRIPT, include_str!("assets/source.js")),
    ("/page/search.js", SCRIPT, include_str!("assets/search.js")),
    ("/page/edits.js", SCRIPT, include_str!("assets/edits.js")),
    ("/page/plots.js", SCRIPT, include_str!("assets/plots.js")),
    ("/page/hits.js", SCRIPT, include_str!("assets/hits.js")),
];

pub struct Page {
    load: RwLock<Arc<Load>>,
    errors: RwLock<LoadErrors>,
}

/// The rules as one load left them.
struct Load {
    /// It counts up, so that a browser can tell that its line numbers are stale.
    number: u64,
    plan: Arc<Plan>,
    recipes: Vec<Recipe>,
    /// It is made for the first viewer, since most processes never have one.
    catalogue: OnceLock<Catalogue>,
    /// The last edit that was tried. Its lock lets one be loaded at a time.
    scratch: Mutex<Scratch>,
}

/// Those of the last attempt to load, ready to print.
#[derive(Clone, Default, Serialize)]
pub struct LoadErrors {
    pub text: String,
    /// Otherwise they closed only their own folders.
    pub stopped_the_load: bool,
}

impl Load {
    fn new(number: u64, plan: Arc<Plan>, recipes: Vec<Recipe>) -> Arc<Self> {
        Arc::new(Self { number, plan, recipes, catalogue: OnceLock::new(), scratch: Mutex::default() })
    }

    fn catalogue(&self) -> &Catalogue {
        self.catalogue.get_or_init(|| Catalogue::new(&self.plan))
    }
}

fn json(answer: Result<impl Serialize, String>) -> Response {
    match answer {
        Ok(value) => reply(200, "application/json", serde_json::to_vec(&value).expect("all keys are strings")),
        Err(message) => text(400, &message),
    }
}

impl Page {
    pub fn new(plan: Arc<Plan>, recipes: Vec<Recipe>, errors: LoadErrors) -> Self {
        Self { load: RwLock::new(Load::new(0, plan, recipes)), errors: RwLock::new(errors) }
    }

    pub fn show(&self, plan: Arc<Plan>, recipes: Vec<Recipe>) {
        let mut load = self.load.write().unwrap_or_else(PoisonError::into_inner);
        *load = Load::new(load.number + 1, plan, recipes);
    }

    pub fn show_errors(&self, errors: LoadErrors) {
        *self.errors.write().unwrap_or_else(PoisonError::into_inner) = errors;
    }

    /// `running` is the proxy, if there is one.
    pub(super) fn route(&self, request: &Request, running: Option<&Running>) -> Option<Response> {
        let load = Arc::clone(&self.load.read().unwrap_or_else(PoisonError::into_inner));
        let get = |name: &str| parameter(request, name);
        Some(match request.path() {
            b"/page/explain" => json(explain::answer(get, &load.plan, &[])),
            b"/page/files" => json(Ok(load.catalogue().search(&get("name").unwrap_or_default()))),
            b"/page/source" => json(files::window(get, &load)),
            b"/page/text" => json(scratch::editable_text(&get("file").unwrap_or_default(), &load)),
            SCRATCH_ROUTE => json(scratch::answer(request.body.as_deref().unwrap_or_default(), &load)),
            b"/page/live" => {
                let errors = self.errors.read().unwrap_or_else(PoisonError::into_inner).clone();
                json(Ok(live::state(&load, &errors, running)))
            }
            path => {
                let &(_, content_type, content) = ASSETS.iter().find(|(own, ..)| own.as_bytes() == path)?;
                reply(200, content_type, content)
            }
        })
    }
}
