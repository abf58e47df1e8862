use std::io::BufRead;

use crate::fixtures::{APACHE, Curl, Php, WITH_PHP, gunzip, serve_with_tls};
use crate::support::{DRIVERS, Folder, eventually, pattern};

const MIRROR: &str = "<?php fpassthru(fopen('php://input', 'r'));";

#[test]
fn a_script_is_told_of_the_request_and_of_nothing_forged() {
    let show = "<?php foreach ($_SERVER as $name => $value) echo \"$name=$value\\n\";";
    let folder = Folder::with(&[("www/app/index.php", show), ("www/a.jpg", show)]);
    let Some(_php) = Php::start(&folder, 1) else { return };
    let proxy = folder.serve(&format!("{WITH_PHP} --map /shop=/app"));
    let mut client = proxy.client();
    let shown =
        client.ask("GET /shop/index.php/a%20b?x=1", &["X-Name: real", "X_Name: forged", "Proxy: forged"]).text();
    for line in [
        "REQUEST_URI=/shop/index.php/a%20b?x=1",
        "SCRIPT_NAME=/app/index.php",
        "PATH_INFO=/a b",
        "QUERY_STRING=x=1",
        "HTTP_X_NAME=real",
    ] {
        assert!(shown.lines().any(|shown| shown == line), "{line} in {shown}");
    }
    assert!(!shown.contains("forged"), "{shown}");
    assert!(client.get("/app/").text().contains("SCRIPT_NAME=/app/index.php\n"));
    assert_eq!(client.get("/a.jpg/x.php").status(), 404);
}

#[test]
fn path_info_outlasts_an_internal_redirect_and_cannot_name_another_script() {
    let rules = "RewriteEngine On\nRewriteRule ^news(/.*) index.php$1 [L]\nRewriteCond %{ENV:REDIRECT_STATUS} ^$\n\
                 RewriteRule ^odd/(.*) /a.php\\%3F.php/$1 [L,UnsafeAllow3F]\n";
    let show = "<?php echo $_SERVER['PATH_INFO'], ' ', basename($_SERVER['SCRIPT_FILENAME']);";
    let folder = Folder::with(&[
        ("www/.htaccess", rules),
        ("www/index.php", show),
        ("www/a.php", show),
        ("www/a.php?.php", show),
    ]);
    let Some(_php) = Php::start(&folder, 1) else { return };
    let proxy = folder.serve(&format!("{APACHE} --fastcgi unix:php.sock"));
    assert_eq!(proxy.client().get("/news/7").text(), "/7 index.php");
    assert_eq!(proxy.client().get("/odd/7").status(), 403);
    proxy.await_log("would cut the script's name", 1);
}

#[test]
fn a_scripts_status_headers_and_stderr_are_passed_on() {
    let folder = Folder::with(&[
        ("www/away.php", "<?php header('Location: /there'); setcookie('a', '1'); setcookie('b', '2');"),
        ("www/noisy.php", "<?php error_log(\"for the \\e[1mlog\"); header('Content-Length: 1'); echo 'whole';"),
        ("www/tagged.php", "<?php header('ETag: \"a\"'); echo 'text';"),
    ]);
    let Some(_php) = Php::start(&folder, 1) else { return };
    let proxy = folder.serve(WITH_PHP);
    let mut client = proxy.client();
    let away = client.get("/away.php");
    assert_eq!(
        (away.status(), away.header("Location"), away.head.matches("Set-Cookie").count()),
        (302, Some("/there"), 2)
    );
    assert_eq!(client.send("HEAD /noisy.php HTTP/1.1\r\nHost: a\r\n\r\n").read_head().unwrap().status(), 200);
    assert_eq!(client.get("/noisy.php").text(), "whole");
    proxy.await_log("noisy.php: PHP message: for the", 2);
    assert!(!proxy.log().contains('\x1b'));
    assert_eq!(client.ask("GET /tagged.php", &["If-None-Match: \"a\""]).status(), 304);
}

#[test]
fn large_bodies_pass_both_ways_over_every_protocol() {
    let folder = Folder::with(&[("www/mirror.php", MIRROR)]);
    let (Some(_php), Some(curl)) = (Php::start(&folder, 1), Curl::find()) else { return };
    let bytes = pattern(3_000_001);
    std::fs::write(folder.path("body"), &bytes).unwrap();
    let body = format!("@{}", folder.path("body").display());
    for driver in DRIVERS {
        let proxy = serve_with_tls(&folder, &format!("{WITH_PHP} --driver {driver}"));
        assert!(curl.bodies(&proxy, "/mirror.php", &["--data-binary", &body]).iter().all(|body| *body == bytes));
        let chunked =
            "POST /mirror.php HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n1\r\na\r\n2\r\nbc\r\n0\r\n\r\n";
        assert_eq!(proxy.client().send(chunked).read().text(), "abc");
    }
}

#[test]
fn flushed_output_arrives_while_the_script_runs() {
    let script = "<?php echo \"early\\n\"; flush(); while (!file_exists('go')) usleep(5000); echo 'late';";
    let folder = Folder::with(&[("www/slow.php", script)]);
    let Some(_php) = Php::start(&folder, 1) else { return };
    let proxy = folder.serve(WITH_PHP);
    let mut client = proxy.client();
    let head = client.send("GET /slow.php HTTP/1.1\r\nHost: a\r\n\r\n").read_head().unwrap();
    assert_eq!(client.take(11).unwrap(), b"6\r\nearly\n\r\n");
    folder.write("www/go", "");
    assert_eq!(client.read_body(head).unwrap().text(), "late");
}

