//! One folder for each product whose rule files rerail runs: a reader, and a driver for its pipeline.

mod apache;
mod common;
mod csv;
mod iis;
mod sap;
mod tomcat;

use std::path::Path;

use crate::engine::{Loader, RuleSet};

#[derive(Clone, Copy, Debug, PartialEq, Eq, clap::ValueEnum, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Dialect {
    /// Apache httpd: a server file, or a document root with .htaccess files
    Apache,
    /// Tomcat's rewrite valve: rewrite.config
    Tomcat,
    /// SAP Web Dispatcher and ICM action files
    Sap,
    /// IIS URL Rewrite: web.config, a site's folder, or applicationHost.config
    Iis,
    /// A redirect list from a spreadsheet: source, target and status
    Csv,
}

/// What rules may need to know of the proxy around them. It is empty where nothing is served.
#[derive(Clone, Debug, Default)]
pub struct Surroundings {
    /// Whether each listener is for TLS, and its port.
    pub listeners: Vec<(bool, u16)>,
}

impl Dialect {
    /// The dialect of a file or folder, from its name and content. If that is unclear, an error is reported.
    pub fn detect(path: &Path, loader: &mut Loader) -> Option<Self> {
        if path.ends_with("rewrite.config") {
            return Some(Self::Tomcat);
        }
        loader.error(None, format!("cannot tell the dialect of {}", path.display())).help("name it with `--dialect`");
        None
    }

    /// Reads a file or folder. The result is of no use if `loader` has been given an error.
    pub fn load(self, path: &Path, surroundings: &Surroundings, loader: &mut Loader) -> Option<Box<dyn RuleSet>> {
        Some(match self {
            Self::Apache => Box::new(apache::load(path, loader)?),
            Self::Tomcat => Box::new(tomcat::load(path, loader)?),
            Self::Sap => Box::new(sap::load(path, surroundings, loader)?),
            Self::Iis => Box::new(iis::load(path, loader)?),
            Self::Csv => Box::new(csv::load(path, loader)?),
        })
    }
}
