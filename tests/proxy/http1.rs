use std::io::Write;
use std::net::TcpListener;
use std::sync::atomic::Ordering::Relaxed;

use crate::support::{Client, DRIVERS, Folder, Origin, Proxy, pattern};

fn on_each_driver(arguments: &str, test: impl Fn(&Proxy, &Origin)) {
    for driver in DRIVERS {
        let (folder, origin) =
            (Folder::with(&[("rewrite.config", "RewriteRule ^/old/(.*)$ /new/$1")]), Origin::start("a"));
        test(
            &folder.serve(&format!("--driver {driver} --rules rewrite.config --upstream {} {arguments}", origin.url)),
            &origin,
        );
    }
}

#[test]
fn pipelined_requests_are_answered_in_order_over_one_upstream_connection() {
    on_each_driver("", |proxy, origin| {
        let mut client = proxy.client();
        client.send(
            (0..50)
                .map(|number| format!("POST /old/{number} HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\n\r\nhi"))
                .collect::<String>(),
        );
        for number in 0..50 {
            let sent = client.read().echoed();
            assert_eq!((sent.second_word(), sent.text()), (&*format!("/new/{number}"), "hi".into()));
        }
        assert_eq!(origin.state.connections.load(Relaxed), 1);
    });
}

#[test]
fn large_bodies_arrive_whole_in_each_framing() {
    on_each_driver("", |proxy, _| {
        let (mut client, body) = (proxy.client(), pattern(9_000_001));
        assert!(client.get("/bytes/9000001").body == body);
        assert!(client.get("/chunks/9000001").body == body);
        client.send("PUT /mirror HTTP/1.1\r\nHost: a\r\nContent-Length: 9000001\r\n\r\n").send(&body);
        assert!(client.read().body == body);
        client
            .send(format!("PUT /mirror HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n{:x}\r\n", body.len()));
        assert!(client.send(&body).send("\r\n0\r\n\r\n").read().body == body);
    });
}

#[test]
fn a_tunnel_carries_bytes_both_ways_until_one_side_ends_it() {
    on_each_driver("", |proxy, _| {
        let (mut client, data) = (proxy.client(), pattern(5_000_000));
        assert_eq!(client.ask("GET /tunnel", &["Connection: Upgrade", "Upgrade: websocket"]).status(), 101);
        let mut sender = client.0.get_ref().try_clone().unwrap();
        std::thread::scope(|scope| {
            scope.spawn(|| sender.write_all(&data).and_then(|()| sender.shutdown(std::net::Shutdown::Write)).unwrap());
            assert!(client.take(data.len()).unwrap() == data);
        });
        assert!(client.is_closed());
    });
}

#[test]
fn only_an_idempotent_request_is_sent_again_when_a_reused_connection_closes() {
    on_each_driver("", |proxy, origin| {
        for (method, arrivals) in [("GET", 2), ("POST", 1)] {
            let mut client = proxy.client();
            client.get("/");
            assert_eq!(client.ask(&format!("{method} /hang-up"), &[]).status(), 502);
            assert_eq!(origin.state.hang_ups.swap(0, Relaxed), arrivals, "{method}");
        }
    });
}

#[test]
fn every_silence_is_bounded_and_a_cut_body_shows() {
    on_each_driver("--header-timeout 500ms --upstream-timeout 500ms --idle-timeout 500ms", |proxy, _| {
        let started = |text: &str| {
            let mut client = proxy.client();
            client.send(text);
            client
        };
        let mut mute = started("");
        let mut half_head = started("GET / HTTP/1.1\r\nHo");
        let mut half_body = started("PUT / HTTP/1.1\r\nHost: a\r\nContent-Length: 9\r\n\r\nhalf");
        let mut unanswered = started("GET /silence HTTP/1.1\r\nHost: a\r\n\r\n");
        let mut cut = started("GET /cut HTTP/1.1\r\nHost: a\r\n\r\n");
        assert_eq!(
            [&mut half_head, &mut half_body, &mut unanswered].map(|client| client.read().status()),
            [408, 408, 504]
        );
        let head = cut.read_head().unwrap();
        assert!(cut.read_body(head).is_none() && mute.is_closed() && unanswered.is_closed());
    });
}

#[test]
fn forwarding_headers_are_believed_only_from_a_trusted_proxy() {
    let folder = Folder::with(&[("rewrite.config", "RewriteRule /who /%{REMOTE_ADDR}/%{HTTPS}/%{SERVER_PORT}")]);
    let claims =
        ["X-Forwarded-For: 192.0.2.7", "X-Forwarded-Proto: https", "X-Forwarded-Host: evil", "X_Original_URL: /admin"];
    let stranger = folder.serve("--rules rewrite.config --upstream echo");
    let sent = stranger.client().ask("GET /who", &claims).echoed();
    assert_eq!(sent.second_word(), format!("/127.0.0.1/off/{}", stranger.addresses[0].port()));
    assert_eq!(
        sent.head.lines().skip(2).collect::<Vec<_>>(),
        ["X-Forwarded-For: 127.0.0.1", "X-Forwarded-Proto: http", "X-Original-URL: /who"]
    );

    let sent = folder
        .serve("--rules rewrite.config --upstream echo --trusted-proxy 127.0.0.0/8")
        .client()
        .ask("GET /who", &claims)
        .echoed();
    assert_eq!(
        (sent.second_word(), sent.header("X-Forwarded-For")),
        ("/192.0.2.7/on/443", Some("192.0.2.7, 127.0.0.1"))
    );
}

#[test]
fn an_endless_loop_costs_its_own_request_and_names_its_rule() {
    let proxy = Folder::with(&[("rewrite.config", "\nRewriteRule /loop - [N]")])
        .serve("--rules rewrite.config --upstream echo");
    let mut client = proxy.client();
    assert_eq!([client.get("/loop").status(), client.get("/fine").status()], [500, 200]);
    proxy.await_log("(rule rewrite.config:2)", 1);
}

#[test]
fn an_upstream_may_be_named_by_host_name() {
    let origin = Origin::start("a");
    let proxy = Folder::with(&[]).serve(&format!("--upstream {}", origin.url.replace("127.0.0.1", "localhost")));
    assert_eq!(proxy.client().get("/").header("X-Origin"), Some("a"));
}

#[test]
fn a_last_response_leaves_before_unread_input_can_reset_the_connection() {
    for driver in DRIVERS {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let upstream = listener.local_addr().unwrap();
        let proxy = Folder::with(&[]).serve(&format!("--driver {driver} --upstream http://{upstream}"));
        let mut client = proxy.client();
        client.send("GET / HTTP/1.1\r\nHost: a\r\nConnection: close\r\n\r\n");
        let mut upstream = Client::over(listener.accept().unwrap().0);
        upstream.read_head().unwrap();
        client.send("\r\n");
        upstream.send("HTTP/1.1 200 OK\r\nContent-Length: 4\r\n\r\nlast");
        assert_eq!(client.read().text(), "last");
        assert!(client.is_closed());
    }
}