#[test]
fn slow_and_idle_clients_hold_no_php_process() {
    let folder = Folder::with(&[
        ("www/mirror.php", MIRROR),
        ("www/large.php", "<?php for ($i = 0; $i < 3000; $i++) echo str_repeat(chr($i % 251), 10000);"),
        ("www/quick.php", "<?php echo 'quick';"),
    ]);
    let Some(_php) = Php::start(&folder, 1) else { return };
    let proxy = folder.serve_exactly(&format!("{WITH_PHP} --listen 127.0.0.1:0 --workers 2 --no-pin"));
    let mut uploader = proxy.client();
    uploader.send("POST /mirror.php HTTP/1.1\r\nHost: a\r\nContent-Length: 4\r\n\r\nab");
    let mut reader = proxy.client();
    reader.send("GET /large.php HTTP/1.1\r\nHost: a\r\n\r\n").0.fill_buf().unwrap();
    let mut idle: Vec<_> = (0..8).map(|_| proxy.client()).collect();
    assert!(idle.iter_mut().all(|client| client.get("/quick.php").text() == "quick"));
    assert_eq!(uploader.send("cd").read().text(), "abcd");
    let body = reader.read().body;
    assert_eq!(body.len(), 30_000_000);
    assert!(body.chunks(10_000).enumerate().all(|(i, run)| *run == [(i % 251) as u8; 10_000]));
}

#[test]
fn past_the_spools_limit_a_request_is_refused_and_a_response_waits() {
    let folder = Folder::with(&[("www/large.php", "<?php for ($i = 0; $i < 2000; $i++) echo str_repeat('x', 10000);")]);
    let Some(_php) = Php::start(&folder, 1) else { return };
    let proxy = folder.serve(&format!("{WITH_PHP} --max-spool 300KiB"));
    assert_eq!(proxy.client().ask("POST /large.php", &["Content-Length: 307201"]).status(), 413);
    assert_eq!(proxy.client().get("/large.php").body.len(), 20_000_000);
}

#[test]
fn what_a_script_writes_counts_for_the_very_next_request() {
    let edit = "<?php $_GET ? file_put_contents('a.txt', $_GET['text']) : unlink('a.txt');";
    let folder = Folder::with(&[("www/edit.php", edit)]);
    let Some(_php) = Php::start(&folder, 1) else { return };
    let proxy = folder.serve(WITH_PHP);
    let mut client = proxy.client();
    for (query, expected) in [("?text=one", "one"), ("?text=two", "two"), ("", "404 Not Found\n")] {
        client.get(&format!("/edit.php{query}"));
        assert_eq!(client.get("/a.txt").text(), expected);
    }
}

#[test]
fn a_pool_passes_over_a_dead_member() {
    let folder = Folder::with(&[("www/index.php", "<?php echo 'ran';")]);
    let Some(php) = Php::start(&folder, 1) else { return };
    let proxy = folder.serve(&format!("{WITH_PHP} --fastcgi unix:none.sock"));
    let mut client = proxy.client();
    assert!((0..4).all(|_| client.get("/").text() == "ran"));
    drop(php);
    eventually("the pool is dead", || client.get("/").status() == 503);
    proxy.await_log("the FastCGI server cannot be reached", 1);
}

#[test]
fn output_is_compressed_where_the_rules_say_so() {
    let folder = Folder::with(&[
        ("www/.htaccess", "AddOutputFilterByType DEFLATE text/html\n"),
        ("www/short.php", "<?php echo 'text';"),
        ("www/long.php", "<?php for ($i = 0; $i < 100; $i++) { echo str_repeat('x', 10000); flush(); }"),
    ]);
    let Some(_php) = Php::start(&folder, 1) else { return };
    let proxy = folder.serve(&format!("{APACHE} --fastcgi unix:php.sock"));
    let mut client = proxy.client();
    assert_eq!(gunzip(&client.ask("GET /short.php", &["Accept-Encoding: gzip"]).body), b"text");
    assert!(gunzip(&client.ask("GET /long.php", &["Accept-Encoding: gzip"]).body) == [b'x'; 1_000_000]);
}

#[test]
fn the_rules_limit_a_body_and_name_the_page_for_a_dead_pool() {
    let folder = Folder::with(&[
        ("www/.htaccess", "LimitRequestBody 4\nErrorDocument 503 /errors/sorry.txt\n"),
        ("www/errors/sorry.txt", "sorry"),
        ("www/index.php", ""),
    ]);
    let proxy = folder.serve(&format!("{APACHE} --fastcgi unix:none.sock"));
    for target in ["/index.php", "/errors/sorry.txt"] {
        let chunked =
            format!("POST {target} HTTP/1.1\r\nHost: a\r\nTransfer-Encoding: chunked\r\n\r\n5\r\nabcde\r\n0\r\n\r\n");
        assert_eq!(proxy.client().send(chunked).read().status(), 413, "{target}");
    }
    let response = proxy.client().get("/index.php");
    assert_eq!((response.status(), &*response.text()), (503, "sorry"));
}

#[test]
fn the_example_site_routes_by_url_and_guards_its_data() {
    let folder = Folder::with(&[]);
    let Some(_php) = Php::start(&folder, 1) else { return };
    let site = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/php");
    let proxy = folder.serve(&format!("--rules '{site}' --upstream files --fastcgi unix:php.sock"));
    let mut client = proxy.client();
    assert!(client.get("/notes/rules").text().contains("sent this request to PHP"));
    let statuses =
        ["/assets/site.css", "/notes", "/notes/none", "/private/notes.json"].map(|it| client.get(it).status());
    assert_eq!(statuses, [200, 301, 404, 403]);
}
