use rerail::internals::{Decision, Dialect, Given, Outcome, Scratch, Simulator, Trace};
use serde_json::{Value, json};

use crate::support::{Dice, Site, given};

/// A keyless Classic API on `/`.
pub fn api(lists: Value) -> Value {
    json!({
        "api_id": "main",
        "use_keyless": true,
        "enable_context_vars": true,
        "proxy": {"listen_path": "/", "target_url": "http://app.internal", "strip_listen_path": true},
        "version_data": {"not_versioned": true, "versions": {"Default": {"use_extended_paths": true, "extended_paths": lists}}},
    })
}

pub fn rewriting(pattern: &str, target: &str, triggers: Value) -> Value {
    let entry = |method| json!({"path": "/", "method": method, "match_pattern": pattern, "rewrite_to": target, "triggers": triggers});
    api(json!({"url_rewrites": [entry("GET"), entry("POST")]}))
}

pub fn site(apis: &[Value]) -> Site {
    let names: Vec<_> = (0..apis.len()).map(|number| format!("apis/{number}.json")).collect();
    let files: Vec<_> = names.iter().zip(apis).map(|(name, api)| (name.as_str(), format!("{api:#}"))).collect();
    Site::new(Dialect::Tyk, "apis", &files)
}

fn with_sessions(api: &str, sessions: &str) -> Site {
    let mut site = Site::new(Dialect::Tyk, "apis", &[("apis/api.json", api), ("apis/sessions.json", sessions)]);
    site.options.sessions = Some("apis/sessions.json".into());
    site
}

#[test]
fn conformance() {
    crate::conformance::run_cases("tyk", 223);
}

fn on(listen_path: &str, lists: Value, settings: Value) -> Value {
    let mut api = api(lists);
    api["api_id"] = listen_path.into();
    api["proxy"]["listen_path"] = listen_path.into();
    api.as_object_mut().unwrap().extend(settings.as_object().unwrap().clone());
    api
}

#[test]
fn what_cannot_be_run_takes_only_its_own_endpoint_or_api_to_the_fallback() {
    let lists = json!({"virtual": [{"path": "/made", "method": "GET"}], "black_list": [{"path": "/made/no"}]});
    let apis = [
        on("/a/", lists, json!({})),
        on("/oauth/", Value::Null, json!({"use_keyless": false, "use_oauth2": true})),
        on("/tokens/", Value::Null, json!({"use_keyless": false})),
        on("/later/", Value::Null, json!({"require_badge": true})),
        on("/office/", Value::Null, json!({"use_mutual_tls_auth": true, "allowed_ips": ["192.0.2.0/24"]})),
        json!({"rate": 5}),
    ];
    site(&apis).beside_old_server().assert_verdicts(&[
        ("/a/b", "forward /b"),
        ("/a/made", "fallback"),
        ("POST /a/made", "forward /made"),
        ("/a/made/no", "403"),
        ("/oauth/b", "fallback"),
        ("/tokens/b", "fallback"),
        ("/later/b", "fallback"),
        ("/office/b", "403"),
        ("/unknown", "fallback"),
    ]);
}

#[test]
fn a_waiver_goes_as_far_as_the_features_purpose() {
    let entry = |path| json!([{"path": path, "method": "GET"}]);
    let lists = json!({"virtual": entry("/made"), "validate_json": entry("/checked"), "hard_timeouts": entry("/slow")});
    let mut site = site(&[on("/a/", lists, json!({}))]);
    site.options.allow_unsupported = ["virtual", "validate_json", "hard_timeouts"].map(String::from).into();
    site.assert_verdicts(&[
        ("/a/made", "403"),
        ("/a/checked", "403"),
        ("/a/slow", "forward /slow"),
        ("/a/b", "forward /b"),
    ]);
}

