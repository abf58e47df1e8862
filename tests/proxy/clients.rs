//! Clients that leave, read slowly, or send something while their response is still on its way.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use socket2::SockRef;

use crate::support::{Client, DRIVERS, Folder, Origin, eventually, pattern};

/// More than a narrow client takes unread, and less than the proxy's socket does.
const LENGTH: usize = 100_000;

fn get(target: &str, fields: &str) -> String {
    format!("GET {target} HTTP/1.1\r\nHost: a\r\n{fields}\r\n")
}

/// The client sends `late` once the proxy has begun to close, and only then reads its first response.
fn assert_late_bytes_spare_the_response(flags: &str, requests: &str, late: &str) {
    for driver in DRIVERS {
        let origin = Origin::start("a");
        let proxy = Folder::with(&[]).serve(&format!("--driver {driver} --upstream {} {flags}", origin.url));
        let mut client = Client::narrow(proxy.addresses[0]);
        client.send(requests);
        client.await_proxy_closing();
        client.send(late);
        assert!(client.read().body == pattern(LENGTH), "{driver}");
    }
}

#[test]
fn a_late_empty_line_does_not_cut_the_last_response() {
    assert_late_bytes_spare_the_response("", &get(&format!("/bytes/{LENGTH}"), "Connection: close\r\n"), "\r\n");
}

#[test]
fn a_cut_response_spares_the_one_before_it() {
    let requests = get(&format!("/bytes/{LENGTH}"), "") + &get("/cut", "");
    assert_late_bytes_spare_the_response("", &requests, &get("/third", ""));
}

#[test]
fn an_idle_close_spares_the_last_response() {
    let request = get(&format!("/bytes/{LENGTH}"), "");
    assert_late_bytes_spare_the_response("--idle-timeout 2s", &request, &get("/next", ""));
}

#[test]
fn after_a_long_download_the_socket_takes_a_usual_response_whole_again() {
    let origin = Origin::start("a");
    let proxy = Folder::with(&[]).serve(&format!("--upstream {}", origin.url));
    let mut client = Client::narrow(proxy.addresses[0]);
    assert!(client.send(get("/bytes/1000000", "")).read().body == pattern(1_000_000));
    client.send(get(&format!("/bytes/{LENGTH}"), "Connection: close\r\n"));
    client.await_proxy_closing();
    assert!(client.read().body == pattern(LENGTH));
}

#[test]
fn short_connections_all_give_their_places_up() {
    for driver in DRIVERS {
        let proxy = Folder::with(&[]).serve(&format!("--driver {driver} --upstream echo --admin 127.0.0.1:0"));
        for _ in 0..200 {
            assert_eq!(proxy.client().send(get("/", "Connection: close\r\n")).read().status(), 200);
        }
        eventually("none is open", || proxy.metric("open_connections") == 0.0);
    }
}

#[test]
fn a_reset_ends_the_wait_for_a_silent_upstream_and_a_half_close_does_not() {
    for driver in DRIVERS {
        let origin = Origin::start("a");
        let flags = format!("--driver {driver} --upstream {} --admin 127.0.0.1:0", origin.url);
        let proxy = Folder::with(&[]).serve(&format!("{flags} --upstream-timeout 1h"));
        let mut client = proxy.client();
        client.send(get("/silence", "") + &get("/pipelined", ""));
        eventually("the upstream is asked", || origin.state.connections.load(Relaxed) == 1);
        SockRef::from(client.0.get_ref()).set_linger(Some(Duration::ZERO)).unwrap();
        drop(client);
        eventually("the upstream's connection is closed", || origin.state.closed.load(Relaxed) == 1);
        assert_eq!(proxy.metric("requests_total{status=\"499\"}"), 1.0);

        let proxy = Folder::with(&[]).serve(&format!("{flags} --upstream-timeout 700ms"));
        let mut client = proxy.client();
        client.send(get("/silence", "")).0.get_ref().shutdown(Shutdown::Write).unwrap();
        assert_eq!(client.read().status(), 504);
    }
}

#[test]
fn a_reader_too_slow_to_make_its_socket_writable_is_not_silent() {
    const WHOLE: usize = 8_000_000;
    let origin = Origin::start("a");
    let proxy = Folder::with(&[]).serve(&format!("--upstream {} --idle-timeout 2s", origin.url));
    let mut client = Client::narrow(proxy.addresses[0]);
    client.send(get(&format!("/bytes/{WHOLE}"), "")).read_head().unwrap();
    let mut body = Vec::new();
    // The pace is the input here: 40 KB a second, for longer than the timeout.
    for _ in 0..30 {
        body.extend(client.take(4000).unwrap());
        std::thread::sleep(Duration::from_millis(100));
    }
    body.extend(client.take(WHOLE - body.len()).unwrap());
    assert!(body == pattern(WHOLE));
}

#[test]
fn the_kernel_holds_little_for_a_client_that_reads_nothing() {
    for driver in DRIVERS {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let flags = format!("--driver {driver} --upstream http://{}", listener.local_addr().unwrap());
        let proxy = Folder::with(&[]).serve(&flags);
        let mut client = proxy.client();
        client.send(get("/", ""));
        let mut upstream: TcpStream = listener.accept().unwrap().0;
        assert!(upstream.read(&mut [0; 1024]).unwrap() > 0);
        upstream.write_all(b"HTTP/1.1 200 OK\r\nContent-Length: 99000000\r\n\r\n").unwrap();
        upstream.set_write_timeout(Some(Duration::from_millis(200))).unwrap();
        assert!(upstream.write_all(&vec![0; 99_000_000]).is_err());
        eventually("the proxy's socket has a queue", || client.proxy_socket().is_some_and(|socket| socket.queued > 0));
        assert!(client.proxy_socket().unwrap().queued < 1 << 20, "{driver}");
    }
}
