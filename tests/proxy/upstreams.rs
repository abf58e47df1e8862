//! Upstreams as they are found, and a proxy that is short of descriptors for them.

use std::os::unix::net::{UnixListener, UnixStream};
use std::sync::atomic::Ordering::Relaxed;

use rustix::process::{Pid, Resource, Rlimit, prlimit};

use crate::support::{Client, DRIVERS, Folder, Origin, Proxy, eventually};

#[test]
fn a_connection_is_given_up_before_the_upstreams_keep_alive_timeout() {
    let origin = Origin::start("a");
    let proxy = Folder::with(&[]).serve(&format!("--upstream {}", origin.url));
    let mut client = proxy.client();
    for (timeout, connections) in [(600, 1), (600, 1), (0, 1), (1, 2)] {
        assert_eq!(client.get(&format!("/keep-alive/{timeout}")).status(), 200);
        assert_eq!(origin.state.connections.load(Relaxed), connections);
    }
    eventually("the proxy closes first", || origin.state.closed.load(Relaxed) == 2);
}

#[test]
fn a_unix_socket_with_a_full_queue_is_waited_for() {
    let folder = Folder::with(&[]);
    let listener = UnixListener::bind(folder.path("busy.sock")).unwrap();
    rustix::net::listen(&listener, 0).unwrap();
    let _queued = UnixStream::connect(folder.path("busy.sock")).unwrap();
    let proxy = folder.serve("--upstream unix:busy.sock --admin 127.0.0.1:0");
    let mut client = proxy.client();
    client.send("GET / HTTP/1.1\r\nHost: a\r\n\r\n");
    eventually("the proxy has tried", || proxy.metric("upstream_tries_total{connection=\"new\"}") == 1.0);
    assert_eq!(proxy.metric("requests_total{status=\"502\"}"), 0.0);
    listener.accept().unwrap();
    let mut upstream = Client::over(listener.accept().unwrap().0);
    upstream.read_head().unwrap();
    upstream.send("HTTP/1.1 204 No Content\r\n\r\n");
    assert_eq!(client.read().status(), 204);
}

#[test]
fn every_accepted_client_has_a_descriptor_for_its_upstream() {
    for driver in DRIVERS {
        let folder = Folder::with(&[]);
        let origin = Origin::start("a");
        let arguments = format!("serve --listen 127.0.0.1:0 --workers 1 --driver {driver} --upstream {}", origin.url);
        let proxy = Proxy::start(folder.command("ulimit -n 100;", &arguments));
        let mut crowd: Vec<Client> = (0..90).map(|_| proxy.client()).collect();
        for client in &mut crowd {
            client.send("GET /held HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n");
        }
        proxy.await_log("--max-connections is reached", 1);
        origin.state.is_released.store(true, Relaxed);
        crowd.into_iter().for_each(|mut client| assert_eq!(client.read().status(), 200));
        assert!(!proxy.log().contains("Too many open files"));
    }
}

#[test]
fn a_shortage_of_descriptors_ejects_no_member() {
    let (a, b) = (Origin::start("a"), Origin::start("b"));
    let pool = format!("members = ['{}', '{}']\nmax_failures = 1\neject_for = '1h'", a.url, b.url);
    let config = format!("[[listener]]\naddress = '127.0.0.1:0'\n[[site]]\npool = 'p'\n[pool.p]\n{pool}");
    let folder = Folder::with(&[("c.toml", &config)]);
    let proxy = folder.serve_exactly("--config c.toml --workers 1");
    let mut client = proxy.client();
    assert_eq!(client.get("/keep-alive/0").status(), 200);

    let pid = Pid::from_raw(proxy.id() as i32);
    let maximum = rustix::process::getrlimit(Resource::Nofile).maximum;
    let usual = prlimit(pid, Resource::Nofile, Rlimit { current: Some(3), maximum }).unwrap();
    client.send("GET /keep-alive/0 HTTP/1.1\r\nHost: a\r\n\r\n");
    proxy.await_log("Too many open files", 1);
    prlimit(pid, Resource::Nofile, usual).unwrap();
    assert_eq!(client.read().status(), 200);
    let turns: String = (0..4).map(|_| proxy.client().get("/").header("X-Origin").unwrap().to_owned()).collect();
    assert_eq!(turns, "abab");
}