#[test]
fn classic_keys_count_in_any_letter_case() {
    let text = format!("{:#}", api(json!({"Black_List": [{"PATH": "/no"}]}))).replace("\"proxy\"", "\"Proxy\"");
    let site = Site::new(Dialect::Tyk, "api.json", &[("api.json", text)]);
    assert_eq!(site.diagnostics(), "");
    site.assert_verdicts(&[("/no", "403"), ("/yes", "forward /yes")]);
}

#[test]
fn an_upstream_url_is_refused_for_its_real_cause() {
    for (url, cause) in [
        ("", "needs an upstream URL"),
        ("app:80", "has no scheme"),
        ("http://ann:pw@app", "holds credentials"),
        ("env://RERAIL_NEVER_SET", "`RERAIL_NEVER_SET` is not set"),
    ] {
        let mut api = api(Value::Null);
        api["proxy"]["target_url"] = url.into();
        let said = site(&[api]).diagnostics();
        assert!(said.contains(cause) && said.matches("error").count() == 1, "{said}");
    }
}

fn generated_api(dice: &mut Dice, number: usize) -> Value {
    let entry = |dice: &mut Dice| {
        let path = [
            dice.path(),
            format!("/{}{}", dice.word(), dice.pick(&["/{id}", "/{id}/", "/{a}/{b}", "{rest}", "/{id}/b", "{a}{b}"])),
            format!("/*/{}", dice.word()),
            dice.pattern("/"),
        ];
        let target = [dice.path(), format!("/{}/$1", dice.word()), "tyk://self/$1".into(), "tyk://0/$1".into()];
        json!({
            "path": path[dice.0.usize(..4)],
            "method": dice.pick(&["GET", "GET", "GET", "POST"]),
            "ignore_case": dice.0.bool(),
            "add_headers": {"X-Seen": dice.word()},
            "match_pattern": dice.pattern("/"),
            "rewrite_to": target[dice.0.usize(..4)],
        })
    };
    let sizes = [
        ("url_rewrites", 9),
        ("transform_headers", 4),
        ("transform_response_headers", 4),
        ("ignored", 3),
        ("black_list", 2),
        ("internal", 2),
    ];
    let mut list = |(key, most)| (key, (0..dice.0.usize(..most)).map(|_| entry(dice)).collect::<Value>());
    let mut api = api(sizes.into_iter().map(&mut list).collect());
    let (domains, word) = (["", "", "a.example", "{x}.example", "{x:www|b}.a.example", "B.example"], dice.word());
    let listen_paths = ["/".into(), format!("/{word}"), format!("/{word}/"), format!("/{{x}}/{word}"), dice.path()];
    api["api_id"] = number.to_string().into();
    api["domain"] = dice.pick(&domains).into();
    api["proxy"]["listen_path"] = listen_paths[dice.0.usize(..5)].as_str().into();
    api["proxy"]["strip_listen_path"] = dice.0.bool().into();
    api
}

#[test]
fn the_index_changes_no_decision() {
    let (mut dice, mut applied) = (Dice(fastrand::Rng::with_seed(7)), 0);
    for _ in 0..100 {
        let mut apis: Vec<_> = (0..dice.0.usize(1..7)).map(|number| generated_api(&mut dice, number)).collect();
        let mut taken = std::collections::HashSet::new();
        apis.retain(|api| taken.insert(format!("{}{}", api["domain"], api["proxy"]["listen_path"])));
        let mut site = site(&apis);
        site.options.tyk_path_prefix_matching = dice.0.bool();
        site.options.tyk_path_suffix_matching = dice.0.u8(..4) == 0;
        let requests: Vec<_> = (0..40).map(|_| dice.request()).collect();
        applied += site.assert_index_changes_nothing(&requests, &format!("{:#}", Value::from(apis)));
    }
    assert!(applied > 1500, "{applied}");
}

