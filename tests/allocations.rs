//! Once warm, a proxied request and a redirect allocate nothing. The proxy runs inside this process, under a counting allocator.

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;
use std::io::{BufRead, BufReader, Write};
use std::net::{TcpListener, TcpStream};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use rerail::internals::{Decision, Dialect, Given, Replayer, Response, RuleOptions, Scratch, SiteSource};

struct Counting;

static ALLOCATIONS: AtomicU64 = AtomicU64::new(0);

thread_local!(static OWN_ALLOCATIONS: Cell<u64> = const { Cell::new(0) });

/// By the kernel's name for the thread, which can be read without allocating.
fn is_worker() -> bool {
    let mut name = [0; 16];
    #[allow(unsafe_code)]
    // SAFETY: PR_GET_NAME writes at most 16 bytes.
    unsafe {
        libc::prctl(libc::PR_GET_NAME, name.as_mut_ptr())
    };
    name.starts_with(b"worker-")
}

#[allow(unsafe_code)]
// SAFETY: every call is passed on to the system's allocator unchanged. The default `realloc` calls `alloc`.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATIONS.fetch_add(is_worker().into(), Relaxed);
        OWN_ALLOCATIONS.set(OWN_ALLOCATIONS.get() + 1);
        // SAFETY: the caller's promises are `System`'s requirements.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, pointer: *mut u8, layout: Layout) {
        // SAFETY: `pointer` came from `System` with this layout.
        unsafe { System.dealloc(pointer, layout) }
    }
}

#[global_allocator]
static ALLOCATOR: Counting = Counting;

/// Reads a head, and returns its first line.
fn read_head(reader: &mut impl BufRead) -> Option<String> {
    let lines: Vec<String> = reader.lines().map_while(Result::ok).take_while(|line| !line.is_empty()).collect();
    lines.into_iter().next()
}

fn start_origin() -> String {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let url = format!("http://{}", listener.local_addr().unwrap());
    std::thread::spawn(move || {
        let mut peer = BufReader::new(listener.accept().unwrap().0);
        while let Some(line) = read_head(&mut peer) {
            let status = if line.starts_with("GET /new/") { 200 } else { 404 };
            // The body is one line, so that the client can read it as one.
            peer.get_mut()
                .write_all(format!("HTTP/1.1 {status} OK\r\nContent-Length: 3\r\n\r\nok\n").as_bytes())
                .unwrap();
        }
    });
    url
}

fn start_proxy(rules: &std::path::Path, driver: &str) -> TcpStream {
    let free_port = || TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string();
    let (address, admin, upstream) = (free_port(), free_port(), start_origin());
    let arguments = [
        "rerail",
        "serve",
        "--workers",
        "1",
        "--listen",
        &address,
        "--admin",
        &admin,
        "--upstream",
        &upstream,
        "--driver",
        driver,
        "--rules",
    ];
    let arguments: Vec<_> = arguments.into_iter().map(Into::into).chain([rules.into()]).collect();
    let server = std::thread::spawn(|| rerail::run(arguments));
    loop {
        assert!(!server.is_finished());
        match TcpStream::connect(&address) {
            Ok(stream) => return stream,
            Err(_) => std::thread::sleep(std::time::Duration::from_millis(5)),
        }
    }
}

