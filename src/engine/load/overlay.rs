//! Other text in the place of a site's rule files, to see what an edit would do before it is saved.
//!
//! `replay --against` lets a copy stand in for its original. The page lets anybody who can reach the admin port edit a
//! file, and rule files can name other files and environment variables, whose content then shows in errors and traces.
//! So such a load is sealed: its rule files come from the memory of the load that is serving, and it may name only
//! the paths and variables that that load named. Readers therefore ask the [`Loader`] before they use either.

use std::collections::{BTreeMap, BTreeSet};
use std::ffi::{OsStr, OsString};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use foldhash::HashMap;

use super::{Decoded, Loader, Source, Sources, Span, decode, read_file};

const MAX_GROWTH: usize = 4 * 1024 * 1024;
const OUT_OF_REACH: &str = "an edit can use only the files and folders that the site's own rules name";

/// What a load has used beside its rule files.
#[derive(Clone, Debug, Default)]
pub struct Inputs {
    /// Document roots, aliases, password files and the like, as the rules name them.
    pub paths: BTreeSet<PathBuf>,
    /// With their values.
    pub variables: BTreeMap<OsString, OsString>,
    pub has_whole_environment: bool,
}

#[derive(Debug, Default)]
pub enum Overlay {
    #[default]
    None,
    Copy {
        /// By its real path.
        original: PathBuf,
        copy: PathBuf,
    },
    Sealed {
        sources: HashMap<PathBuf, Arc<Source>>,
        inputs: Inputs,
        edits: HashMap<PathBuf, String>,
        /// The most bytes of rule text, with files counted each time they are included, and variables expanded.
        allowance: usize,
    },
}

impl Overlay {
    pub fn copy(original: &Path, copy: &Path) -> Self {
        Self::Copy { original: original.canonicalize().unwrap_or_else(|_| original.into()), copy: copy.into() }
    }

    /// `sources` and `inputs` are those of the load that is serving.
    pub fn sealed(sources: &Sources, inputs: &Inputs, edits: HashMap<PathBuf, String>) -> Self {
        let own_size: usize = sources.iter().map(|source| source.text().len()).sum();
        let sources = sources.iter().map(|source| (source.path().into(), Arc::clone(source))).collect();
        Self::Sealed { sources, inputs: inputs.clone(), edits, allowance: 2 * own_size + MAX_GROWTH }
    }

    pub fn is_sealed(&self) -> bool {
        matches!(self, Self::Sealed { .. })
    }

    /// The file that is read in the place of `path`, if it is another.
    pub(super) fn stand_in(&self, path: &Path) -> Option<&Path> {
        match self {
            Self::Copy { original, copy } if path.canonicalize().is_ok_and(|real| real == *original) => Some(copy),
            _ => None,
        }
    }

    pub(super) fn read(&self, path: &Path) -> Result<Decoded, String> {
        let Self::Sealed { sources, edits, .. } = self else {
            return read_file(self.stand_in(path).unwrap_or(path)).and_then(decode);
        };
        let source = sources.get(path).ok_or(OUT_OF_REACH)?;
        let text = match edits.get(path) {
            Some(text) => decode(text.clone().into_bytes())?.text,
            None => source.text().to_owned(),
        };
        Ok(Decoded { text, encoding: source.encoding() })
    }
}

impl Loader<'_> {
    /// To be called before rule text is read or made. A few lines that include or expand others could otherwise take
    /// all the memory of the process that serves.
    pub fn count_text(&mut self, length: usize) -> Result<(), &'static str> {
        self.text_length += length;
        match *self.options.overlay {
            Overlay::Sealed { allowance, .. } if self.text_length > allowance => {
                Err("the edit makes the rules too large")
            }
            _ => Ok(()),
        }
    }

    /// To be asked before a path that a rule file names is used by other means than `read`. If not, there is an error.
    #[must_use]
    pub fn may_use(&mut self, path: &Path, named_at: Span) -> bool {
        if let Overlay::Sealed { inputs, .. } = &*self.options.overlay
            && !inputs.paths.contains(path)
        {
            self.error(named_at, format!("cannot use {}: {OUT_OF_REACH}", path.display()));
            return false;
        }
        self.report.inputs.paths.insert(path.into());
        true
    }

    /// An environment variable of this process.
    pub fn variable(&mut self, name: &OsStr) -> Option<OsString> {
        let value = match &*self.options.overlay {
            Overlay::Sealed { inputs, .. } => inputs.variables.get(name)?.clone(),
            _ => std::env::var_os(name)?,
        };
        self.report.inputs.variables.insert(name.into(), value.clone());
        Some(value)
    }

    pub fn whole_environment(&mut self) -> Vec<(OsString, OsString)> {
        self.report.inputs.has_whole_environment = true;
        match &*self.options.overlay {
            Overlay::Sealed { inputs, .. } => inputs.variables.clone().into_iter().collect(),
            _ => std::env::vars_os().collect(),
        }
    }
}
