//! Whole responses from generated sites, with their files, index files, scripts and guards. Both servers use one PHP-FPM.

use std::net::SocketAddr;
use std::os::unix::fs::PermissionsExt;

use rerail::internals::{Given, Response};

use crate::fixtures::{Php, write_dated};
use crate::generate::Generator;
use crate::httpd::{self, Httpd};
use crate::support::Folder;
use crate::{Tally, seeds, text};

const SITES: usize = 25;
const REQUESTS: usize = 30;
const MODULES: &str = "authz_user authn_core authn_file auth_basic mime autoindex negotiation expires proxy_fcgi";

/// Both have the password `lantern`.
const USERS: &str = "ada:{SHA}VxVDhl2FyBE7m6/7u4aAqJJGLL4=\nbo:{SHA}VxVDhl2FyBE7m6/7u4aAqJJGLL4=\n";

const SCRIPT: &str = r#"<?php
$wanted = '/^(REQUEST_(METHOD|URI)|QUERY_STRING|SCRIPT_(NAME|FILENAME)|PATH_INFO|PHP_SELF|DOCUMENT_ROOT|REMOTE_USER'
    . '|(REDIRECT_)+(STATUS|URL|QUERY_STRING|REQUEST_METHOD|REMOTE_USER)|(REDIRECT_)*SITE_.*)$/';
ksort($_SERVER);
foreach ($_SERVER as $name => $value) if (preg_match($wanted, $name)) echo "$name=$value ";
"#;

const SERVER: &str = r#"TypesConfig /etc/mime.types
<Directory FOLDER>
AllowOverride All
Options FollowSymLinks
Require all granted
</Directory>
DirectoryIndex index.html index.php
<Files .ht*>
Require all denied
</Files>
<FilesMatch \.php$>
<If "-f %{REQUEST_FILENAME}">
SetHandler "proxy:unix:FOLDER/php.sock|fcgi://localhost"
</If>
</FilesMatch>
"#;

/// Writes the sites, and returns each one's files and rules as a failure shows them.
fn write_sites(generator: &mut Generator, folder: &Folder) -> Vec<String> {
    let base = folder.path("sites.conf").parent().unwrap().display().to_string();
    let write_file =
        |path: &str| write_dated(folder, path, if path.ends_with(".php") { SCRIPT } else { path }.as_bytes());
    write_file("aliased/index.html");
    write_file("aliased/page.php");
    folder.write("users", USERS);
    let mut server = SERVER.to_owned();
    let mut descriptions = Vec::new();
    for number in 0..SITES {
        let mut shown = generator.grow("host");
        server += &format!(
            "<VirtualHost *>\nServerName s{number}.example\nDocumentRoot FOLDER/{number}\n{shown}\n</VirtualHost>\n"
        );
        for inner in ["", "a/", "a/b/", "c/"] {
            std::fs::create_dir_all(folder.path(&format!("{number}/{inner}"))).unwrap();
            let files = generator.grow("file*9");
            for file in files.lines() {
                write_file(&format!("{number}/{inner}{file}"));
            }
            let rules = generator.grow("htaccess*1");
            folder.write(&format!("{number}/{inner}.htaccess"), &rules.replace("FOLDER", &base));
            shown += &format!("\n# /{inner} holds {}\n{rules}", files.replace('\n', " "));
        }
        descriptions.push(shown.lines().filter(|line| !line.is_empty()).collect::<Vec<_>>().join("\n"));
    }
    folder.write("sites.conf", &server.replace("FOLDER", &base));
    descriptions
}

fn fetch(server: SocketAddr, given: &Given) -> (Response, String) {
    let bytes = httpd::ask(server, given);
    let mut response = Response::default();
    let head = response.parse(&bytes).unwrap().unwrap();
    (response, text(&bytes[head.length..]))
}

/// What the two servers are meant to agree on. Each has its own stock pages and its own layout for a listing.
fn summary((response, body): &(Response, String), is_stock: bool) -> String {
    let values = |name: &str| {
        let lines: Vec<String> = response.headers.all(name.as_bytes()).map(text).collect();
        let mut members: Vec<String> =
            lines.iter().flat_map(|line| line.split(',')).map(|it| it.trim().to_owned()).collect();
        members.retain(|member| member != "negotiate");
        members.sort();
        (!members.is_empty()).then(|| format!(" {name}: {}", members.join(",")))
    };
    let mut summary = response.status.to_string();
    if response.status == 500 {
        // rerail's own failures carry none of the rules' headers.
        return summary;
    }
    summary.extend(
        ["Location", "WWW-Authenticate", "Cache-Control", "Vary", "X-Trail", "X-Always"].into_iter().filter_map(values),
    );
    if body.contains("<title>Index of ") {
        let links = body.split("href=\"").skip(1).filter_map(|rest| rest.split('"').next());
        summary.extend(links.filter(|link| !link.starts_with(['/', '.', '?'])).map(|link| format!(" {link}")));
    } else if !is_stock {
        summary.extend(["Content-Type", "Content-Range"].into_iter().filter_map(values));
        summary += &format!(" {body}");
    }
    summary
}

/// `None` where rerail differs on purpose.
fn by_apache(given: &Given, answer: &(Response, String), is_stock: bool) -> Option<String> {
    let (response, _) = answer;
    let has = |name: &str| response.headers.first(name.as_bytes()).is_some();
    // rerail takes a range only of a file, and only with GET, as RFC 9110 has it.
    let differs = response.status == 206 && (!has("Last-Modified") || !given.request.starts_with("GET"));
    (!differs).then(|| summary(answer, is_stock))
}

fn compare(seed: u64, tally: &mut Tally) -> Option<()> {
    let mut generator = Generator::with_grammar(include_str!("sites.txt"), seed);
    let folder = Folder::with(&[]);
    let sites = write_sites(&mut generator, &folder);
    let _php = Php::start(&folder, 2)?;
    std::fs::set_permissions(folder.path("php.sock"), std::fs::Permissions::from_mode(0o666)).unwrap();
    let httpd = Httpd::start(folder.path("sites.conf").parent()?, MODULES, "");
    let rerail = folder.serve("--rules sites.conf --dialect apache --upstream files");
    for (number, shown) in sites.iter().enumerate() {
        let mut requests: Vec<Given> =
            (0..REQUESTS).map(|_| generator.request(&format!("s{number}.example"))).collect();
        for given in &mut requests {
            given.headers.dedup_by(|later, earlier| later[..5] == earlier[..5]);
            let theirs = fetch(httpd.address, given);
            let is_head_of_own_page =
                given.request.starts_with("HEAD") && theirs.0.headers.first(b"Last-Modified").is_none();
            let is_stock = theirs.1.starts_with("<!DOCTYPE HTML PUBLIC") || is_head_of_own_page;
            let ours = summary(&fetch(rerail.addresses[0], given), is_stock);
            let case = || format!("seed {seed}: {} {:?}\n{shown}", given.request, given.headers);
            if !tally.agree(by_apache(given, &theirs, is_stock), ours, case) {
                break;
            }
        }
    }
    Some(())
}

#[test]
fn whole_sites_answer_as_in_apache() {
    let mut tally = Tally::default();
    if httpd::is_installed() && seeds(0..6).try_for_each(|seed| compare(seed, &mut tally)).is_some() {
        tally.conclude();
    }
}
