//! `rerail replay --verify`, against old servers on loopback.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpListener;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use serde_json::{Value, json};

use crate::support::Folder;

const RULES: &str = "RewriteEngine On
RewriteRule ^/old/(.*)$ /new/$1 [R=301,L]
RewriteRule ^/gone$ - [G]
RewriteCond %{HTTP_USER_AGENT} bot
RewriteRule ^/page$ - [F]
";

struct OldServer {
    url: String,
    heads: Arc<Mutex<Vec<String>>>,
}

impl OldServer {
    /// `answer` gets each request's number and head, and gives the status line's end and any headers.
    /// For an empty answer the connection is closed.
    fn start(answer: impl Fn(usize, &str) -> String + Send + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let heads = Arc::new(Mutex::new(Vec::new()));
        let seen = Arc::clone(&heads);
        std::thread::spawn(move || {
            for (number, mut connection) in listener.incoming().flatten().enumerate() {
                let lines = BufReader::new(&connection).lines().map_while(Result::ok);
                let head = lines.take_while(|line| !line.is_empty()).collect::<Vec<_>>().join("\n");
                let answer = answer(number, &head);
                seen.lock().unwrap().push(head);
                if !answer.is_empty() {
                    _ = write!(connection, "HTTP/1.1 {answer}\r\nServer: Old/1.0\r\nContent-Length: 0\r\n\r\n");
                }
            }
        });
        Self { url, heads }
    }

    fn request_lines(&self) -> Vec<String> {
        self.heads.lock().unwrap().iter().map(|head| head.lines().next().unwrap().to_owned()).collect()
    }
}

/// As `RULES` say, but for `/old/b` and `/login`.
fn nearly_the_same(_: usize, head: &str) -> String {
    match head.split(' ').nth(1).unwrap() {
        "/old/b" => "302 Found\r\nLocation: /elsewhere".into(),
        "/login" => "401 Unauthorized".into(),
        "/gone" => "410 Gone".into(),
        "/page" if head.contains("bot") => "403 Forbidden".into(),
        target if target.starts_with("/old/") => format!("301 Moved\r\nLocation: /new/{}", &target[5..]),
        _ => "200 OK".into(),
    }
}

fn verify(folder: &Folder, old: &OldServer, arguments: &str) -> (i32, Value) {
    let command = format!("replay --json --rate 1000 --verify {} {arguments}", old.url);
    let output = folder.command("", &command).output().unwrap();
    let summary: Value = serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{output:?}"));
    (output.status.code().unwrap(), summary["verification"].clone())
}

fn combined(request: &str, agent: &str) -> String {
    format!("10.0.0.1 - - [20/Dec/2026:06:00:00 +0000] \"{request} HTTP/1.1\" 200 5 \"-\" \"{agent}\"\n")
}

#[test]
fn each_distinct_safe_request_is_sent_once_and_no_redirect_is_followed() {
    let requests = [
        ("GET /old/a", "x"),
        ("GET /old/a", "y"),
        ("HEAD /old/a", "x"),
        ("POST /page", "x"),
        ("GET /page", "x"),
        ("GET /page", r"bot\r\nX-Forged: 1"),
        ("GET http://other.example/page", "x"),
        (r"GET /a\r\nb", "x"),
    ];
    let log = requests.map(|(request, agent)| combined(request, agent)).concat();
    let log = log + "#Fields: date cs-uri-stem cs(Cookie)\n2026-12-20 /logout session=real\n";
    let folder = Folder::with(&[("site.conf", RULES), ("log", &log)]);
    let old = OldServer::start(nearly_the_same);
    let (status, found) = verify(&folder, &old, "--rules site.conf log");
    let sent = ["GET /old/a", "HEAD /old/a", "GET /page", "GET /page", "GET /page", "GET /logout"];
    assert_eq!(old.request_lines(), sent.map(|line| format!("{line} HTTP/1.1")));
    let heads = old.heads.lock().unwrap().join("\n");
    assert!(!heads.contains("\nX-Forged") && !heads.contains("session") && heads.contains("Host: other.example"));
    assert_eq!(json!([status, found["agreed"], found["not_comparable"]]), json!([0, 3, 3]));
    assert_eq!(json!([found["omissions"]["other_methods"], found["omissions"]["malformed"]]), json!([1, 1]));
}

#[test]
fn a_difference_comes_with_all_that_a_bug_report_needs() {
    let folder = Folder::with(&[("site.conf", RULES), ("urls", "/old/a\n/old/b\n/old/b\n/login\n")]);
    let old = OldServer::start(nearly_the_same);
    let (status, text) = folder.run(&format!("replay urls --rules site.conf --rate 1000 --verify {}", old.url));
    assert_eq!(status, 1);
    for part in [
        "Different answers: 1\n  site.conf:2  RewriteRule ^/old/",
        "GET http://www.example.com/old/b  (2 times)",
        "rerail      redirect 301 http://www.example.com/new/b",
        "old server  302 to http://www.example.com/elsewhere",
        "curl -si",
        "✓ matches \"/old/b\"",
        "The old server did more: 1\n  no rule\n  GET http://www.example.com/login",
        "(Old/1.0)\n  --rules=site.conf",
        env!("CARGO_PKG_VERSION"),
    ] {
        assert!(text.contains(part), "{part}: {text}");
    }
    folder.write("urls", "/login\n");
    assert_eq!(verify(&folder, &old, "--rules site.conf urls").0, 0);
}

