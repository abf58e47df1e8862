use base64::Engine;
use base64::prelude::BASE64_STANDARD;

use crate::fixtures::APACHE;
use crate::support::{Folder, Proxy, eventually};

/// For the password `sesame`.
const HASH: &str = "$2y$05$82hOLIt5krJF9bP2cUTZzOCE6FIml9URJkhT/Z7plK31PExe8AQTC";

fn guarded(users: &str) -> Folder {
    let folder = Folder::with(&[("www/index.html", "open"), ("www/club/index.html", "club"), ("www/users.txt", users)]);
    let file = folder.path("www/users.txt");
    let rules = format!("AuthType Basic\nAuthName club\nAuthUserFile {}\nRequire valid-user\n", file.display());
    folder.write("www/club/.htaccess", &rules);
    folder
}

fn request(login: &str) -> String {
    format!("GET /club/ HTTP/1.1\r\nHost: a\r\nAuthorization: Basic {}\r\n\r\n", BASE64_STANDARD.encode(login))
}

fn status(proxy: &Proxy, login: &str) -> u16 {
    proxy.client().send(request(login)).read().status()
}

#[test]
fn the_password_file_decides_as_it_changes_and_is_never_served() {
    let folder = guarded(&format!("ann:{HASH}\n"));
    let proxy = folder.serve(APACHE);
    assert_eq!(["ann:sesame", "ann:other", "bob:sesame"].map(|login| status(&proxy, login)), [200, 401, 401]);
    folder.write("www/users.txt", &format!("bob:{HASH}\n"));
    assert_eq!(status(&proxy, "bob:sesame"), 200);
    eventually("a removed user is out", || status(&proxy, "ann:sesame") == 401);
    assert_eq!(proxy.client().get("/users.txt").status(), 403);
}

#[test]
fn a_slow_hash_holds_up_no_other_request() {
    let folder = guarded(&format!("ann:{}\n", HASH.replace("$05$", "$17$")));
    let proxy = folder.serve(APACHE);
    let mut guesser = proxy.client();
    guesser.send(request("ann:guess"));
    let mut client = proxy.client();
    assert!((0..20).all(|_| client.get("/").text() == "open"));
    let waiting = guesser.0.get_ref();
    waiting.set_nonblocking(true).unwrap();
    assert!(waiting.peek(&mut [0]).is_err(), "the hash ended before the other requests");
}