#[test]
fn a_steady_state_request_allocates_nothing() {
    let folder = tempfile::tempdir().unwrap();
    let rules = folder.path().join("rewrite.config");
    std::fs::write(&rules, "RewriteCond %{HTTP_HOST} (a|b)\nRewriteRule ^/old/(\\d+)$ /new/$1?h=%1 [QSA,L]\nRewriteRule ^/moved/(.*)$ /there/$1 [R=301]").unwrap();
    for driver in ["auto", "epoll"] {
        let mut client = BufReader::new(start_proxy(&rules, driver));
        let mut allocations_in = |numbers: std::ops::Range<u32>| {
            let before = ALLOCATIONS.load(Relaxed);
            for number in numbers {
                for (path, expected) in [("old", "HTTP/1.1 200 OK"), ("moved", "HTTP/1.1 301 Moved Permanently")] {
                    let request = format!("GET /{path}/{number}?q=1 HTTP/1.1\r\nHost: a\r\nAccept: */*\r\n\r\n");
                    client.get_mut().write_all(request.as_bytes()).unwrap();
                    assert_eq!(read_head(&mut client).unwrap(), expected);
                    if path == "old" {
                        client.skip_until(b'\n').unwrap();
                    }
                }
            }
            ALLOCATIONS.load(Relaxed) - before
        };
        assert!(allocations_in(100_000..101_000) > 0, "the counter sees the worker");
        // The worker's housekeeping fills a buffer or two at its first ticks, whenever those come.
        assert!((2..12).any(|round| allocations_in(round * 100_000..round * 100_000 + 3_000) == 0), "{driver}");
    }
}

#[test]
fn a_warm_decision_of_the_gateway_examples_allocates_nothing() {
    for (dialect, rules, targets) in [
        (Dialect::Sap, "sap/actions.txt", ["/", "/gui?a=1", "/sap/admin"]),
        (Dialect::Ping, "ping", ["/health", "/shop/cart?a=1", "/none"]),
        (Dialect::Tyk, "tyk/apis", ["/library/books/7", "/library/books/7?year=1984", "/none"]),
    ] {
        let options = RuleOptions {
            rules: Some(rules.into()),
            dialect: Some(dialect),
            sessions: Some("tyk/sessions.json".into()),
            base: concat!(env!("CARGO_MANIFEST_DIR"), "/examples").into(),
            ..RuleOptions::default()
        };
        let (rules, headers) = (options.load().rules.unwrap(), vec!["X-Card: example-card".to_owned()]);
        let given = |target| Given { request: format!("GET {target}"), headers: headers.clone(), ..Given::default() };
        let requests = targets.map(|target| given(target).parse().unwrap());
        let (mut decision, mut scratch, mut response) = (Decision::default(), Scratch::default(), Response::default());
        let mut allocations_in_a_round = || {
            let before = OWN_ALLOCATIONS.get();
            for request in requests.iter().cycle().take(60) {
                rules.decide(request, &mut decision, &mut scratch, None);
                response.reset(302).headers.append(b"Location", b"/store/v2/login");
                rules.respond(request, &mut decision, &mut response, &mut scratch, None);
            }
            OWN_ALLOCATIONS.get() - before
        };
        assert!(allocations_in_a_round() > 0 && allocations_in_a_round() == 0, "{dialect:?}");
    }
}

#[test]
fn a_longer_log_takes_no_more_allocations_to_replay() {
    const LINES: &str = r#"10.0.0.1 - - [20/Dec/2026:06:00:00 +0000] "GET /product/7 HTTP/1.1" 200 5 "-" "curl"
{"method":"GET","scheme":"https","host":"a.example","url":"/old/page?a=%7e","status":200}
https://a.example/product/8
2026-12-20 /other q=1 a+b
"#;
    let plans = ["tomcat/rewrite.config", "apache/site.conf"].map(|rules| {
        let rules = Some(std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("examples").join(rules));
        SiteSource { rules: RuleOptions { rules, ..RuleOptions::default() }, ..SiteSource::default() }
            .build_offline()
            .result
            .unwrap()
            .1
    });
    let mut replayer = Replayer::new(&plans[0], "a.example".parse().unwrap(), 10);
    replayer.compare_with(&plans[1], false);
    let [_, short, long] = [50, 50, 500].map(|rounds| {
        let log = format!("#Fields: date cs-uri-stem cs-uri-query cs(User-Agent)\n{}", LINES.repeat(rounds));
        let before = OWN_ALLOCATIONS.get();
        replayer.play("log", log.as_bytes()).unwrap();
        OWN_ALLOCATIONS.get() - before
    });
    assert_eq!((short, replayer.finish("".as_ref()).requests), (long, 2400));
}
