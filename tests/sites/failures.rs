//! Each failure costs one request an error and a log line, and never gives a response that looks whole.

use std::io::{Read, Write};
use std::os::unix::net::UnixListener;

use crate::fixtures::{PLAIN, Php, WITH_PHP, write_dated};
use crate::support::{DRIVERS, Folder, Proxy, pattern};

/// More than the sockets between the proxy and its client can hold.
const LARGE: usize = 40_000_000;
const GET_FILM: &str = "GET /film.mp4 HTTP/1.1\r\nHost: a\r\n\r\n";

#[test]
fn a_file_that_is_truncated_or_overwritten_is_cut_and_one_that_is_renamed_over_is_finished() {
    let bytes = pattern(LARGE);
    for driver in DRIVERS {
        let folder = Folder::with(&[("www/index.html", "")]);
        let proxy = folder.serve(&format!("{PLAIN} --driver {driver}"));
        let download_during = |name: &str, change: &dyn Fn(std::fs::File)| {
            write_dated(&folder, &format!("www/{name}"), &bytes);
            let mut client = proxy.client();
            let head = client.send(GET_FILM.replace("film.mp4", name)).read_head().unwrap();
            change(std::fs::File::options().write(true).open(folder.path(&format!("www/{name}"))).unwrap());
            client.read_body(head).map(|response| response.body)
        };
        assert!(download_during("cut", &|file| file.set_len(1000).unwrap()).is_none());
        assert!(download_during("overwritten", &|mut file| file.write_all(b"new").unwrap()).is_none());
        proxy.await_log("the file changed while it was being sent", 2);
        assert!(
            download_during("replaced", &|_| folder.write("www/replaced", "new")).is_some_and(|body| body == bytes)
        );
        assert_eq!(proxy.client().get("/cut").body, bytes[..1000]);
    }
}

#[test]
fn a_full_spool_disk_fails_the_one_request() {
    let folder = Folder::with(&[
        ("www/index.php", "<?php echo 'ran';"),
        ("www/large.php", "<?php for ($i = 0; $i < 4000; $i++) echo str_repeat('x', 10000);"),
    ]);
    let Some(_php) = Php::start(&folder, 1) else { return };
    let arguments = format!("serve --listen 127.0.0.1:0 --workers 1 {WITH_PHP}");
    let proxy = Proxy::start(folder.command("trap '' XFSZ; ulimit -f 64;", &arguments));
    let mut uploader = proxy.client();
    uploader.send("POST / HTTP/1.1\r\nHost: a\r\nContent-Length: 400000\r\n\r\n").send(pattern(400_000));
    assert_eq!(uploader.read().status(), 507);

    let mut reader = proxy.client();
    let head = reader.send("GET /large.php HTTP/1.1\r\nHost: a\r\n\r\n").read_head().unwrap();
    // The only PHP process is free again once the spool has failed.
    assert_eq!(proxy.client().get("/").text(), "ran");
    assert!(head.status() == 507 || reader.read_body(head).is_none());
    proxy.await_log("a body cannot be spooled to disk", 2);
}

#[test]
fn a_dying_php_process_gives_502_or_a_cut_body() {
    let die = "exec('kill -9 ' . getmypid()); sleep(9);";
    let folder = Folder::with(&[
        ("www/early.php", &format!("<?php {die}")),
        ("www/late.php", &format!("<?php echo 'half'; flush(); while (!file_exists('go')) usleep(5000); {die}")),
        ("www/index.php", "<?php echo 'ran';"),
    ]);
    let Some(_php) = Php::start(&folder, 1) else { return };
    let proxy = folder.serve(WITH_PHP);
    let mut client = proxy.client();
    assert_eq!(client.get("/early.php").status(), 502);
    let head = client.send("GET /late.php HTTP/1.1\r\nHost: a\r\n\r\n").read_head().unwrap();
    folder.write("www/go", "");
    assert!(client.read_body(head).is_none());
    proxy.await_log("the FastCGI connection ended before the response did", 2);
    assert_eq!(proxy.client().get("/").text(), "ran");
}

fn record(kind: u8, content: &[u8]) -> Vec<u8> {
    [&[1, kind, 0, 1, 0, content.len() as u8, 0, 0], content].concat()
}

#[test]
fn a_server_that_breaks_the_protocol_or_is_silent_is_named_in_the_log() {
    let folder = Folder::with(&[("www/index.php", "")]);
    let listener = UnixListener::bind(folder.path("php.sock")).unwrap();
    let proxy = folder.serve(&format!("{WITH_PHP} --upstream-timeout 1s"));
    let output = |text: &str| record(6, text.as_bytes());
    let end = |status| record(3, &[0, 0, 0, 0, status, 0, 0, 0]);
    for (reply, status, logged) in [
        (b"HTTP/1.1 200 OK\r\n\r\n".to_vec(), 502, "a FastCGI record is malformed"),
        ([output("A: 1\r\n\r\nhalf"), record(9, b"")].concat(), 502, "a FastCGI record is malformed"),
        ([output("<html>\n\n"), end(0)].concat(), 502, "a line that is no header"),
        ([output("A: 1\r\n"), end(0)].concat(), 502, "ended without a whole head"),
        (end(2), 503, "refused the request"),
        (Vec::new(), 504, "silent for longer than --upstream-timeout"),
    ] {
        let times_logged = proxy.log().matches(logged).count();
        let mut client = proxy.client();
        client.send("GET / HTTP/1.1\r\nHost: a\r\n\r\n");
        let (mut server, _) = listener.accept().unwrap();
        server.read_exact(&mut [0; 16]).unwrap();
        server.write_all(&reply).unwrap();
        assert_eq!(client.read().status(), status, "{logged}");
        proxy.await_log(logged, times_logged + 1);
    }
}