#[test]
fn rerail_decides_by_the_scheme_and_address_that_the_old_server_saw() {
    let rules = "RewriteEngine On\nRewriteCond %{HTTPS} off\nRewriteCond %{REMOTE_ADDR} ^127\nRewriteRule ^ - [G]\n";
    let folder = Folder::with(&[("site.conf", rules), ("log", &combined("GET /", "x"))]);
    let old = OldServer::start(|_, _| "410 Gone".into());
    let (status, found) = verify(&folder, &old, "--rules site.conf --site https://a.example log");
    assert_eq!(json!([status, found["agreed"], found["omissions"]["other_scheme"]]), json!([0, 1, 1]));
}

#[test]
fn the_old_servers_own_port_in_a_redirect_is_counted_and_no_difference() {
    let port = Arc::new(std::sync::OnceLock::<String>::new());
    let own = Arc::clone(&port);
    let old =
        OldServer::start(move |_, _| format!("301 Moved\r\nLocation: http://www.example.com:{}/new/a", own.wait()));
    port.set(old.url.rsplit(':').next().unwrap().into()).unwrap();
    let folder = Folder::with(&[("site.conf", RULES), ("urls", "/old/a\n/old/b\n")]);
    let (_, found) = verify(&folder, &old, "--rules site.conf urls");
    assert_eq!(json!([found["agreed"], found["names_own_port"], found["differences"]["count"]]), json!([1, 1, 1]));
}

#[test]
fn saved_answers_pass_from_anywhere_and_catch_a_later_edit() {
    let rules = "Redirect 301 /old/a /new/a\nRedirect gone /gone\n";
    let urls = "/old/a\n/gone\n/a.txt\n/missing\n";
    let folder = Folder::with(&[("www/.htaccess", rules), ("www/a.txt", "a"), ("urls", urls), ("tests/keep", "mine")]);
    let old = OldServer::start(nearly_the_same);
    let site = "--rules www --upstream files --keep-going urls";
    for saved in ["site.test.toml", "site.test.toml", "tests/site.toml"] {
        let (status, found) = verify(&folder, &old, &format!("{site} --save {saved}"));
        assert_eq!(json!([status, found["agreed"], found["differences"]["count"]]), json!([1, 3, 1]));
        assert_eq!(folder.run(&format!("test {saved}")), (0, "3 passed, 0 failed\n".into()));
    }
    assert!(folder.read("site.test.toml").contains("--rules=www\"") && folder.read("site.test.toml").contains("a.txt"));
    folder.write("www/.htaccess", "Redirect gone /gone\n");
    assert_eq!(folder.run("test site.test.toml").0, 1);

    let (status, text) = folder.run(&format!("replay {site} --verify {} --save tests/keep", old.url));
    assert_eq!((status, folder.read("tests/keep")), (2, "mine".into()), "{text}");
}

#[test]
fn with_no_log_requests_are_made_up_from_the_rules() {
    let old = OldServer::start(nearly_the_same);
    let (status, found) = verify(&Folder::with(&[("site.conf", RULES)]), &old, "--rules site.conf");
    assert_eq!(status, 0, "{found:#}");
    assert!(found["agreed"].as_u64().unwrap() >= 4, "{found:#}");
    assert!(old.request_lines().contains(&"GET /gone HTTP/1.1".into()));
}

#[test]
fn the_rate_is_kept_to() {
    let folder = Folder::with(&[("site.conf", RULES), ("urls", "/1\n/2\n/3\n/4\n/5\n")]);
    let old = OldServer::start(nearly_the_same);
    let began = Instant::now();
    assert_eq!(folder.run(&format!("replay urls --rules site.conf --verify {}", old.url)).0, 0);
    assert!(began.elapsed().as_millis() >= 4 * 50);
}

#[test]
fn a_dead_slow_or_failing_old_server_is_an_error_and_no_list() {
    let urls: String = (0..20).map(|number| format!("/old/{number}\n")).collect();
    let folder = Folder::with(&[("site.conf", RULES), ("urls", &urls)]);
    let silent = TcpListener::bind("127.0.0.1:0").unwrap();
    // A socket that is bound and does not listen refuses connections, and keeps its port from others.
    let closed = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
    closed.bind(&std::net::SocketAddr::from(([127, 0, 0, 1], 0)).into()).unwrap();
    let dying = OldServer::start(|number, head| if number < 3 { nearly_the_same(0, head) } else { String::new() });
    for (url, flags, said) in [
        (format!("http://{}", closed.local_addr().unwrap().as_socket().unwrap()), "", "cannot connect"),
        (format!("http://{}", silent.local_addr().unwrap()), "--verify-timeout 100ms", "`GET /old/0 HTTP/1.1` within"),
        (OldServer::start(|_, _| "503 Unavailable".into()).url, "", "is not working: it answers 503"),
        (OldServer::start(|_, _| "400 This port is for TLS".into()).url, "", "it answers 400"),
        (OldServer::start(|_, _| "no".into()).url, "", "does not speak HTTP"),
        (dying.url, "", "has stopped working"),
    ] {
        let (status, text) = folder.run(&format!("replay urls --rules site.conf --rate 1000 --verify {url} {flags}"));
        assert!(status == 2 && text.contains(said) && text.lines().count() == 1, "{said}: {text}");
    }
}

#[test]
fn one_failing_url_on_a_healthy_server_is_a_difference() {
    let folder = Folder::with(&[("site.conf", RULES), ("urls", "/old/a\n/gone\n/old/c\n")]);
    let old = OldServer::start(|_, head| if head.contains("/gone") { String::new() } else { nearly_the_same(0, head) });
    let (status, found) = verify(&folder, &old, "--rules site.conf urls");
    let example = &found["differences"]["listed"][0]["examples"][0];
    assert_eq!(json!([status, found["agreed"], example["old_server"]]), json!([1, 2, "the connection is closed"]));
}
