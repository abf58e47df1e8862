use std::collections::BTreeMap;

use rerail::internals::{Dialect, Given, Simulator};

use crate::support::{Dice, Site, given};

fn site(text: impl AsRef<[u8]>) -> Site {
    Site::new(Dialect::Csv, "redirects.csv", &[("redirects.csv", text)])
}

#[test]
fn conformance() {
    crate::conformance::run_cases("csv", 75);
}

#[test]
fn every_way_of_saving_the_sheet_gives_the_same_result() {
    let plain = "/café,/b,302\n\"/c,d;e\",/f\n";
    let texts = [
        plain,
        "\u{feff}/café;/b;302.0\r\n\"/c,d;e\";/f;\r\n",
        "/café\t/b\t302 Found\r/c,d;e\t/f",
        "\n,,\n /café\u{a0}, /b ,temporary\n\n,,\n  \"/c,d;e\" , \"/f\"\n",
        "sep=;\n;/café;/b;302\n;\"/c,d;e\";/f\n",
        "Redirects for https://www.example.com\n\n/café,/b,302\n# the shop\n\"/c,d;e\",/f\n",
        "Site move,May,\n,,\nNo.,Status Code,NEW URL,Notes,old_url\n1,302,/b,\"two\nlines\",/café\n2,,/f,,\"/c,d;e\"\n",
        "Redirect To;Redirect From;Status;HTTP status\n/b;/café;done;302\n/f;\"/c,d;e\";open;\n",
        "source,destination,code\n/café,/b,302\nsource,destination,code\n\"/c,d;e\",/f,\n/caf%C3%A9,/b,302\n",
    ];
    let stray_byte = [b"# \xff\n", plain.as_bytes()].concat();
    let decomposed = plain.replace('é', "e\u{301}").into_bytes();
    let utf16 = format!("\u{feff}{plain}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let windows_1252 = plain.chars().map(|letter| letter as u8).collect();
    for bytes in texts.map(Vec::from).into_iter().chain([utf16, windows_1252, stray_byte, decomposed]) {
        let (site, shown) = (site(&bytes), bytes.escape_ascii());
        assert_eq!(site.diagnostics(), "", "{shown}");
        assert_eq!(
            [site.outcome("GET /caf%C3%A9", &[]), site.outcome("GET /c,d;e", &[])],
            ["302 /b", "301 /f"],
            "{shown}"
        );
    }
}

#[test]
fn another_code_page_is_refused_and_not_misread() {
    for cell in [&b"/\xed\xee\xe2\xee\xf1\xf2\xe8"[..], b"/men\xa8\xb9"] {
        assert!(site([cell, b",/b"].concat()).diagnostics().contains("neither Unicode nor Windows-1252"));
    }
}

#[test]
fn a_chain_is_a_warning_and_another_site_is_none() {
    let chained = site("from,to\n/a,/b\n/b,/c\n");
    assert!(chained.diagnostics().contains("row 2 leads to row 3"));
    assert_eq!(chained.outcome("GET /a", &[]), "301 /b");
    assert_eq!(site("/*,https://new.example/*\n/a,https://new.example/a\n").diagnostics(), "");
}

#[test]
fn long_chains_and_many_errors_give_bounded_reports() {
    let chain: String = (0..5000).map(|number| format!("/{number},/{}\n", number + 1)).collect();
    let loaded = site(&chain).load();
    assert!(loaded.rules.is_some() && loaded.diagnostics(false).contains("4899 more rows lead"));
    assert!(site(chain + "/5000,/0").diagnostics().contains("10 and 4991 more redirect in a loop"));
    assert!(site("/a,/b,9\n".repeat(1200)).diagnostics().contains("200 more rows have errors"));
}

#[test]
fn the_tables_find_what_a_scan_of_the_rows_finds() {
    let (mut dice, mut simulator, mut hits) = (Dice(fastrand::Rng::with_seed(5)), Simulator::default(), 0);
    for _ in 0..60 {
        let source = |number| ((dice.pick(&["", "", "a.example"]), dice.path(), dice.0.bool()), number);
        let rows: BTreeMap<_, usize> = (0..25).map(source).collect();
        let written = rows.iter().map(|((host, path, is_prefix), number)| {
            let (scheme, star) = (if host.is_empty() { "" } else { "https://" }, if *is_prefix { "*" } else { "" });
            format!("{scheme}{host}{path}{star},/to/{number}\n")
        });
        let rules = site(written.collect::<String>()).rules();
        for _ in 0..40 {
            let (host, path) = (dice.host(), dice.path());
            let fitting = rows.iter().filter(|((own_host, own_path, is_prefix), _)| {
                (own_host.is_empty() || own_host.eq_ignore_ascii_case(host))
                    && (path == *own_path || (*is_prefix && path.starts_with(own_path)))
            });
            let best = fitting.max_by_key(|((host, path, is_prefix), _)| (!is_prefix, path.len(), host.len()));
            let request = given(&format!("GET {path}"), &[&format!("Host: {host}")]);
            let response = request.run(&rules, &mut simulator, None).response.unwrap();
            let expected = best.map(|(_, number)| format!("/to/{number}"));
            assert_eq!(response.headers.first(b"Location"), expected.as_ref().map(String::as_bytes), "{host}{path}");
            hits += usize::from(best.is_some());
        }
    }
    assert!(hits > 600, "{hits}");
}

#[test]
fn a_pattern_keeps_the_clients_encoding_and_never_lets_it_choose_the_host() {
    let list = "source,target,regex\n^/go/(.*),$1,1\n^/shop,https://shop.example,1\n^/old(.*),https://new.example$1,1\n\
                ^/find/([^?]*),/search?q=$1,1\n_,-,1\n/moved,https://new.example/,1\n^/caf\u{e9}/(.*),/tea/${1}0,1\n";
    site(list).assert_verdicts(&[
        ("/go//evil.example", "301 /evil.example"),
        ("/go/https://evil.example", "301 /https://evil.example"),
        ("/go/\\evil.example", "301 /%5Cevil.example"),
        ("/shop.evil.example", "301 https://shop.example/.evil.example"),
        ("/shop?a=1", "301 https://shop.example?a=1"),
        ("/old@evil.example", "301 https://new.example/@evil.example"),
        ("/old/a%2Fb?c=%26&d", "301 https://new.example/a%2Fb?c=%26&d"),
        ("/find/a&b", "301 /search?q=a%26b"),
        ("/a_b_c?d_e", "301 /a-b-c?d-e"),
        ("//evil.example/moved", "301 /evil.examplehttps://new.example/"),
        ("/caf%C3%A9/1", "301 /tea/10"),
    ]);
    assert!(site("^/(.*),https://$1.example/,1").diagnostics().contains("choose the target's host"));
}

#[test]
fn pattern_rows_come_last_and_in_the_files_order() {
    let list = "id,source,matching,destination,type,category,status,ignore\n\
                1,a,start,/first#top,302,,active,\n2,b,contains,/second,301,,active,\n3,/abc/,exact,/exact,301,,active,\n\
                4,.pdf,end,,410,,active,\n5,^x/(\\d+)$,regex,/n/$1,307,,active,\n6,\u{c9}t\u{e9},exact,summer,301,,active,case\n\
                7,v1.0/notes,exact,/notes,301,,trashed,\n8,/w/*,exact,/wide,301,,active,\n";
    let site = site(list);
    site.assert_verdicts(&[
        ("/abc", "301 /exact"),
        ("/ab?q", "302 /first?q#top"),
        ("/w/1", "301 /wide"),
        ("/cb/", "301 /second"),
        ("/CB", "forward /CB"),
        ("/c.pdf", "410"),
        ("/x/7/?q", "307 /n/7?q"),
        ("/%C3%A9T%C3%89/", "301 /summer"),
    ]);
    assert!(site.load().report.notes.iter().any(|note| note.starts_with("1 row of")));
}

#[test]
fn the_index_changes_no_pattern_rows_decision() {
    let mut dice = Dice(fastrand::Rng::with_seed(9));
    let mut applied = 0;
    for _ in 0..40 {
        let mut redirection = "source,target,regex\n".to_owned();
        let mut rank_math = "source,matching,destination\n".to_owned();
        for number in 0..12 {
            redirection += &format!("\"{}\",/to/{number}/$1,1\n", dice.pattern("/"));
            rank_math += &format!("{},{},/to/{number}\n", dice.path(), dice.pick(&["start", "end", "contains"]));
        }
        let requests: Vec<_> = (0..30).map(|_| dice.request()).collect();
        for list in [redirection, rank_math] {
            applied += site(&list).assert_index_changes_nothing(&requests, &list);
        }
    }
    assert!(applied > 1000, "{applied}");
}

#[test]
fn cloudflares_rows_rank_by_path_then_host_then_scheme() {
    let list = "a.example/,https://to.example/1,301,,true,true\nb.a.example/,https://to.example/2,301,,true,true\n\
                c.b.a.example/,https://to.example/3,301,,,true\nhttps://c.b.a.example/,https://to.example/4,301,,,true\n\
                a.example/x,https://to.example/5/?own,301,true,true,true,true\nhttp://d.example/,https://d.example/\n";
    let site = site(list);
    assert_eq!(site.diagnostics(), "");
    for (host, https, path, expected) in [
        ("z.a.example", false, "/p", "301 https://to.example/1"),
        ("z.b.a.example", false, "/p", "301 https://to.example/2"),
        ("c.b.a.example", false, "/p", "301 https://to.example/3"),
        ("c.b.a.example", true, "/p", "301 https://to.example/4"),
        ("z.c.b.a.example", true, "/p", "301 https://to.example/2"),
        ("c.b.a.example", true, "/x/y", "301 https://to.example/5/y?own"),
        ("a.example", true, "/x/?q", "301 https://to.example/5/?q"),
        ("d.example", false, "/", "301 https://d.example/"),
        ("d.example", true, "/", "forward /"),
    ] {
        let request = Given { https, ..given(&format!("GET {path}"), &[&format!("Host: {host}")]) };
        assert_eq!(site.verdict_on(&request), expected, "{host}{path}");
    }
}

#[test]
fn with_a_fallback_a_row_that_cannot_run_takes_only_its_own_requests() {
    let list = "source,target,regex,code,type\n/a,/b,0,301,url\n/lost,/unknown,0,302,url\n/twice,/c,0,301,url\n\
                /twice,/d,0,301,url\n/loop,/loop,0,301,url\n^/pass/,/e,1,200,pass\n";
    site(list).beside_old_server().assert_verdicts(&[
        ("/a", "301 /b"),
        ("/lost", "fallback"),
        ("/twice", "fallback"),
        ("/loop", "fallback"),
        ("/pass/1", "fallback"),
        ("/other", "forward /other"),
    ]);
    let unreadable = site(format!("{list}(,/f,1,301,url\n")).beside_old_server();
    unreadable.assert_verdicts(&[("/a", "301 /b"), ("/other", "fallback")]);
}

#[test]
fn what_may_have_been_meant_otherwise_is_a_warning() {
    for (list, name) in [
        ("/a/(\\d+),/b/$1", "pattern-as-text"),
        ("/a/:slug,/b/:slug", "pattern-as-text"),
        ("/a,/b,301,false", "unnamed-switch"),
    ] {
        let loaded = site(list).load();
        assert!(loaded.rules.is_some() && loaded.diagnostics(false).contains(name), "{list}");
    }
    assert_eq!(site("/wiki/Mercury_(planet),/mercury").diagnostics(), "");
}

#[test]
fn a_status_column_of_states_is_not_the_http_status() {
    let list = "Old Intranet URL;New Portal URL;Status;Type\na;b;Active;302\na;c;Disabled;301\n";
    site(list).assert_verdicts(&[("/a", "302 /b")]);
    assert!(site("Old wiki URL,Old shop URL,New\n/a,/b,/c").diagnostics().contains("mean the same"));
}

#[test]
fn the_example_loads_without_a_warning() {
    let site = site(include_str!("../../examples/csv/redirects.csv"));
    assert_eq!(site.diagnostics(), "");
    assert_eq!(site.outcome("GET /blog/2020/hello?ref=a", &[]), "301 https://news.example.com/2020/hello?ref=a");
}
