//! Settings, from flags or from a file, and loading what they name.

mod build;
mod file;
mod flags;
mod origins;
mod recipe;
mod rules;
mod server;
mod settings;
mod values;

pub use self::build::Built;
pub use self::flags::{ServeOptions, SiteSource};
pub use self::recipe::Recipe;
pub use self::rules::{Loaded, RuleOptions};
pub use self::server::ServerOptions;
pub use self::settings::{ListenerSettings, Settings};
pub use self::values::ListenAddress;
