//! PHP-FPM on a socket of its own, and other programs that the tests borrow.

use std::io::Read;
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, SystemTime};

use rustix::process::{Pid, Signal, kill_process};

use crate::support::{Folder, Proxy, eventually};

pub const PLAIN: &str = "--upstream files --document-root www";
pub const APACHE: &str = "--upstream files --rules www --dialect apache";
pub const WITH_PHP: &str = "--upstream files --document-root www --fastcgi unix:php.sock";

/// The first program whose name starts like this. Where there is none the test is skipped, but not in CI.
fn installed(start: &str) -> Option<PathBuf> {
    let entries = ["/usr/sbin", "/usr/bin"].into_iter().flat_map(std::fs::read_dir).flatten().flatten();
    let found = entries.filter(|it| it.file_name().to_string_lossy().starts_with(start)).map(|it| it.path()).min();
    if found.is_none() {
        assert!(std::env::var_os("CI").is_none(), "{start} must be installed in CI");
        eprintln!("skipped: {start} is not installed");
    }
    found
}

pub struct Php(Child);

impl Php {
    /// It listens on `php.sock`.
    pub fn start(folder: &Folder, processes: usize) -> Option<Self> {
        let program = installed("php-fpm")?;
        let socket = folder.path("php.sock");
        let settings = format!(
            "[global]\nerror_log = {}\n[www]\nlisten = {}\npm = static\npm.max_children = {processes}\n",
            folder.path("php.log").display(),
            socket.display()
        );
        folder.write("php.conf", &settings);
        let mut command = Command::new(program);
        command.args(["--nodaemonize", "--allow-to-run-as-root", "-n", "-d", "enable_post_data_reading=0", "-y"]);
        let php = Self(command.arg(folder.path("php.conf")).stderr(Stdio::null()).spawn().unwrap());
        eventually("PHP-FPM listens", || UnixStream::connect(&socket).is_ok());
        Some(php)
    }
}

impl Drop for Php {
    fn drop(&mut self) {
        _ = kill_process(Pid::from_child(&self.0), Signal::TERM);
        _ = self.0.wait();
    }
}

/// A client for what the tests' own does not speak.
pub struct Curl(PathBuf);

impl Curl {
    pub fn find() -> Option<Self> {
        installed("curl").map(Self)
    }

    /// The response's body over each protocol. `proxy` was started by `serve_with_tls`.
    pub fn bodies(&self, proxy: &Proxy, target: &str, arguments: &[&str]) -> [Vec<u8>; 4] {
        let [plain, tls] =
            [("http", 0), ("https", 1)].map(|(scheme, place)| format!("{scheme}://{}", proxy.addresses[place]));
        [(&plain, "--http1.1"), (&plain, "--http2-prior-knowledge"), (&tls, "--http1.1"), (&tls, "--http2")].map(
            |(origin, version)| {
                let mut command = Command::new(&self.0);
                command.args(["-sSfk", "--noproxy", "*", "--max-time", "30", version]).args(arguments);
                let output = command.arg(format!("{origin}{target}")).output().unwrap();
                assert!(output.status.success(), "{origin} {version}: {}", String::from_utf8_lossy(&output.stderr));
                output.stdout
            },
        )
    }
}

pub fn serve_with_tls(folder: &Folder, arguments: &str) -> Proxy {
    let issued = rcgen::generate_simple_self_signed(["localhost".into()]).unwrap();
    folder.write("cert.pem", &issued.cert.pem());
    folder.write("key.pem", &issued.signing_key.serialize_pem());
    folder.serve(&format!("{arguments} --listen-tls 127.0.0.1:0 --cert cert.pem --key key.pem"))
}

pub const DATE: &str = "Fri, 01 Mar 2024 12:00:00 GMT";

/// Writes a file that was last modified at `DATE`.
pub fn write_dated(folder: &Folder, name: &str, bytes: &[u8]) {
    folder.write(name, "");
    std::fs::write(folder.path(name), bytes).unwrap();
    let date = SystemTime::UNIX_EPOCH + Duration::from_secs(1_709_294_400);
    std::fs::File::open(folder.path(name)).unwrap().set_modified(date).unwrap();
}

pub fn gunzip(bytes: &[u8]) -> Vec<u8> {
    let mut plain = Vec::new();
    flate2::read::GzDecoder::new(bytes).read_to_end(&mut plain).unwrap();
    plain
}
