//! Apache's modules. Each owns its directives, its settings for every section, and its phase of a request.
//!
//! A new one needs a `pub mod` line and a line in `modules!`. `docs/architecture.md` has the other steps.

pub mod access;
pub mod alias;
pub mod autoindex;
pub mod dir;
pub mod env;
pub mod error_document;
pub mod expires;
pub mod filters;
pub mod handler;
pub mod headers;
pub mod mime;
pub mod negotiation;
pub mod options;
pub mod proxy;
pub mod redirect;
pub mod rewrite;
pub mod walk;

use super::reading::Module;

macro_rules! modules {
    ($($name:ident: $module:ident,)*) => {
        #[derive(Default)]
        pub struct Modules {
            $(pub $name: $name::$module,)*
        }

        impl Modules {
            /// Always in the same order, so that a module can be known by its place.
            pub fn each(&mut self) -> impl Iterator<Item = &mut dyn Module> {
                [$(&mut self.$name as &mut dyn Module,)*].into_iter()
            }
        }
    };
}

modules! {
    access: Access,
    alias: Aliases,
    autoindex: Autoindex,
    dir: Dir,
    env: Env,
    error_document: ErrorDocuments,
    expires: Expires,
    filters: Filters,
    handler: Handlers,
    headers: HeaderEdits,
    mime: Mime,
    negotiation: Negotiation,
    options: Options,
    proxy: Proxy,
    redirect: Redirects,
    rewrite: Rewrite,
    walk: Walk,
}
