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
const MODULES: &str =
    "mpm_prefork authz_core authz_host access_compat alias env headers setenvif proxy proxy_http rewrite remoteip lua";
const PATIENCE: Duration = Duration::from_secs(30);

/// Stands in for the default upstream: it reports the file that Apache would have served.
const REPORTER: &str = r#"
function handle(r)
  if r.handler == "redirect-handler" or r.handler == "proxy-server" then return apache2.DECLINED end
  r.content_type = r.content_type or "text/plain"
  local query = r.args and "?" .. r.args or ""
  r:puts("file\n", r.method, "\n", r.filename, r.path_info or "", "\n", query, "\n", r.headers_in["X-In"] or "")
  return apache2.OK
end
"#;

pub fn is_installed() -> bool {
    Path::new(BINARY).exists() && Path::new(MODULE_FOLDER).join("mod_lua.so").exists()
}

pub struct Httpd {
    process: Child,
    address: SocketAddr,
}

impl Httpd {
    /// Serves the `sites.conf` in `folder`.
    pub fn start(folder: &Path) -> Self {
        // Started by root, Apache runs as nobody.
        std::fs::set_permissions(folder, std::fs::Permissions::from_mode(0o755)).unwrap();
        let address = TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap();
        let modules =
            MODULES.split(' ').map(|name| format!("LoadModule {name}_module {MODULE_FOLDER}/mod_{name}.so\n"));
        let settings = format!(
            "ServerRoot {0}\nDefaultRuntimeDir {0}\nPidFile pid\nErrorLog errors\nServerName localhost\nListen {address}\n\
             User #65534\nGroup #65534\nRemoteIPHeader X-Forwarded-For\nRemoteIPInternalProxy 127.0.0.1\n\
             LuaMapHandler ^ {0}/reporter.lua\nInclude sites.conf\n",
            folder.display()
        );
        std::fs::write(folder.join("reporter.lua"), REPORTER).unwrap();
        std::fs::write(folder.join("httpd.conf"), modules.collect::<String>() + &settings).unwrap();
        let mut command = Command::new(BINARY);
        command
            .args(["-X", "-f"])
            .arg(folder.join("httpd.conf"))
            .env_clear()
            .process_group(0)
            .stderr(std::fs::File::create(folder.join("errors")).unwrap());
        let (mut httpd, start) = (Self { process: command.spawn().unwrap(), address }, Instant::now());
        while TcpStream::connect(address).is_err() {
            let is_starting = httpd.process.try_wait().unwrap().is_none() && start.elapsed() < PATIENCE;
            assert!(is_starting, "Apache did not start: {:?}", std::fs::read_to_string(folder.join("errors")));
            std::thread::sleep(Duration::from_millis(5));
        }
        httpd
    }

    /// The whole response. It is asked for in HTTP/1.0, so that its body is never chunked.
    pub fn ask(&self, given: &Given) -> Vec<u8> {
        let (mut stream, mut response) = (TcpStream::connect(self.address).unwrap(), Vec::new());
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream
            .write_all(format!("{} HTTP/1.0\r\n{}\r\n\r\n", given.request, given.headers.join("\r\n")).as_bytes())
            .unwrap();
        stream.read_to_end(&mut response).unwrap();
        response
    }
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
