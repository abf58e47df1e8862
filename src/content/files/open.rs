//! Opening a site's file safely. Everything here may block.
//!
//! A test followed by an open could be raced by whoever can write to the site. So each check is made on what was
//! actually opened. The file is always opened by a path with no link in it, which the kernel enforces, and so its real
//! name is known. If the requested path has links, they are first followed one at a time, as their policies allow, and
//! both ways must arrive at the same file.

use std::collections::HashSet;
use std::ffi::OsStr;
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use rustix::fs::{CWD, FileType, Mode, OFlags, ResolveFlags, fstat, openat, openat2, readlinkat};
use rustix::io::Errno;

use crate::content::Error;
use crate::engine::files::is_confined;
use crate::engine::{Links, SiteFile};

const LOOK: OFlags = OFlags::PATH.union(OFlags::CLOEXEC);
/// Should a pipe or a terminal take the file's place at the last moment, opening it must do no harm.
const READ: OFlags = OFlags::RDONLY.union(OFlags::CLOEXEC).union(OFlags::NONBLOCK).union(OFlags::NOCTTY);

const NOT_REGULAR: Error = Error::new(403, "the path names a folder, a device or a pipe, and not a file");
const FORBIDDEN_LINK: Error = Error::new(403, "the path has a symbolic link that may not be followed");

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Purpose {
    Send,
    /// The FastCGI server reads it, perhaps with rights that rerail lacks.
    Run,
}

/// The rule, password, key and settings files that were loaded, by their real paths.
#[derive(Debug, Default)]
pub struct PrivateFiles(HashSet<PathBuf>);

impl PrivateFiles {
    pub fn new(paths: &[PathBuf]) -> Self {
        Self(paths.iter().filter_map(|path| path.canonicalize().or_else(|_| std::path::absolute(path)).ok()).collect())
    }
}

pub(super) fn open(file: &SiteFile, purpose: Purpose, private: &PrivateFiles) -> Result<OwnedFd, Error> {
    if !is_confined(file.path()) {
        return Err(Error::new(403, "the path leads out of its root"));
    }
    let path = as_path(file.path());
    // This is not the guard. It spares devices and pipes from being opened at all.
    require_regular(&rustix::fs::stat(path).map_err(explain)?)?;
    check_name(path, purpose, private)?;
    let flags = if purpose == Purpose::Send { READ } else { LOOK };
    let opened = match open_without_links(path, flags) {
        Err(Errno::LOOP) => open_through_links(file, flags, |real| check_name(real, purpose, private))?,
        opened => opened.map_err(explain)?,
    };
    require_regular(&fstat(&opened).map_err(explain)?)?;
    Ok(opened)
}

/// Says whether a file would be served, and reads none of it.
pub fn try_open(file: &SiteFile, purpose: Purpose, private: &PrivateFiles) -> Result<(), Error> {
    open(file, purpose, private).map(drop)
}

/// Finds the file without waiting for a disk, or gives up. Where any link is restricted, none is followed.
pub(super) fn find_in_memory(file: &SiteFile) -> Option<OwnedFd> {
    let links = if file.restricts_links() { ResolveFlags::NO_SYMLINKS } else { ResolveFlags::empty() };
    openat2(CWD, file.path(), LOOK, Mode::empty(), ResolveFlags::CACHED | links).ok()
}

fn as_path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

fn require_regular(status: &rustix::fs::Stat) -> Result<(), Error> {
    if FileType::from_raw_mode(status.st_mode).is_file() { Ok(()) } else { Err(NOT_REGULAR) }
}

/// The dialects keep these files private too. This holds where their rules were told otherwise, or a link renames one.
fn check_name(path: &Path, purpose: Purpose, private: &PrivateFiles) -> Result<(), Error> {
    let name = path.file_name().unwrap_or_default().as_bytes().to_ascii_lowercase();
    if name.starts_with(b".ht") || name == b"web.config" || private.0.contains(path) {
        return Err(Error::new(403, "rule, password and key files are never served"));
    }
    let mut extensions = name.rsplit(|&byte| byte == b'.');
    let is_php = matches!(extensions.next(), Some(b"php" | b"phtml" | b"pht" | [b'p', b'h', b'p', b'0'..=b'9']));
    if purpose == Purpose::Send && is_php && extensions.next().is_some() {
        return Err(Error::new(403, "a script's source is never served"));
    }
    Ok(())
}

/// Fails with `ELOOP` if any name on the path is a link.
fn open_without_links(path: &Path, flags: OFlags) -> Result<OwnedFd, Errno> {
    match openat2(CWD, path, flags, Mode::empty(), ResolveFlags::NO_SYMLINKS) {
        // Before Linux 5.6, or under a seccomp filter of that age.
        Err(Errno::NOSYS | Errno::PERM) => open_name_by_name(path, flags),
        opened => opened,
    }
}

fn open_name_by_name(path: &Path, flags: OFlags) -> Result<OwnedFd, Errno> {
    let mut folder = rustix::fs::open("/", LOOK, Mode::empty())?;
    let mut names = names(path.as_os_str().as_bytes()).peekable();
    while let Some((_, name)) = names.next() {
        let flags = if names.peek().is_some() { LOOK } else { flags };
        folder = openat(&folder, name, flags | OFlags::NOFOLLOW, Mode::empty())?;
        if FileType::from_raw_mode(fstat(&folder)?.st_mode).is_symlink() {
            return Err(Errno::LOOP);
        }
    }
    Ok(folder)
}

