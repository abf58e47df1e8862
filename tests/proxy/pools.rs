use std::net::TcpListener;
use std::sync::atomic::Ordering::Relaxed;

use rustix::process::Signal;

use crate::support::{Client, DRIVERS, Folder, Origin, Proxy, eventually, under_load};

fn serve_pool(folder: &Folder, pool: &str) -> Proxy {
    folder.write("c.toml", &format!("[[listener]]\naddress = '127.0.0.1:0'\n[[site]]\npool = 'p'\n[pool.p]\n{pool}"));
    folder.serve_exactly("--config c.toml --workers 1 --admin 127.0.0.1:0")
}

fn turns(proxy: &Proxy, count: usize) -> String {
    (0..count).map(|_| proxy.client().get("/").header("X-Origin").unwrap().to_owned()).collect()
}

#[test]
fn weights_share_the_requests_among_tcp_and_unix_members() {
    let folder = Folder::with(&[]);
    let (heavy, _light) = (Origin::start("a"), Origin::on_unix_socket(&folder.path("b.sock"), "b"));
    let proxy = serve_pool(&folder, &format!("members = [{{ url = '{}', weight = 2 }}, 'unix:b.sock']", heavy.url));
    assert_eq!(turns(&proxy, 6), "abaaba");
}

#[test]
fn least_connections_passes_over_a_member_that_is_busy() {
    let (a, b) = (Origin::start("a"), Origin::start("b"));
    let proxy =
        serve_pool(&Folder::with(&[]), &format!("members = ['{}', '{}']\nbalance = 'least_connections'", a.url, b.url));
    let mut waiting = proxy.client();
    waiting.send("GET /silence HTTP/1.1\r\nHost: a\r\n\r\n");
    eventually("the first member is busy", || a.state.connections.load(Relaxed) == 1);
    assert_eq!(turns(&proxy, 4), "bbbb");
}

#[test]
fn a_health_check_takes_a_member_out_and_brings_it_back() {
    let (a, b) = (Origin::start("a"), Origin::start("b"));
    let proxy = serve_pool(
        &Folder::with(&[]),
        &format!("members = ['{}', '{}']\nhealth = {{ path = '/health', interval = '50ms' }}", a.url, b.url),
    );
    a.state.is_ill.store(true, Relaxed);
    proxy.await_log("fails its health check: it answered 503", 1);
    assert_eq!(
        (turns(&proxy, 4), proxy.metric(&format!("upstream_healthy{{pool=\"p\",upstream=\"{}\"}}", a.url))),
        ("bbbb".into(), 0.0)
    );
    a.state.is_ill.store(false, Relaxed);
    proxy.await_log("is healthy again", 1);
    assert_eq!(turns(&proxy, 4).matches('a').count(), 2);
}

#[test]
fn a_post_that_could_not_be_sent_goes_to_another_member_until_the_dead_one_is_ejected() {
    let alive = Origin::start("a");
    let proxy = serve_pool(
        &Folder::with(&[]),
        &format!("members = ['unix:nobody.sock', '{}']\nmax_failures = 2\neject_for = '1h'", alive.url),
    );
    for _ in 0..10 {
        assert_eq!(
            proxy.client().send("POST /mirror HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\n\r\nhi").read().text(),
            "hi"
        );
    }
    assert_eq!(proxy.metric("upstream_retries_total"), 2.0);
}

#[test]
fn killing_one_of_two_upstreams_under_load_fails_no_get() {
    for driver in DRIVERS {
        let folder = Folder::with(&[]);
        let (doomed, survivor) = (folder.serve("--upstream echo"), folder.serve("--upstream echo"));
        let proxy = folder.serve(&format!(
            "--driver {driver} --upstream http://{} --upstream http://{}",
            doomed.addresses[0], survivor.addresses[0]
        ));
        let client = || {
            let mut client = proxy.client();
            move |number| assert_eq!(client.get(&format!("/{number}")).echoed().second_word(), format!("/{number}"))
        };
        under_load(client, |wait_for_more| {
            doomed.signal(Signal::KILL);
            wait_for_more(500);
        });
    }
}

#[test]
fn a_retry_sends_what_was_decided_the_first_time_with_its_own_members_host() {
    let choices: Vec<String> = (0..1000).map(|number| number.to_string()).collect();
    let rules = "RewriteEngine On\nRewriteMap any rnd:any.txt\nRewriteRule ^/a$ /${any:key} [PT]";
    let folder = Folder::with(&[("site.conf", rules), ("any.txt", &format!("key {}", choices.join("|")))]);
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let second = Origin::start("b");
    let upstreams = format!("--upstream http://{} --upstream {}", listener.local_addr().unwrap(), second.url);
    let proxy = folder.serve(&format!("--rules site.conf {upstreams}"));
    let mut client = proxy.client();
    client.send("GET /a HTTP/1.0\r\n\r\n");
    let first_try = Client::over(listener.accept().unwrap().0).read_head().unwrap();
    let second_try = client.read().echoed();
    assert_ne!(first_try.second_word(), "/a");
    assert_eq!(second_try.second_word(), first_try.second_word());
    assert_eq!(second_try.header("Host"), second.url.strip_prefix("http://"));
}
