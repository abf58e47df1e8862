//! Reloading, draining and taking over.

use std::net::{TcpListener, TcpStream};
use std::os::fd::OwnedFd;
use std::os::unix::fs::symlink;
use std::os::unix::net::UnixDatagram;

use rustix::process::Signal;

use crate::support::{Client, DRIVERS, Folder, Origin, PATIENCE, Proxy, eventually, pattern, under_load};

fn version(number: usize) -> String {
    format!("RewriteRule /(.*) /v{number}/$1")
}

fn served(proxy: &Proxy) -> String {
    proxy.client().get("/").echoed().second_word().into()
}

#[test]
fn fifty_reloads_under_load_fail_no_request() {
    for driver in DRIVERS {
        let (folder, origin) = (Folder::with(&[("rewrite.config", &version(0))]), Origin::start("a"));
        let proxy = folder.serve_exactly(&format!(
            "--listen 127.0.0.1:0 --workers 2 --driver {driver} --rules rewrite.config --upstream {}",
            origin.url
        ));
        let client = || {
            let mut client = proxy.client();
            move |number| {
                assert!(client.get(&format!("/{number}")).echoed().second_word().ends_with(&format!("/{number}")))
            }
        };
        under_load(client, |wait_for_more| {
            for number in 1..=50 {
                folder.write("rewrite.config", &version(number));
                proxy.signal(Signal::HUP);
                proxy.await_log("reloaded", number);
                assert_eq!(served(&proxy), format!("/v{number}/"));
                wait_for_more(10);
            }
        });
    }
}

#[test]
fn a_bad_file_leaves_the_old_rules_serving_and_says_why() {
    let folder = Folder::with(&[("rewrite.config", &version(1))]);
    let proxy = folder.serve("--rules rewrite.config --upstream echo --admin 127.0.0.1:0");
    folder.write("rewrite.config", "RewriteRule /( /x");
    proxy.signal(Signal::HUP);
    proxy.await_log("reload failed", 1);
    assert!(proxy.log().contains("rewrite.config:1:13"));
    assert_eq!((served(&proxy), proxy.metric("reloads_total{result=\"failure\"}")), ("/v1/".into(), 1.0));
}

#[test]
fn watching_sees_a_rename_a_map_file_and_a_swapped_link() {
    let rules = "RewriteMap m txt:map.txt\nRewriteRule / /${m:key}";
    let folder =
        Folder::with(&[("one/rewrite.config", &version(1)), ("two/rewrite.config", rules), ("map.txt", "key first")]);
    // As Kubernetes lays out a ConfigMap.
    symlink("one", folder.path("..data")).unwrap();
    symlink("..data/rewrite.config", folder.path("rewrite.config")).unwrap();
    let proxy = folder.serve("--rules rewrite.config --upstream echo --watch");
    folder.write("one/rewrite.config", &version(2));
    eventually("the renamed file serves", || served(&proxy) == "/v2/");
    symlink("two", folder.path("..next")).unwrap();
    std::fs::rename(folder.path("..next"), folder.path("..data")).unwrap();
    eventually("the linked file serves", || served(&proxy) == "/first");
    folder.write("map.txt", "key second");
    eventually("the new map serves", || served(&proxy) == "/second");
}

#[test]
fn sigterm_in_mid_download_leaves_the_body_whole() {
    const LENGTH: usize = 40_000_000;
    for driver in DRIVERS {
        let origin = Origin::start("a");
        let mut proxy =
            Folder::with(&[]).serve(&format!("--driver {driver} --upstream {} --admin 127.0.0.1:0", origin.url));
        let (mut idle, mut client) = (proxy.client(), proxy.client());
        idle.get("/");
        let head = client.send(format!("GET /bytes/{LENGTH} HTTP/1.1\r\nHost: a\r\n\r\n")).read_head().unwrap();
        proxy.signal(Signal::TERM);
        assert!(idle.is_closed() && TcpStream::connect(proxy.addresses[0]).is_err());
        assert_eq!(proxy.admin().get("/healthz").status(), 503);
        assert!(client.read_body(head).unwrap().body == pattern(LENGTH));
        proxy.await_success();
    }
}

#[test]
fn a_drain_ends_at_its_deadline() {
    let origin = Origin::start("a");
    let mut proxy = Folder::with(&[]).serve(&format!("--upstream {} --drain-timeout 200ms", origin.url));
    let mut client = proxy.client();
    client.get("/");
    client.send("GET /silence HTTP/1.1\r\nHost: a\r\n\r\n");
    proxy.signal(Signal::TERM);
    proxy.await_success();
    proxy.await_log("1 connection left open", 1);
}

#[test]
fn a_new_process_takes_over_an_activated_socket_with_no_refused_connection() {
    let folder = Folder::with(&[]);
    let (listener, notices) =
        (TcpListener::bind("127.0.0.1:0").unwrap(), UnixDatagram::bind(folder.path("notify")).unwrap());
    notices.set_read_timeout(Some(PATIENCE)).unwrap();
    let expect_notice = |expected: &str| {
        let mut notice = [0; 64];
        let length = notices.recv(&mut notice).unwrap();
        assert_eq!(String::from_utf8_lossy(&notice[..length]).trim(), expected);
    };
    let activate = || {
        let mut command =
            folder.command("exec 3<&0; export LISTEN_FDS=1 LISTEN_PID=$$;", "serve --upstream echo --workers 2");
        command.stdin(OwnedFd::from(listener.try_clone().unwrap())).env("NOTIFY_SOCKET", folder.path("notify"));
        let proxy = Proxy::start(command);
        expect_notice("READY=1");
        proxy
    };
    let (address, mut old, mut new) = (listener.local_addr().unwrap(), activate(), None);
    let client = || |_| assert_eq!(Client::connect(address).ask("GET /", &["Connection: close"]).status(), 200);
    under_load(client, |_| {
        new = Some(activate());
        old.signal(Signal::TERM);
        expect_notice("STOPPING=1");
        old.await_success();
    });
}