fn open_through_links(
    file: &SiteFile,
    flags: OFlags,
    check_name: impl Fn(&Path) -> Result<(), Error>,
) -> Result<OwnedFd, Error> {
    const SWAPPED: Error = Error::new(403, "a symbolic link on the path changed while it was followed");
    let mut reached = rustix::fs::open("/", LOOK, Mode::empty()).map_err(explain)?;
    let mut must_stay_inside = false;
    for (offset, name) in names(file.path()) {
        must_stay_inside |= file.links_at(offset) == Links::WithinRoot;
        reached = step(&reached, name, file.links_at(offset))?;
    }
    let resolve = |path| as_path(path).canonicalize().map_err(|_| SWAPPED);
    let real = resolve(file.path())?;
    if must_stay_inside && !file.root().is_empty() && !real.starts_with(resolve(file.root())?) {
        return Err(FORBIDDEN_LINK);
    }
    check_name(&real)?;
    let opened = open_without_links(&real, flags).map_err(explain)?;
    let identity = |file: &OwnedFd| fstat(file).map(|status| (status.st_dev, status.st_ino)).map_err(explain);
    if identity(&opened)? == identity(&reached)? { Ok(opened) } else { Err(SWAPPED) }
}

/// Goes from a folder to one name in it, and through that if it is a link.
fn step(folder: impl AsFd, name: &[u8], links: Links) -> Result<OwnedFd, Error> {
    let found = openat(&folder, name, LOOK | OFlags::NOFOLLOW, Mode::empty()).map_err(explain)?;
    let own = fstat(&found).map_err(explain)?;
    if !FileType::from_raw_mode(own.st_mode).is_symlink() {
        return Ok(found);
    }
    if links == Links::Refused {
        return Err(FORBIDDEN_LINK);
    }
    // The text is read from the very link whose owner is known.
    let text = readlinkat(&found, "", Vec::new()).map_err(explain)?;
    let target = openat(&folder, text, LOOK, Mode::empty()).map_err(explain)?;
    if links == Links::SameOwner && fstat(&target).map_err(explain)?.st_uid != own.st_uid {
        return Err(FORBIDDEN_LINK);
    }
    Ok(target)
}

/// Each name on a path, with its offset.
fn names(path: &[u8]) -> impl Iterator<Item = (usize, &[u8])> {
    let names = path.split(|&byte| byte == b'/').filter(|name| !name.is_empty());
    names.map(|name| (name.as_ptr().addr() - path.as_ptr().addr(), name))
}

fn explain(errno: Errno) -> Error {
    match errno {
        Errno::NOENT | Errno::NOTDIR | Errno::NAMETOOLONG => Error::new(404, "the file does not exist"),
        Errno::LOOP => FORBIDDEN_LINK,
        Errno::ACCESS | Errno::PERM | Errno::NXIO => Error::from_io(403, "the file may not be read")(errno),
        Errno::MFILE | Errno::NFILE | Errno::NOMEM => Error::from_io(503, "the file cannot be opened now")(errno),
        _ => Error::from_io(500, "the file cannot be opened")(errno),
    }
}

#[cfg(test)]
mod tests {
    use std::fs;
    use std::os::unix::fs::symlink;

    use super::*;

    fn tree() -> (tempfile::TempDir, PathBuf) {
        let folder = tempfile::tempdir().unwrap();
        let root = folder.path().canonicalize().unwrap().join("root");
        fs::create_dir_all(root.join("docs")).unwrap();
        for name in ["../secret", "docs/a.txt", "index.php", ".htpasswd", "rules.csv", "php"] {
            fs::write(root.join(name), name).unwrap();
        }
        for (link, target) in
            [("in", "docs"), ("out", ".."), ("source.txt", "index.php"), ("users", ".htpasswd"), ("list", "rules.csv")]
        {
            symlink(target, root.join(link)).unwrap();
        }
        rustix::fs::mknodat(CWD, root.join("pipe"), FileType::Fifo, Mode::RUSR, 0).unwrap();
        (folder, root)
    }

    fn status(root: &Path, path: &str, links: Links) -> u16 {
        let private = PrivateFiles::new(&[root.join("rules.csv")]);
        let root = root.to_str().unwrap();
        let mut file = SiteFile::default();
        file.set(format!("{root}{path}").as_bytes(), root.len()).set_links_from(root.len(), links);
        open(&file, Purpose::Send, &private).map_or_else(|error| error.status, |_| 200)
    }

    #[test]
    fn each_policy_follows_its_own_links() {
        let (_folder, root) = tree();
        let statuses = |links| ["/docs/a.txt", "/in/a.txt", "/out/secret"].map(|path| status(&root, path, links));
        assert_eq!(statuses(Links::Followed), [200, 200, 200]);
        assert_eq!(statuses(Links::SameOwner), [200, 200, 200]);
        assert_eq!(statuses(Links::WithinRoot), [200, 200, 403]);
        assert_eq!(statuses(Links::Refused), [200, 403, 403]);
    }

    #[test]
    fn private_files_are_refused_under_any_name() {
        let (_folder, root) = tree();
        for path in ["/index.php", "/source.txt", "/users", "//./rules.csv", "/list", "/pipe", "/docs", "/../secret"] {
            assert_eq!(status(&root, path, Links::Followed), 403, "{path}");
        }
        assert_eq!(["/php", "/none", "/docs/a.txt/"].map(|path| status(&root, path, Links::Followed)), [200, 404, 404]);
    }

    #[test]
    fn an_old_kernel_refuses_links_too() {
        let (_folder, root) = tree();
        let opened = |path, flags| open_name_by_name(&root.join(path), flags).map(drop);
        assert_eq!(opened("docs/a.txt", READ), Ok(()));
        assert_eq!([opened("in/a.txt", READ), opened("users", READ), opened("users", LOOK)], [Err(Errno::LOOP); 3]);
    }
}
