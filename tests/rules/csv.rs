use std::collections::BTreeMap;

use rerail::internals::{Dialect, Simulator};

use crate::support::{Dice, Site, given};

fn site(text: impl AsRef<[u8]>) -> Site {
    Site::new(Dialect::Csv, "redirects.csv", &[("redirects.csv", text)])
}

#[test]
fn conformance() {
    crate::conformance::run_cases("csv", 43);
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
fn the_example_loads_without_a_warning() {
    let site = site(include_str!("../../examples/csv/redirects.csv"));
    assert_eq!(site.diagnostics(), "");
    assert_eq!(site.outcome("GET /blog/2020/hello?ref=a", &[]), "301 https://news.example.com/2020/hello?ref=a");
}
