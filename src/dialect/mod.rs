//! One folder for each product whose rule files rerail runs: a reader, and a driver for its pipeline.

mod apache;
mod common;
mod csv;
mod detect;
mod iis;
mod ping;
mod sap;
mod tomcat;
mod tyk;

use std::path::Path;

pub use self::common::document::names_a_credential;
pub use self::csv::{Cells, Flaw, Sheet, status_in};
pub use self::ping::{PathMap, load_maps};
pub use self::tomcat::ContextPath;
pub use self::tyk::TykOptions;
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
    /// PingGateway: a route, a folder of routes, or config.json
    Ping,
    /// Tyk API definitions, Classic or OAS: a file or a folder
    Tyk,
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
    /// The URLs of the default upstreams.
    pub upstreams: Vec<String>,
}

/// The settings that only one dialect has.
#[derive(Clone, Copy)]
pub struct DialectOptions<'a> {
    pub tyk: TykOptions,
    pub context_path: Option<&'a ContextPath>,
}

impl Dialect {
    /// Whether the product serves a site's files itself, so that its driver names them.
    pub fn has_files(self) -> bool {
        matches!(self, Self::Apache | Self::Iis | Self::Tomcat)
    }

    /// Reads a file or folder. The result is of no use if `loader` has been given an error.
    pub fn load(
        self,
        path: &Path,
        surroundings: &Surroundings,
        options: DialectOptions,
        loader: &mut Loader,
    ) -> Option<Box<dyn RuleSet>> {
        Some(match self {
            Self::Apache => Box::new(apache::load(path, loader)?),
            Self::Tomcat => Box::new(tomcat::load(path, options.context_path, loader)?),
            Self::Sap => Box::new(sap::load(path, surroundings, loader)?),
            Self::Ping => Box::new(ping::load(path, surroundings, loader)?),
            Self::Tyk => Box::new(tyk::load(path, options.tyk, loader)?),
            Self::Iis => Box::new(iis::load(path, loader)?),
            Self::Csv => Box::new(csv::load(path, loader)?),
        })
    }
}
