//! Apache httpd's server files and `.htaccess` trees, as of httpd 2.4.72.
//!
//! The folder is laid out as Apache is: a small core, and modules that each own their directives, their settings for
//! every section, and their phase of a request. Each line below uses only the lines above it.
//!
//! | | |
//! | --- | --- |
//! | `syntax` | from text to directives, and what Apache settles while it reads |
//! | `url`, `matching`, `section`, `host` | paths, ways to match them, the places where directives stand, and servers |
//! | `record`, `reading` | what a module is given for a request, and for a directive |
//! | `language` | variables and expressions |
//! | `modules` | one file or folder for each of Apache's modules |
//! | `driver`, `load` | the order of the phases, and the reading of files |

mod driver;
mod host;
mod language;
mod load;
mod matching;
mod modules;
mod reading;
mod record;
mod section;
mod syntax;
mod url;

pub use self::load::load;
