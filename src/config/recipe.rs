//! What a site's rules were loaded with, kept so that the page can load them again with an edit.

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
    pub fn load_with(&self, overlay: Overlay) -> Loaded {
        let overlay = Arc::new(overlay);
        let overlaid = |options: &RuleOptions| RuleOptions { overlay: Arc::clone(&overlay), ..options.clone() };
        Loaded::in_order(&self.options.iter().map(overlaid).collect::<Vec<_>>())
    }
}
