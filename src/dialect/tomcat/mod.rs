//! Tomcat's rewrite valve (`rewrite.config`) and default servlet, as of Tomcat 10.1.60.
//!
//! The valve runs inside one web application, and sees what Tomcat has already worked out: the path below the context
//! path, the servlet for it, and a folder's welcome file. `application` works those out from web.xml, `valve` runs the
//! rules, and `default_servlet` serves what they leave. `driver` calls the three in that order.

mod application;
mod context_xml;
mod cookie;
mod default_servlet;
mod driver;
mod flags;
mod maps;
mod media_types;
mod read;
mod session;
mod url;
mod valve;
mod variables;
mod web_xml;

use self::application::Application;
pub use self::application::ContextPath;
pub use self::read::load;
use self::valve::Valve;
use crate::engine::Deployment;

pub struct Tomcat {
    application: Application,
    valve: Valve,
    deployment: Deployment,
}
