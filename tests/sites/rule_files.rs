//! Rule files that come, change and go while the site is served, with no `--watch`.

use crate::fixtures::{APACHE, Php};
use crate::support::{Folder, eventually};

const DENIED: &str = "Require all denied\n";

#[test]
fn nothing_is_served_from_a_new_folder_before_its_rules_are_loaded() {
    let folder = Folder::with(&[("www/index.html", "home")]);
    let proxy = folder.serve(APACHE);
    let mut client = proxy.client();
    assert_eq!(client.get("/").text(), "home");
    folder.write("www/new/.htaccess", &format!("<Files closed.txt>\n{DENIED}</Files>\n"));
    folder.write("www/new/closed.txt", "closed");
    folder.write("www/new/open.txt", "open");
    assert_eq!(["/new/closed.txt", "/new/open.txt"].map(|target| client.get(target).status()), [403, 200]);
}

#[test]
fn a_rule_file_that_a_script_writes_counts_for_the_very_next_request() {
    let install = "<?php file_put_contents('.htaccess', 'FallbackResource /index.php');";
    let folder =
        Folder::with(&[("www/install.php", install), ("www/index.php", "<?php fpassthru(fopen('php://input', 'r'));")]);
    let Some(_php) = Php::start(&folder, 1) else { return };
    let proxy = folder.serve(&format!("{APACHE} --fastcgi unix:php.sock"));
    let mut client = proxy.client();
    assert_eq!(["/pretty", "/install.php"].map(|target| client.get(target).status()), [404, 200]);
    assert_eq!(client.send("POST /pretty HTTP/1.1\r\nHost: a\r\nContent-Length: 4\r\n\r\nbody").read().text(), "body");
}

#[test]
fn a_changed_or_deleted_rule_file_counts_and_a_broken_one_closes_only_its_folder() {
    let folder = Folder::with(&[("www/index.html", "home"), ("www/a/index.html", "a"), ("www/a/.htaccess", "")]);
    let proxy = folder.serve(APACHE);
    let mut client = proxy.client();
    for (rules, status) in [(Some(DENIED), 403), (Some("<Files\n"), 500), (None, 200)] {
        match rules {
            Some(rules) => folder.write("www/a/.htaccess", rules),
            None => std::fs::remove_file(folder.path("www/a/.htaccess")).unwrap(),
        }
        eventually("the change counts", || client.get("/a/").status() == status);
        assert_eq!(client.get("/").text(), "home");
    }
}

#[test]
fn a_deleted_file_goes_to_the_rules_for_missing_ones() {
    let large = "x".repeat(100_000);
    let folder = Folder::with(&[
        ("www/.htaccess", "FallbackResource /other.txt\n"),
        ("www/other.txt", "other"),
        ("www/a.txt", &large),
    ]);
    let proxy = folder.serve(APACHE);
    let mut client = proxy.client();
    assert_eq!(client.get("/a.txt").body.len(), large.len());
    std::fs::remove_file(folder.path("www/a.txt")).unwrap();
    assert_eq!(client.get("/a.txt").text(), "other");
}
