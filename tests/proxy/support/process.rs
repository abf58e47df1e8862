//! Running the binary in a temporary folder.

use std::io::{BufRead, BufReader};
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::sync::{Arc, Mutex};

use rustix::process::{Pid, Signal, kill_process};

use super::{Client, eventually};

pub const BINARY: &str = env!("CARGO_BIN_EXE_rerail");

pub struct Folder(tempfile::TempDir);

impl Folder {
    pub fn with(files: &[(&str, &str)]) -> Self {
        let folder = Self(tempfile::tempdir().unwrap());
        files.iter().for_each(|(name, text)| folder.write(name, text));
        folder
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// By renaming, as editors do.
    pub fn write(&self, name: &str, text: &str) {
        std::fs::create_dir_all(self.path(name).parent().unwrap()).unwrap();
        std::fs::write(self.path("unsaved"), text).unwrap();
        std::fs::rename(self.path("unsaved"), self.path(name)).unwrap();
    }

    pub fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap_or_default()
    }

    /// `rerail ARGUMENTS`, after some shell commands.
    pub fn command(&self, before: &str, arguments: &str) -> Command {
        let mut command = Command::new("sh");
        command
            .arg("-c")
            .arg(format!("set -f; {before} exec \"$0\" {arguments}"))
            .arg(BINARY)
            .current_dir(self.0.path());
        command
    }

    /// The exit status, and all that was printed.
    pub fn run(&self, arguments: &str) -> (i32, String) {
        let output = self.command("", arguments).output().unwrap();
        (output.status.code().unwrap(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
    }

    /// With one worker, on a free port.
    pub fn serve(&self, arguments: &str) -> Proxy {
        Proxy::start(self.command("", &format!("serve --listen 127.0.0.1:0 --workers 1 {arguments}")))
    }

    pub fn serve_exactly(&self, arguments: &str) -> Proxy {
        Proxy::start(self.command("", &format!("serve {arguments}")))
    }
}

pub struct Proxy {
    child: Child,
    log: Arc<Mutex<String>>,
    pub addresses: Vec<SocketAddr>,
}

impl Proxy {
    pub fn start(mut command: Command) -> Self {
        let (mut child, log) = (command.stderr(Stdio::piped()).spawn().unwrap(), Arc::<Mutex<String>>::default());
        let (stderr, shared) = (BufReader::new(child.stderr.take().unwrap()), Arc::clone(&log));
        std::thread::spawn(move || {
            stderr.lines().map_while(Result::ok).for_each(|line| *shared.lock().unwrap() += &(line + "\n"))
        });
        let mut proxy = Self { child, log, addresses: Vec::new() };
        eventually("the proxy listens", || {
            proxy.log().contains("listening on") || proxy.child.try_wait().unwrap().is_some()
        });
        proxy.addresses = proxy.addresses_after("listening on ");
        proxy
    }

    fn addresses_after(&self, words: &str) -> Vec<SocketAddr> {
        let log = self.log();
        let urls = log.split_once(words).unwrap_or_else(|| panic!("{log}")).1.lines().next().unwrap();
        urls.split(' ').map(|url| url.split_once("://").unwrap().1.parse().unwrap()).collect()
    }

    pub fn client(&self) -> Client {
        Client::connect(self.addresses[0])
    }

    pub fn admin(&self) -> Client {
        Client::connect(self.addresses_after("admin on ")[0])
    }

    /// The value of a sample on `/metrics`, given its name and labels less the `rerail_`.
    pub fn metric(&self, sample: &str) -> f64 {
        let (page, start) = (self.admin().get("/metrics").text(), format!("rerail_{sample} "));
        page.lines().find_map(|line| line.strip_prefix(&start)).map_or(0.0, |value| value.parse().unwrap())
    }

    pub fn log(&self) -> String {
        self.log.lock().unwrap().clone()
    }

    #[track_caller]
    pub fn await_log(&self, text: &str, times: usize) {
        eventually(&format!("the log says {text:?}"), || self.log().matches(text).count() >= times);
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.child), signal).unwrap();
    }

    pub fn await_success(&mut self) {
        eventually("the proxy exits", || self.child.try_wait().unwrap().is_some());
        assert!(self.child.wait().unwrap().success());
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        _ = (self.child.kill(), self.child.wait());
        if std::thread::panicking() {
            eprintln!("the proxy's log:\n{}", self.log());
        } else {
            assert!(!self.log().contains("panicked"), "{}", self.log());
        }
    }
}
