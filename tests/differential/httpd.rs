//! A real Apache on loopback, and the upstream that its proxy rules reach.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command};
use std::time::{Duration, Instant};

use rerail::internals::Given;

const BINARY: &str = "/usr/sbin/apache2";
const MODULE_FOLDER: &str = "/usr/lib/apache2/modules";
const MODULES: &str = "mpm_prefork authz_core authz_host access_compat alias dir env headers setenvif proxy rewrite";
const PATIENCE: Duration = Duration::from_secs(30);

/// Where it is not, a test is skipped, but not in CI.
pub fn is_installed() -> bool {
    let is_installed = Path::new(BINARY).exists() && Path::new(MODULE_FOLDER).join("mod_lua.so").exists();
    if !is_installed {
        assert!(std::env::var_os("CI").is_none(), "apache2 must be installed in CI");
        // Written past the harness, which would hide it.
        std::io::stderr().write_all(b"SKIPPED: the differential test needs Debian's apache2\n").unwrap();
    }
    is_installed
}

pub struct Httpd {
    process: Child,
    pub address: SocketAddr,
}

impl Httpd {
    /// Serves the `sites.conf` in `folder`, after `settings`, and with `modules` beside the usual ones.
    pub fn start(folder: &Path, modules: &str, settings: &str) -> Self {
        // Started by root, Apache runs as nobody.
        std::fs::set_permissions(folder, std::fs::Permissions::from_mode(0o755)).unwrap();
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let names = MODULES.split(' ').chain(modules.split(' '));
        let loads: String =
            names.map(|name| format!("LoadModule {name}_module {MODULE_FOLDER}/mod_{name}.so\n")).collect();
        let config = format!(
            "{loads}ServerRoot {0}\nDefaultRuntimeDir {0}\nPidFile pid\nErrorLog errors\nServerName localhost\n\
             Listen {address}\nUser #65534\nGroup #65534\n{settings}\nInclude sites.conf\n",
            folder.display()
        );
        std::fs::write(folder.join("httpd.conf"), config).unwrap();
        let mut command = Command::new(BINARY);
        command.args(["-X", "-f"]).arg(folder.join("httpd.conf")).env_clear().process_group(0);
        command.stderr(std::fs::File::create(folder.join("errors")).unwrap());
        let mut httpd = Self { process: command.spawn().unwrap(), address };
        let start = Instant::now();
        while TcpStream::connect(address).is_err() {
            let is_starting = httpd.process.try_wait().unwrap().is_none() && start.elapsed() < PATIENCE;
            assert!(is_starting, "Apache did not start: {:?}", std::fs::read_to_string(folder.join("errors")));
            std::thread::sleep(Duration::from_millis(5));
        }
        httpd
    }
}

/// A server's whole response. It is asked for in HTTP/1.0, so that its body is never chunked.
pub fn ask(server: SocketAddr, given: &Given) -> Vec<u8> {
    let mut stream = TcpStream::connect(server).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream
        .write_all(format!("{} HTTP/1.0\r\n{}\r\n\r\n", given.request, given.headers.join("\r\n")).as_bytes())
        .unwrap();
    let mut response = Vec::new();
    stream.read_to_end(&mut response).unwrap();
    response
}

impl Drop for Httpd {
    fn drop(&mut self) {
        _ = self.process.kill();
        _ = self.process.wait();
    }
}

/// Starts a server that answers with the method, the target and the `X-In` that it got.
pub fn start_echo() -> SocketAddr {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = listener.local_addr().unwrap();
    std::thread::spawn(move || {
        for mut stream in listener.incoming().flatten() {
            let lines = BufReader::new(&stream).split(b'\n').map_while(Result::ok).take_while(|line| line.len() > 1);
            let head: Vec<String> = lines.map(|line| String::from_utf8_lossy(line.trim_ascii_end()).into()).collect();
            let Some((request, _)) = head.first().and_then(|line| line.rsplit_once(' ')) else { continue };
            let header = head.iter().find_map(|line| line.strip_prefix("X-In: ")).unwrap_or_default();
            let reply = format!("HTTP/1.0 200 OK\r\nContent-Type: text/plain\r\n\r\nproxied {request} {header}");
            _ = stream.write_all(reply.as_bytes());
        }
    });
    address
}
