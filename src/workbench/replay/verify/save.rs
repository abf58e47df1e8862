//! Writes the answers on which rerail and the old server agree as a test file.

use std::fs::Permissions;
use std::io::{BufRead, BufReader, ErrorKind, Read, Write};
use std::net::IpAddr;
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use serde::Serialize;
use tempfile::NamedTempFile;

use crate::http::{Request, Role};
use crate::workbench::cases::path_below_root;
use crate::workbench::explain::LOOPBACK;
use crate::workbench::replay::player::{Kind, Player};

/// Only a file that starts with this is overwritten.
const FIRST_LINE: &str = "# Written by `rerail replay --verify --save`: the old server gave these answers too.\n";

#[derive(Default, Serialize)]
pub struct SavedCase {
    request: String,
    headers: Vec<String>,
    https: Option<bool>,
    client: Option<IpAddr>,
    status: Option<u16>,
    location: Option<String>,
    file: Option<String>,
    abort: Option<bool>,
}

impl SavedCase {
    /// For the request just played. `None` if it holds bytes that TOML cannot.
    pub(super) fn new(request: &Request, player: &Player) -> Option<Self> {
        let text = |parts: &[&[u8]]| String::from_utf8(parts.concat()).ok();
        let fields = request.headers.iter().filter(|field| matches!(field.role, Role::Host | Role::Other));
        let mut case = Self {
            request: text(&[request.method(), b" ", request.target_as_sent()])?,
            headers: fields.map(|field| text(&[field.name, b": ", field.value])).collect::<Option<_>>()?,
            https: request.arrival.https.then_some(true),
            client: Some(request.arrival.client).filter(|&client| client != LOOPBACK),
            status: Some(player.status),
            ..Self::default()
        };
        let decision = player.decision();
        match player.kind {
            Kind::File(_) => case.file = Some(text(&[path_below_root(&decision.file)])?),
            Kind::Redirected(_) => case.location = Some(text(&[decision.response.location()?])?),
            Kind::Aborted => {
                case.status = None;
                case.abort = Some(true);
            }
            _ => {}
        }
        Some(case)
    }
}

#[derive(Serialize)]
struct Document<'a> {
    version: u32,
    args: &'a [String],
    case: &'a [SavedCase],
}

/// It is made before the first request is sent, so that a long run does not end in a folder that cannot be written.
pub struct TestFile {
    path: PathBuf,
    unfinished: NamedTempFile,
}

impl TestFile {
    pub fn create(path: &Path) -> Result<Self, String> {
        let unwritable = |error| format!("cannot write {}: {error}", path.display());
        let mut first_line = String::new();
        let existing = std::fs::File::open(path)
            .and_then(|file| BufReader::new(file.take(FIRST_LINE.len() as u64)).read_line(&mut first_line));
        match existing {
            Ok(0) => {}
            Ok(_) if first_line == FIRST_LINE => {}
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            _ => return Err(format!("{} exists, and --save did not write it; choose another name", path.display())),
        }
        if path.exists() && !path.is_file() {
            return Err(format!("cannot write {}: it is not a regular file", path.display()));
        }
        let path = std::path::absolute(path).map_err(unwritable)?;
        let mut builder = tempfile::Builder::new();
        let unfinished = builder.permissions(Permissions::from_mode(0o666)).tempfile_in(path.parent().unwrap_or(&path));
        Ok(Self { unfinished: unfinished.map_err(unwritable)?, path })
    }

    /// The paths in a test file start from here.
    pub fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(&self.path)
    }

    /// `arguments` name the rules.
    pub fn finish(mut self, arguments: &[String], cases: &[SavedCase]) -> Result<(), String> {
        let unwritable = |error: &dyn std::fmt::Display| format!("cannot write {}: {error}", self.path.display());
        let document = Document { version: 1, args: arguments, case: cases };
        let text = toml::to_string(&document).map_err(|error| unwritable(&error))?;
        self.unfinished.write_all([FIRST_LINE, &text].concat().as_bytes()).map_err(|error| unwritable(&error))?;
        self.unfinished.persist(&self.path).map(drop).map_err(|error| unwritable(&error))
    }
}