#[test]
fn the_gateway_wide_settings_anchor_paths() {
    let mut api = api(json!({"black_list": [{"path": "/admin", "method": "GET"}]}));
    api["proxy"]["listen_path"] = "/app".into();
    let mut site = site(&[api]);
    let is_served = |site: &Site| {
        ["/app/admin", "/app/x/admin", "/app/admin/x", "/apple"]
            .map(|path| site.outcome(&format!("GET {path}"), &[]).len() > 3)
    };
    assert_eq!(is_served(&site), [false, false, false, true]);
    site.options.tyk_path_prefix_matching = true;
    assert_eq!(is_served(&site), [false, true, false, true]);
    site.options.tyk_path_suffix_matching = true;
    assert_eq!(is_served(&site), [false, true, true, true]);
    site.options.tyk_strict_routes = true;
    assert_eq!(is_served(&site), [false, true, true, false]);
}

#[test]
fn a_body_is_asked_for_only_when_a_rule_reads_it() {
    let trigger = json!({"on": "any", "rewrite_to": "/t", "options": {"header_matches": {"X-A": {"match_rx": "."}}, "payload_matches": {"match_rx": "x"}}});
    let form = "Content-Type: application/x-www-form-urlencoded";
    for (api, request, header, is_needed) in [
        (rewriting("/a", "/b", json!([trigger])), "POST /a", form, true),
        (rewriting("/a", "/b", json!([trigger])), "POST /a", "X-A: 1", false),
        (rewriting("/a", "/b", json!([trigger])), "POST /c", form, false),
        (rewriting("/a", "/b", json!([trigger])), "PUT /a", form, false),
        (rewriting("/a", "/$tyk_context.request_data_x", Value::Null), "POST /a", form, true),
        (rewriting("/a", "/$tyk_context.request_data_x", Value::Null), "POST /a", "Content-Type: text/xml", false),
        (rewriting("/a", "/$tyk_context.path", Value::Null), "POST /a", form, false),
    ] {
        let given = Given { body: Some("x=1".into()), ..given(request, &[header]) };
        let mut decision = Decision::default();
        site(&[api]).rules().decide(&given.parse().unwrap(), &mut decision, &mut Scratch::default(), None);
        assert_eq!(decision.outcome == Outcome::NeedsBody, is_needed, "{given:?}");
    }
}

#[test]
fn a_client_cannot_choose_the_upstream() {
    for (target, expected, is_warned_of) in [
        ("http://$1/x", "403", true),
        ("http://app.internal$1", "403", true),
        ("$tyk_context.headers_X_To/x", "403", true),
        ("$2", "403", false),
        ("http://app.internal/$1", "forward /evil", false),
    ] {
        let site = site(&[rewriting(r"^/(\w+)\?(.*)", target, Value::Null)]);
        assert_eq!(site.outcome("GET /evil?http://evil/", &["X-To: http://evil"]), expected, "{target}");
        assert_eq!(site.diagnostics().contains("client-chooses-upstream"), is_warned_of, "{target}");
    }
}

#[test]
fn a_client_cannot_start_a_loop_or_prolong_one_without_end() {
    assert_eq!(site(&[rewriting(r"\?(.*)", "$1", Value::Null)]).outcome("GET /?tyk://self/inner", &[]), "403");
    let endless = site(&[rewriting(r"(\?.*)?$", "tyk://self/a$1", Value::Null)]);
    assert_eq!(endless.outcome("GET /a?loop_limit=99999999999", &[]), "500");
}

#[test]
fn stripping_the_listen_path_cannot_climb_out_of_the_target() {
    let mut api = api(Value::Null);
    api["proxy"] =
        json!({"listen_path": "/docs", "target_url": "http://app.internal/public", "strip_listen_path": true});
    let site = site(&[api]);
    for (path, expected) in
        [("/docs../x", "400"), ("/docs%2e%2e%2fx", "400"), ("/docs/..%2fx", "301 /x"), ("//evil/", "301 /evil/")]
    {
        assert_eq!(site.outcome(&format!("GET {path}"), &[]), expected, "{path}");
    }
}

