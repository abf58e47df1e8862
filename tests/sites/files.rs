use crate::fixtures::{Curl, DATE, PLAIN, gunzip, serve_with_tls, write_dated};
use crate::support::{DRIVERS, Folder, eventually, pattern};

#[test]
fn a_plain_site_has_index_files_and_types_and_hides_the_rest() {
    let folder = Folder::with(&[
        ("www/index.html", "home"),
        ("www/a b/STYLE.CSS", "style"),
        ("www/empty", ""),
        ("www/.git/HEAD", "private"),
        ("www/.well-known/a.txt", "known"),
        ("www/page.php", "<?php"),
    ]);
    let proxy = folder.serve(PLAIN);
    let mut client = proxy.client();
    assert_eq!(client.get("/").text(), "home");
    assert_eq!(client.get("/a%20b/STYLE.CSS?v=1").header("Content-Type"), Some("text/css"));
    assert_eq!(client.get("/empty").header("Content-Length"), Some("0"));
    assert_eq!(client.get("/.well-known/a.txt").text(), "known");
    assert_eq!(client.get("//a%20b?x=1").header("Location"), Some("/a%20b/?x=1"));
    let statuses = ["/a%20b/", "/.git/HEAD", "/index.html/", "/page.php", "/../a"].map(|it| client.get(it).status());
    assert_eq!(statuses, [404, 404, 404, 403, 400]);
    assert_eq!(client.ask("DELETE /", &[]).header("Allow"), Some("GET, HEAD"));
    let head = client.send("HEAD / HTTP/1.1\r\nHost: a\r\n\r\n").read_head().unwrap();
    assert_eq!(head.header("Content-Length"), Some("4"));
    assert_eq!(client.get("/").text(), "home");
}

#[test]
fn files_need_a_root_and_rule_files_in_it_are_not_passed_over_in_silence() {
    let folder = Folder::with(&[("www/.htaccess", "Require all denied")]);
    let (status, printed) = folder.run("serve --upstream files");
    assert!(status == 1 && printed.contains("--document-root"), "{printed}");
    assert!(folder.serve(PLAIN).log().contains(".htaccess is not applied"));
}

#[test]
fn rules_that_forward_choose_the_file_and_are_not_served_themselves() {
    let folder = Folder::with(&[("www/new/a.txt", "moved"), ("www/rules.csv", "source,target\n/x,/y\n")]);
    let proxy = folder.serve(&format!("{PLAIN} --rules www/rules.csv --map /old=/new"));
    let mut client = proxy.client();
    assert_eq!(client.get("/old/a.txt").text(), "moved");
    assert_eq!(["/x", "/rules.csv", "/x/../new/a.txt"].map(|it| client.get(it).status()), [301, 403, 400]);
}

#[test]
fn conditions_and_ranges_use_apaches_validators() {
    let folder = Folder::with(&[]);
    write_dated(&folder, "www/abc.txt", b"abcdefghijklmnopqrstuvwxyz");
    let proxy = folder.serve(PLAIN);
    let mut client = proxy.client();
    let mut get = |headers: &[&str]| client.ask("GET /abc.txt", headers);
    let tag = "\"1a-612981d875000\"";
    let whole = get(&[]);
    assert_eq!([whole.header("ETag"), whole.header("Last-Modified")], [Some(tag), Some(DATE)]);
    assert_eq!(get(&[&format!("If-None-Match: {tag}"), "Range: bytes=0-1"]).status(), 304);
    assert_eq!(get(&["If-Match: \"other\""]).status(), 412);
    let part = get(&["Range: bytes=-3", &format!("If-Range: {DATE}")]);
    assert_eq!((part.status(), part.header("Content-Range"), &*part.text()), (206, Some("bytes 23-25/26"), "xyz"));
    assert_eq!(get(&["Range: bytes=-3", "If-Range: \"other\""]).body.len(), 26);
    assert_eq!(get(&["Range: bytes=26-"]).header("Content-Range"), Some("bytes */26"));

    let parts = get(&["Range: bytes=0-1,25-"]);
    let boundary = parts.header("Content-Type").unwrap().strip_prefix("multipart/byteranges; boundary=").unwrap();
    let part = |range, text| {
        format!("\r\n--{boundary}\r\nContent-Type: text/plain\r\nContent-Range: bytes {range}/26\r\n\r\n{text}")
    };
    assert_eq!(parts.text(), format!("{}{}\r\n--{boundary}--\r\n", part("0-1", "ab"), part("25-25", "z")));
}

