//! NTLM and Negotiate log in a connection, which must then serve nobody else.

use std::sync::atomic::Ordering::Relaxed;

use crate::http2::Session;
use crate::support::{Client, DRIVERS, Folder, Origin, eventually};

fn log_in(client: &mut Client, credentials: &str) -> String {
    client.ask("GET /me", &[&format!("Authorization: {credentials}")]).text()
}

#[test]
fn a_logged_in_connection_serves_only_its_client_and_closes_with_it() {
    for (driver, scheme) in DRIVERS.into_iter().zip(["NTLM", "negotiate"]) {
        let origin = Origin::start("a");
        let proxy = Folder::with(&[]).serve(&format!("--driver {driver} --upstream {}", origin.url));
        let mut alice = proxy.client();
        assert_eq!(log_in(&mut alice, &format!("{scheme} alice")), "alice");
        assert_eq!(proxy.client().get("/me").text(), "nobody");
        assert_eq!(alice.get("/me").text(), "alice");
        drop(alice);
        eventually("alice's upstream connection is closed", || origin.state.closed.load(Relaxed) == 1);
        assert_eq!(proxy.client().get("/me").text(), "nobody");
    }
}

#[test]
fn a_client_stays_with_its_own_connection_in_a_pool() {
    let (a, b) = (Origin::start("a"), Origin::start("b"));
    let proxy = Folder::with(&[]).serve(&format!("--upstream {} --upstream {}", a.url, b.url));
    let mut clients = ["alice", "bob", "carol"].map(|user| (user, proxy.client()));
    for (user, client) in &mut clients {
        assert_eq!(log_in(client, &format!("NTLM {user}")), *user);
    }
    for (user, client) in &mut clients {
        assert_eq!([client.get("/me").text(), client.get("/me").text()], [*user; 2]);
    }
}

#[test]
fn other_credentials_leave_the_connection_shared() {
    let origin = Origin::start("a");
    let proxy = Folder::with(&[]).serve(&format!("--upstream {}", origin.url));
    for _ in 0..3 {
        assert_eq!(proxy.client().ask("GET /x", &["Authorization: Basic TlRMTTp4"]).status(), 200);
    }
    assert_eq!(origin.state.connections.load(Relaxed), 1);
}

#[test]
fn over_http2_the_client_is_asked_for_http1() {
    const HTTP_1_1_REQUIRED: u32 = 13;
    let origin = Origin::start("a");
    let proxy = Folder::with(&[]).serve(&format!("--upstream {}", origin.url));
    let mut session = Session::start(proxy.client());
    assert!(session.ask("GET /me", &[("authorization", "NTLM alice")], None).is_none());
    assert_eq!(session.last_reset, Some(HTTP_1_1_REQUIRED));
    assert_eq!(origin.state.connections.load(Relaxed), 0);
    assert_eq!(session.ask("GET /me", &[], None).unwrap().text(), "nobody");
}
