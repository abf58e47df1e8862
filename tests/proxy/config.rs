use std::net::TcpListener;

use crate::support::{Client, Folder, Origin};

#[test]
fn a_fault_at_start_is_one_line() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    for (arguments, status, cause) in [
        (format!("--upstream echo --listen {}", taken.local_addr().unwrap()), 1, "Address already in use"),
        ("--upstream echo --listen 127.0.0.1:0 --cores 4000".into(), 1, "core 4000 does not exist"),
        ("--upstream localhost:3000".into(), 2, "expected http://HOST"),
        ("--upstream http://localhost/app".into(), 2, "has no path"),
        ("--upstream echo --idle-timeout 5".into(), 2, "with its unit"),
    ] {
        let (code, said) = Folder::with(&[]).run(&format!("serve {arguments}"));
        assert!(code == status && said.lines().count() == 1 && said.contains(cause), "{code}: {said}");
    }
}

#[test]
fn sites_are_chosen_by_host_and_prefix_and_apply_their_files_in_order() {
    let (main, api) = (Origin::start("main"), Origin::start("api"));
    let config = format!(
        r#"
        listener = [{{ address = "127.0.0.1:0" }}]
        pool.main.members = "{}"
        pool.api.members = ["{}"]

        [[site]]
        hosts = ["a.example", "*.a.example"]
        pool = "main"
        rules = ["first/rewrite.config", {{ path = "second", dialect = "tomcat" }}]

        [[site]]
        hosts = ["a.example"]
        prefix = "/api"
        pool = "api"
        "#,
        main.url, api.url
    );
    let (first, second) = ("RewriteRule /1 /2 [CO=first:1]", "RewriteRule /2 /3 [CO=second:2]");
    let folder =
        Folder::with(&[("etc/rerail.toml", &config), ("etc/first/rewrite.config", first), ("etc/second", second)]);
    let proxy = folder.serve_exactly("--config etc/rerail.toml --workers 1");
    let get = |host: &str, target: &str| proxy.client().ask(&format!("GET {target}"), &[&format!("Host: {host}")]);

    let response = get("www.a.example", "/1");
    assert_eq!((response.echoed().second_word(), response.echoed().header("X-Original-URL")), ("/3", Some("/1")));
    assert!(response.head.contains("Set-Cookie: second=2\r\nSet-Cookie: first=1\r\n"), "{}", response.head);
    assert_eq!(get("a.example", "/api/1").header("X-Origin"), Some("api"));
    assert_eq!(get("a.example", "/apis").header("X-Origin"), Some("main"));
    assert_eq!([get("b.example", "/").status(), get("a.example", "/x/%2e%2e/api").status()], [404, 400]);
}

#[test]
fn a_mistake_in_the_config_file_is_shown_with_its_line_and_a_suggestion() {
    for (config, expected) in [
        (
            "[server]\nidle_timout = '1s'",
            &["c.toml:2:1", "unknown key `idle_timout`", "did you mean `idle_timeout`?"][..],
        ),
        ("[[site]]\nrules = [{ path = 'x', dialekt = 'iis' }]", &["c.toml:2:24", "did you mean `dialect`?"]),
        ("[pool.app]\nmembers = ['ftp://x']", &["c.toml:2:", "expected http://HOST"]),
        ("[pool.app]\nmembers = 'echo'\n[[site]]\npool = 'apps'", &["c.toml:3:1", "did you mean `app`?"]),
        (
            "[[site]]\n[[site]]\nprefix = '/'\nhosts = ['*', 'a:80']",
            &["c.toml:2:1", "an earlier site", "`a:80` is not a host name"],
        ),
        ("version = 2\n[[site]]", &["c.toml:1:11", "version 1"]),
    ] {
        let (code, said) = Folder::with(&[("c.toml", config)]).run("check --config c.toml");
        assert!(code == 1 && expected.iter().all(|part| said.contains(part)), "{config}\n{said}");
    }
}

#[test]
fn ipv6_works_on_both_sides() {
    let Some(origin) = Origin::on("[::1]:0", "six") else {
        return eprintln!("skipped: this machine has no IPv6 loopback");
    };
    let proxy = Folder::with(&[]).serve_exactly(&format!("--listen [::1]:0 --workers 1 --upstream {}", origin.url));
    assert_eq!(
        Client::connect(proxy.addresses[0]).ask("GET /", &["Host: [::1]"]).echoed().header("X-Forwarded-For"),
        Some("::1")
    );
}

#[test]
fn the_proxy_protocol_is_taken_only_from_a_trusted_balancer() {
    let (folder, header) = (Folder::with(&[]), "PROXY TCP6 2001:db8::7 2001:db8::1 4711 443\r\n");
    let binary = b"\r\n\r\n\0\r\nQUIT\n\x21\x11\x00\x0c\xc0\x00\x02\x07\xc0\x00\x02\x01\x12\x67\x00\x50";
    let proxy = folder.serve("--upstream echo --proxy-protocol --trusted-proxy 127.0.0.1");
    for (header, client) in [(header.as_bytes(), "2001:db8::7"), (binary, "192.0.2.7")] {
        let sent = proxy.client().send(header).ask("GET /", &["X-Forwarded-For: 10.0.0.1"]).echoed();
        assert_eq!(sent.header("X-Forwarded-For"), Some(client));
    }
    assert!(proxy.client().send("GET / HTTP/1.1\r\nHost: a\r\n\r\n").is_closed());
    let wary = folder.serve("--upstream echo --proxy-protocol --trusted-proxy 10.0.0.0/8");
    assert!(wary.client().send(format!("{header}GET / HTTP/1.1\r\nHost: a\r\n\r\n")).is_closed());
}