#[test]
fn a_loop_from_an_open_endpoint_does_not_skip_authentication() {
    let mut api = rewriting("^/open", "tyk://self/closed", Value::Null);
    api["use_keyless"] = false.into();
    api["version_data"]["versions"]["Default"]["extended_paths"]["ignored"] = json!([{"path": "^/open"}]);
    let site = with_sessions(&api.to_string(), r#"{"k": {}}"#);
    assert_eq!(
        [site.outcome("GET /open", &[]), site.outcome("GET /open", &["Authorization: k"])],
        ["401", "forward /closed"]
    );
}

#[test]
fn patterns_built_from_requests_stay_right_and_bounded() {
    let rules = site(&[rewriting("^/$tyk_context.headers_X_Team$", "/own", Value::Null)]).rules();
    let mut simulator = Simulator::default();
    let mut status_and_target = |path: &str, team: &str| {
        let exchange = given(&format!("GET /{path}"), &[&format!("X-Team: {team}")]).run(&rules, &mut simulator, None);
        (exchange.response.unwrap().status, exchange.forwarded.is_some_and(|it| it.target_as_sent() == b"/own"))
    };
    for number in (0..600).map(|turn| turn % 300) {
        assert_eq!(status_and_target("7", &number.to_string()), (200, number == 7));
    }
    assert_eq!(status_and_target("7", &"x".repeat(5000)), (400, false));
}

/// Everything that an operator can be shown: messages, the kept sources, and a trace.
fn everything_shown(site: &Site, request: Option<Given>) -> String {
    let loaded = site.load();
    let mut shown = loaded.diagnostics(false);
    shown.extend(loaded.report.sources.iter().map(|source| source.text()));
    if let Some(request) = request {
        let mut trace = Trace::default();
        assert!(request.run(&site.rules(), &mut Simulator::default(), Some(&mut trace)).forwarded.is_some());
        shown += &format!("{:?}", trace.steps);
    }
    shown
}

#[test]
fn no_secret_is_shown_in_a_trace_or_a_source() {
    let options = json!({
        "header_matches": {"Authorization": {"match_rx": "(.*)"}},
        "session_meta_matches": {"plan": {"match_rx": "(.*)"}},
        "request_context_matches": {"token": {"match_rx": "^(....)"}},
    });
    let target = "tyk://self/in/$tyk_context.token/$tyk_meta.plan/$tyk_context.trigger-0-token-0";
    let mut api = rewriting(r"^/a\?k=(\w+)", "/b", json!([{"on": "all", "options": options, "rewrite_to": target}]));
    api["use_keyless"] = false.into();
    api["auth"] = json!({"use_param": true, "param_name": "k"});
    api["jwt_source"] = "HUSH1".into();
    api["version_data"]["versions"]["Default"]["global_headers"] = json!({"X-Api-Key": "HUSH2", "X-Plain": "shown"});
    let site = with_sessions(&format!("{api:#}"), r#"{"HUSH3/t": {"meta_data": {"plan": "HUSH4 é"}}}"#);
    let shown = everything_shown(&site, Some(given("GET /a?k=HUSH3%2ft", &["Authorization: Bearer HUSH5"])));
    assert!(!shown.contains("HUSH") && !shown.contains('é'), "{shown}");
    assert!(shown.contains("shown") && shown.contains("/in/***/***/***"), "{shown}");
}

#[test]
fn no_secret_is_shown_when_a_file_is_broken() {
    let good = api(Value::Null).to_string();
    let with = |members: &str| good.replacen('{', &format!("{{{members},"), 1);
    let jwt = r#""enable_jwt": true, "jwt_signing_method": "rsa", "jwt_source": "HUSH""#;
    for (api, sessions) in [
        (with(jwt).replace(r#""use_keyless":true"#, r#""use_keyless":false"#), "{}"),
        (with(r#""jwt_source": "HUSH" "name": 1"#), "{}"),
        (with(r#""global_headers": {"Authorization": "HUSH",,}"#), "{}"),
        (with(r#""jwt_source": "HUSH", "jwt_source": "", "name": [] /* "secret": "HUSH" */"#), "{}"),
        (good.replace("http://", "http://user:HUSH@"), "{}"),
        (r#"{"HUSH": {"rate": 1}}"#.into(), "{}"),
        (good.clone(), r#"{"HUSH": 1, "HUSH2": {"expires": "HUSH"}}"#),
        (good.clone(), r#"{"HUSH": {} "HUSH2": {}}"#),
        (good.clone(), r#"{"HUSH": {"apply_policies": ["HUSH"]}}"#),
    ] {
        let shown = everything_shown(&with_sessions(&api, sessions), None);
        assert!(shown.contains("error") && !shown.contains("HUSH"), "{shown}");
    }
    for yaml in [
        "key: &k HUSH\nx-tyk-api-gateway:\n  source: *k\n",
        "x-tyk-api-gateway:\n  source: |\n    HUSH\n    HUSH\n a: [",
    ] {
        let shown = everything_shown(&Site::new(Dialect::Tyk, "api.yaml", &[("api.yaml", yaml)]), None);
        assert!(shown.contains("error") && !shown.contains("HUSH"), "{shown}");
    }
}

#[test]
fn check_reports_every_error_with_its_line() {
    let definition = include_str!("../../examples/tyk/apis/library.yaml")
        .replace("strip: true", "strip: 1")
        .replace("in: query", "in: qeury")
        .replace(r"(\d+)", r"(\d+");
    let said = Site::new(Dialect::Tyk, "api.yaml", &[("api.yaml", definition)]).diagnostics();
    for part in ["api.yaml:17:36", "api.yaml:27:11", "did you mean `query`?", "no-sessions", "unknown-loop-target"] {
        assert!(said.contains(part), "{part}: {said}");
    }
}

#[test]
fn authentication_that_is_left_to_the_upstream_is_not_replaced_by_tokens() {
    let moved = |path, to| json!({"path": path, "method": "GET", "match_pattern": ".*", "rewrite_to": to});
    let mut api = api(json!({"url_rewrites": [moved("/b", "/a"), moved("/c", "http://other.internal/c")]}));
    api["use_keyless"] = false.into();
    api["use_oauth2"] = true.into();
    let mut site = site(&[api]);
    site.options.allow_unsupported.push("use_oauth2".into());
    assert_eq!(site.outcome("GET /a", &[]), "forward /a");
    assert_eq!(["GET /b", "GET /c"].map(|request| site.outcome(request, &[])), ["403", "403"]);
}

#[test]
fn the_example_does_what_it_says() {
    let folder = concat!(env!("CARGO_MANIFEST_DIR"), "/examples/tyk");
    let mut site = Site::new(Dialect::Tyk, &format!("{folder}/apis"), &[] as &[(_, &str)]);
    site.options.sessions = Some(format!("{folder}/sessions.json").into());
    assert_eq!(site.diagnostics(), "");
    assert_eq!(
        site.outcome("GET /library/books/7", &["X-Card: example-card"]),
        "forward /v2/catalogue?book=7&branch=north"
    );
    assert_eq!(site.outcome("GET /library/books/7?year=1984", &["X-Card: example-card"]), "forward /stacks/1984/7");
    assert_eq!(site.outcome("GET /archive/1984/7", &[]), "404");
}

#[test]
fn a_setting_of_the_wrong_type_is_not_misread() {
    let blocking = site(&[api(json!({"black_list": [{"path": "/a", "disabled": "false"}]}))]);
    assert_eq!(blocking.outcome("GET /a", &[]), "403");
    for options in [json!([]), json!({"header_matches": {"X-A": "b"}})] {
        let said = site(&[rewriting("/", "/b", json!([{"options": options}]))]).diagnostics();
        assert!(said.contains("must be an object"), "{said}");
    }
}
