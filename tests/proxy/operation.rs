//! The process among its neighbours: the service manager, log collectors and Prometheus.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::sync::atomic::Ordering::Relaxed;

use rustix::process::{Pid, Signal, kill_process};

use crate::support::{Client, DRIVERS, Folder, Origin, PATIENCE, Proxy, eventually};

const HELD: &str = "GET /held HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n";

#[test]
fn a_drain_serves_the_clients_in_the_accept_queue() {
    for driver in DRIVERS {
        let origin = Origin::start("a");
        let flags = format!("--driver {driver} --upstream {} --max-connections 2", origin.url);
        let mut proxy = Folder::with(&[]).serve(&flags);
        let mut clients: Vec<Client> = (0..8).map(|_| proxy.client()).collect();
        clients.iter_mut().for_each(|client| _ = client.send(HELD));
        proxy.await_log("--max-connections is reached", 1);
        proxy.signal(Signal::TERM);
        eventually("all are taken in", || origin.state.connections.load(Relaxed) == 8);
        origin.state.is_released.store(true, Relaxed);
        clients.into_iter().for_each(|mut client| assert_eq!(client.read().status(), 200));
        proxy.await_success();
    }
}

#[test]
fn counters_keep_what_ended_workers_counted() {
    let origin = Origin::start("a");
    let flags = format!("--listen 127.0.0.1:0 --workers 4 --no-pin --admin 127.0.0.1:0 --upstream {}", origin.url);
    let proxy = Folder::with(&[]).serve_exactly(&flags);
    (0..40).for_each(|_| assert_eq!(proxy.client().get("/").status(), 200));
    let mut held = proxy.client();
    held.send(HELD);
    eventually("the last client is taken in", || proxy.metric("connections_total") == 41.0);
    proxy.signal(Signal::TERM);
    eventually("three workers have ended", || proxy.metric("workers") == 1.0);
    assert_eq!(proxy.metric("requests_total{status=\"200\"}"), 40.0);
}

#[test]
fn a_blocked_stderr_stops_neither_health_checks_nor_reloads_nor_the_exit() {
    let (a, b) = (Origin::start("a"), Origin::start("b"));
    let config = |members: &str| {
        let pool = format!("members = [{members}]\nhealth = {{ path = '/health', interval = '50ms' }}");
        format!("[[listener]]\naddress = '127.0.0.1:0'\n[[site]]\npool = 'p'\n[pool.p]\n{pool}")
    };
    let folder = Folder::with(&[("c.toml", &config(&format!("'{}', '{}'", a.url, b.url)))]);
    let (log, mut stderr) = std::io::pipe().unwrap();
    let mut command = folder.command("", "serve --config c.toml --workers 1");
    let mut child = KillOnDrop(command.stderr(stderr.try_clone().unwrap()).spawn().unwrap());
    let mut lines = BufReader::new(&log).lines().map(Result::unwrap);
    let address = lines.find_map(|line| line.split_once("listening on http://")?.1.parse().ok()).unwrap();
    stderr.write_all(&vec![b'\n'; rustix::pipe::fcntl_getpipe_size(&log).unwrap()]).unwrap();

    let turns = || (0..4).map(|_| Client::connect(address).get("/").header("X-Origin").unwrap().to_owned()).collect();
    a.state.is_ill.store(true, Relaxed);
    eventually("the member is left out", || String::eq(&turns(), "bbbb"));
    a.state.is_ill.store(false, Relaxed);
    eventually("the member is used again", || turns().contains('a'));
    folder.write("c.toml", &config(&format!("'{}'", a.url)));
    kill_process(Pid::from_child(&child.0), Signal::HUP).unwrap();
    eventually("the reload has taken effect", || turns() == "aaaa");
    kill_process(Pid::from_child(&child.0), Signal::TERM).unwrap();
    eventually("the proxy exits", || child.0.try_wait().unwrap().is_some_and(|status| status.success()));
}

struct KillOnDrop(std::process::Child);

impl Drop for KillOnDrop {
    fn drop(&mut self) {
        _ = self.0.kill();
        _ = self.0.wait();
    }
}

#[test]
fn the_notify_socket_may_be_abstract() {
    let name = format!("rerail-test-{}", std::process::id());
    let manager = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let folder = Folder::with(&[]);
    let mut command = folder.command("", "serve --listen 127.0.0.1:0 --workers 1 --upstream echo");
    command.env("NOTIFY_SOCKET", format!("@{name}"));
    let _proxy = Proxy::start(command);
    let mut notice = [0; 64];
    let length = manager.recv(&mut notice).unwrap();
    assert_eq!(&notice[..length], b"READY=1\n");
}

#[test]
fn a_port_that_is_about_to_be_freed_is_waited_for() {
    let dying = TcpListener::bind("127.0.0.1:0").unwrap();
    let address = dying.local_addr().unwrap();
    // If the proxy is slower than this to start, it finds the port free, and the test proves less.
    std::thread::spawn(move || {
        std::thread::sleep(std::time::Duration::from_millis(300));
        drop(dying);
    });
    let proxy = Folder::with(&[]).serve_exactly(&format!("--listen {address} --workers 1 --upstream echo"));
    assert_eq!(proxy.client().get("/").status(), 200);
}
