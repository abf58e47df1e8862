//! What a site's rules were loaded with, kept so that the page can load them again with an edit.

use std::path::PathBuf;
use std::sync::Arc;

use super::{Loaded, RuleOptions};
use crate::engine::load::{Inputs, Overlay};

#[derive(Clone, Debug)]
pub struct Recipe {
    pub options: Vec<RuleOptions>,
    /// What that load used beside the rule files.
    pub inputs: Inputs,
}

impl Recipe {
    /// Those that the options or the rules name. The site's document roots are among them.
    pub fn folders(&self) -> Vec<PathBuf> {
        let mut paths = Vec::from_iter(self.inputs.paths.iter().cloned());
        for options in &self.options {
            paths.extend(options.rules.iter().chain(&options.document_root).map(|path| options.base.join(path)));
        }
        paths.retain(|path| path.is_dir());
        paths
    }

    pub fn load_with(&self, overlay: Overlay) -> Loaded {
        let overlay = Arc::new(overlay);
        let overlaid = |options: &RuleOptions| RuleOptions { overlay: Arc::clone(&overlay), ..options.clone() };
        Loaded::in_order(&self.options.iter().map(overlaid).collect::<Vec<_>>())
    }
}