#[test]
fn a_large_file_arrives_whole_and_in_part_over_every_protocol() {
    let Some(curl) = Curl::find() else { return };
    let folder = Folder::with(&[]);
    let bytes = pattern(5_000_003);
    write_dated(&folder, "www/film.mp4", &bytes);
    for driver in DRIVERS {
        let proxy = serve_with_tls(&folder, &format!("{PLAIN} --driver {driver}"));
        assert!(curl.bodies(&proxy, "/film.mp4", &[]).iter().all(|body| *body == bytes));
        let parts = curl.bodies(&proxy, "/film.mp4", &["-r", "1000003-3200000"]);
        assert!(parts.iter().all(|body| *body == bytes[1_000_003..=3_200_000]));
        let mut client = proxy.client();
        client.send("GET /film.mp4 HTTP/1.1\r\nHost: a\r\n\r\n".repeat(2));
        assert!(client.read().body == bytes && client.read().body == bytes);
    }
}

#[test]
fn text_is_compressed_for_those_who_ask_unless_it_is_tiny() {
    let folder = Folder::with(&[]);
    let text = "a { color: teal }\n".repeat(20_000).into_bytes();
    for (name, length) in [("large.css", text.len()), ("small.css", 68), ("tiny.css", 67), ("a.png", 999)] {
        write_dated(&folder, &format!("www/{name}"), &text[..length]);
    }
    let proxy = folder.serve(PLAIN);
    let mut client = proxy.client();
    let gzip = "Accept-Encoding: gzip";
    let packed = client.ask("GET /large.css", &[gzip]);
    assert!(gunzip(&packed.body) == text);
    assert_eq!(gunzip(&client.ask("GET /small.css", &[gzip]).body), text[..68]);
    let known = format!("If-None-Match: {}", packed.header("ETag").unwrap());
    assert_eq!(client.ask("GET /large.css", &[gzip, &known]).status(), 304);
    let plain = client.ask("GET /large.css", &[&known]);
    assert!(plain.body == text && plain.header("Vary") == Some("Accept-Encoding"));
    assert_eq!(client.ask("GET /large.css", &[gzip, "Range: bytes=0-2"]).text(), "a {");
    for target in ["GET /tiny.css", "GET /a.png"] {
        let response = client.ask(target, &[gzip]);
        assert_eq!([response.header("Content-Encoding"), response.header("Vary")], [None, None]);
    }
}

#[test]
fn a_new_file_is_found_at_once_and_a_changed_or_deleted_one_soon() {
    let folder = Folder::with(&[("www/index.html", "")]);
    let proxy = folder.serve(PLAIN);
    let mut client = proxy.client();
    assert_eq!(client.get("/new/a.txt").status(), 404);
    folder.write("www/new/a.txt", "one");
    assert_eq!(client.get("/new/a.txt").text(), "one");
    std::fs::write(folder.path("www/new/a.txt"), "two").unwrap();
    eventually("the change is seen", || client.get("/new/a.txt").text() == "two");
    std::fs::remove_file(folder.path("www/new/a.txt")).unwrap();
    eventually("the file is gone", || client.get("/new/a.txt").status() == 404);
}

#[test]
fn a_config_file_names_the_root() {
    let site = "[server]\nmax_spool = \"8MiB\"\n[[site]]\nupstream = \"files\"\nrules = [{ document_root = \".\" }]\n";
    let folder =
        Folder::with(&[("a.txt", "text"), ("site.toml", &format!("[[listener]]\naddress = \"127.0.0.1:0\"\n{site}"))]);
    let proxy = folder.serve_exactly("--config site.toml --workers 1");
    assert_eq!(["/a.txt", "/site.toml"].map(|target| proxy.client().get(target).status()), [200, 403]);
}
