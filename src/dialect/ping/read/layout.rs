//! Finds config.json and the routes from whatever `--rules` names.

use std::path::{Path, PathBuf};
use std::rc::Rc;

use super::Reader;
use crate::dialect::Surroundings;
use crate::dialect::ping::{Gateway, Handler, Target};
use crate::engine::Loader;

const CONFIG: &str = "config.json";

/// The folder that holds config.json, and the routes that were named instead of it, if any.
fn locate(path: &Path) -> (PathBuf, Option<PathBuf>) {
    let holder = if path.is_dir() { path } else { path.parent().unwrap_or(path) };
    let is_whole = |folder: &Path| folder.join("routes").is_dir() && !has_routes_of_its_own(folder);
    if path.ends_with(CONFIG) {
        (holder.into(), None)
    } else if let Some(folder) = [path.into(), path.join("config")].into_iter().find(|it| is_whole(it)) {
        (folder, None)
    } else if holder.canonicalize().is_ok_and(|real| real.ends_with("routes")) {
        let above = match holder.parent() {
            Some(parent) if holder.ends_with("routes") => parent.into(),
            _ => holder.join(".."),
        };
        (above, Some(path.into()))
    } else {
        (path.into(), Some(path.into()))
    }
}

/// Whether a folder without a config.json holds JSON files, which are then routes.
fn has_routes_of_its_own(folder: &Path) -> bool {
    let is_route = |path: PathBuf| path.extension().is_some_and(|it| it == "json") && !path.ends_with("admin.json");
    !folder.join(CONFIG).is_file() && folder.read_dir().into_iter().flatten().flatten().any(|it| is_route(it.path()))
}

pub fn load(path: &Path, surroundings: &Surroundings, loader: &mut Loader) -> Option<Gateway> {
    let (config_folder, chosen_routes) = locate(path);
    let config = Some(config_folder.join(CONFIG)).filter(|config| config.is_file() || path.ends_with(CONFIG));
    let mut reader = Reader {
        loader,
        config_folder: if config_folder.is_file() { config_folder.with_file_name("") } else { config_folder },
        chosen_routes,
        objects: Vec::new(),
        summaries: Vec::new(),
        reach: Default::default(),
        constants: Default::default(),
        subjects: Default::default(),
        scratch: Default::default(),
        properties: Default::default(),
        declared: Default::default(),
        environment: None,
        open_folders: Vec::new(),
        depth: 0,
    };
    let entry = reader.entry(config.as_deref())?;
    let Reader { objects, constants, subjects, .. } = reader;
    Some(Gateway { entry, objects, constants, subjects: subjects.list, upstreams: surroundings.upstreams.clone() })
}

impl Reader<'_, '_> {
    /// The handler of config.json, whose filters guard every route. Without one, a Router stands in.
    fn entry(&mut self, config: Option<&Path>) -> Option<Target> {
        let mut scope = Rc::default();
        if let Some(config) = config {
            let mut file = self.document(config)?;
            scope = self.scope(&file, &scope);
            // OpenIG 3 had this other name for it.
            if let (None, Some(old)) = (file.get("handler").present(), file.get("handlerObject").present().cloned()) {
                file.set("handler", old.value, old.span);
            }
            if let Some(handler) = file.get("handler").present() {
                let entry = self.target(&file, CONFIG, &scope)?;
                if let Some(unread) = &self.chosen_routes
                    && !self.reach.gap.is_impassable()
                {
                    self.loader
                        .error(handler.span, format!("no Router of this handler reads {}", unread.display()))
                        .help("pass this config.json itself to `--rules`, or move the routes away from it");
                }
                return Some(entry);
            }
        }
        let routes = self.chosen_routes.take().unwrap_or_else(|| self.config_folder.join("routes"));
        let branches = self.routes(&routes, None, &scope)?;
        let handler = self.add_handler(Default::default(), Handler::Dispatch { branches, default: None });
        Some(Target { base: None, handler })
    }
}
