//! Apache httpd's server files and `.htaccess` trees, as of httpd 2.4.72.
//!
//! `read` turns each server, section and `.htaccess` into a `Context`. For a request, `merge` lists the
//! contexts that govern it, and `driver` takes that list through Apache's phases. Each of Apache's
//! modules has a file here, with both the reading of its directives and its phase.

mod access;
mod context;
mod driver;
mod env;
mod error_document;
mod expr;
mod glob;
mod headers;
mod host;
mod merge;
mod proxy;
mod read;
mod redirect;
mod rewrite;
mod select;
mod url;
mod variables;

use self::context::{Context, ContextId};
use self::host::Hosts;
pub use self::read::load;
use super::common::clock::LocalClock;
use crate::engine::index::PrefixTrie;

pub struct Server {
    contexts: Vec<Context>,
    hosts: Hosts,
    /// By the path of their folder, with its final `/`.
    access_files: PrefixTrie<ContextId>,
    /// Whether anything depends on where a path's folders end. If not, the disk is never looked at.
    walks_tree: bool,
    /// Whether anything could read `SCRIPT_URL` or `SCRIPT_URI`.
    sets_script_url: bool,
    clock: LocalClock,
}
