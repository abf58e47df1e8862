use rerail::internals::{Dialect, Given, RuleOptions, Simulator};
use serde_json::{Value, json};

use crate::support::{Dice, Site, given};

fn site(route: Value) -> Site {
    Site::new(Dialect::Ping, "route.json", &[("route.json", format!("{route:#}"))])
}

fn chain(filters: Value) -> Value {
    json!({"type": "Chain", "config": {"filters": filters, "handler": "ReverseProxyHandler"}})
}

fn mapping(mappings: Value) -> Value {
    json!({"type": "UriPathRewriteFilter", "config": {"mappings": mappings}})
}

fn answer(entity: &str) -> Value {
    json!({"type": "StaticResponseHandler", "config": {"status": 200, "entity": entity}})
}

/// What the client gets if the upstream redirects to `location`: the status, and then Location or the body.
fn relayed(site: &Site, request: &str, location: &str) -> String {
    let reply_headers = Some(vec![format!("Location: {location}")]);
    let given = Given { reply_status: Some(302), reply_headers, ..given(request, &["Cookie: a=1; b=2"]) };
    let response = given.run(&site.rules(), &mut Simulator::default(), None).response.unwrap();
    let shown = response.headers.first(b"Location").unwrap_or(&response.content);
    format!("{} {}", response.status, String::from_utf8_lossy(shown).trim_end())
}

#[test]
fn conformance() {
    crate::conformance::run_cases("ping", 135);
}

fn generated_condition(dice: &mut Dice, depth: u8) -> String {
    match dice.0.u8(..if depth < 2 { 13 } else { 10 }) {
        0 | 1 => format!("find(request.uri.path, '{}')", dice.pattern("/")),
        2 => format!("matchesWithRegex(toLowerCase(request.uri.path), '{}')", dice.pattern("/")),
        3 => format!("request.uri.host == '{}'", dice.host()),
        4 => format!("'{}' eq request.uri.rawPath", dice.path()),
        5 => format!("request.uri.path.{}('/{}')", dice.pick(&["startsWith", "endsWith", "contains"]), dice.word()),
        6 => format!("request.headers['host'][0].equalsIgnoreCase('{}')", dice.host()),
        7 => format!("request.queryParams['id'][0] == {}", dice.pick(&["'1'", "02", "null"])),
        8 => format!("request.uri.query.startsWith('{}')", dice.pick(&["id", "A", ""])),
        9 => format!("request.uri.port == '{}'", dice.pick(&["080", "81"])),
        10 => format!("not ({})", generated_condition(dice, depth + 1)),
        _ => {
            let (left, right) = (generated_condition(dice, depth + 1), generated_condition(dice, depth + 1));
            format!("({left} {} {right})", dice.pick(&["and", "or"]))
        }
    }
}

fn generated_handler(dice: &mut Dice, depth: u8) -> Value {
    let mappings: Value = (0..dice.0.usize(..8)).map(|_| (dice.path(), dice.path())).collect();
    let binding = |dice: &mut Dice| json!({"condition": format!("${{{}}}", generated_condition(dice, 0)), "handler": generated_handler(dice, depth + 1)});
    let handler = if depth == 0 || (depth == 1 && dice.0.u8(..4) == 0) {
        let bindings: Value = (0..dice.0.usize(1..10)).map(|_| binding(dice)).collect();
        json!({"type": "DispatchHandler", "config": {"bindings": bindings}})
    } else {
        "ClientHandler".into()
    };
    json!({"type": "Chain", "config": {"filters": [mapping(mappings)], "handler": handler}})
}

#[test]
fn the_index_changes_no_decision() {
    let (mut dice, mut applied) = (Dice(fastrand::Rng::with_seed(6)), 0);
    for _ in 0..120 {
        let route = json!({"condition": format!("${{{} or true}}", generated_condition(&mut dice, 0)), "handler": generated_handler(&mut dice, 0)});
        let request = |_| Given { reply_headers: Some(vec![format!("Location: {}", dice.path())]), ..dice.request() };
        let requests: Vec<_> = (0..30).map(request).collect();
        applied += site(route.clone()).assert_index_changes_nothing(&requests, &format!("{route:#}"));
    }
    assert!(applied > 1500, "{applied}");
}

#[test]
fn expressions_have_javas_values() {
    for (expression, expected) in [
        ("${1 + 2 * 3 - -4 mod 3} ${7 div 2} ${'10' > 9} ${'10' > '9'}", "8 3 true false"),
        ("${null == null} ${null != ''} ${empty array()} ${true ? 'a' : 'b'}", "true true true a"),
        ("${split(request.uri.path, '/')} ${split('', ',')} ${split('ab', '')}", "[, café, x] [] [a, b]"),
        ("${length(request.uri.path)} ${indexOf(request.uri.path, 'x')} ${request.uri.path.substring(4, 6)}", "9 6 é/"),
        ("${toUpperCase(request.uri.path).replace('/', '::')}", "::CAFÉ::X::::"),
        (
            "${request.cookies['b'][0].value} ${keyMatch(request.headers, '(?i)coo.*')} ${length(request.cookies)}",
            "2 Cookie 2",
        ),
        ("${request.queryParams['q']} ${urlDecode('a+%41')} ${decodeBase64('aGk')}", "[1, 2 3] a A hi"),
        ("${request.uri}", "http://www.example.com/caf%C3%A9/x//?q=1&q=2+3"),
        ("${find('a1', request.cookies['a'][0].value)} ${contains(array(1, 'b'), 'b')}", "true true"),
        (r"\${a} $b ${'}'} \&{c}", "${a} $b } &{c}"),
        ("lost ${request.headers['None'][0].trim()}", ""),
        ("lost ${1 / 0}", ""),
    ] {
        let got = relayed(&site(json!({"handler": answer(expression)})), "GET /caf%C3%A9/x//?q=1&q=2+3", "/");
        assert_eq!(got, format!("200 {expected}"), "{expression}");
    }
}

#[test]
fn location_header_filter_names_the_gateway() {
    let with = |config| {
        let filters = json!([{"type": "LocationHeaderFilter", "config": config}, mapping(json!({"/a": "/b"}))]);
        site(json!({"baseURI": "http://app.internal:81", "handler": chain(filters)}))
    };
    let (default, given) =
        (with(json!({})), with(json!({"baseURI": "https://${contexts.router.originalUri.host}:8443/x"})));
    assert_eq!(relayed(&default, "GET /a", "http://app.internal:81/b/c?d#e"), "302 http://www.example.com/a/c?d#e");
    assert_eq!(relayed(&given, "GET /a", "/b"), "302 https://www.example.com:8443/a");
    assert_eq!(relayed(&default, "GET /a", "next.html"), "302 next.html");
    assert_eq!(relayed(&default, "GET /a", "app://done"), "302 app://done");
}

#[test]
fn a_failure_on_the_way_back_gets_the_request_as_it_reached_the_filter() {
    let mut filter = mapping(json!({"/": "/ctx"}));
    filter["config"]["failureHandler"] = answer("${request.uri.path} ${request.headers['Cookie']}");
    let later = json!({"type": "HeaderFilter", "config": {"messageType": "REQUEST", "remove": ["Cookie"]}});
    let site = site(json!({"handler": chain(json!([filter, later]))}));
    assert_eq!(relayed(&site, "GET /a", "/ctx//other.example/"), "200 /a [a=1; b=2]");
}

const CONFIG: &str = r#"{
  "properties": {"prefix": "/outer", "port": 81},
  "heap": [{"name": "Paths", "type": "UriPathRewriteFilter", "config": {"mappings": {"/a": "${prefix}"}}}],
  "handler": {"type": "Chain", "config": {
    "filters": [{"type": "UriPathRewriteFilter", "config": {"mappings": {"/alias": "/a"}}}],
    "handler": {"type": "Router", "config": {
      "directory": "${openig.configDirectory}/routes",
      "defaultHandler": {"type": "StaticResponseHandler", "config": {"status": 418}}}}}}
}"#;

const ROUTE: &str = r#"{
  "properties": {"prefix": "&{prefix}/inner"},
  "condition": "${request.uri.path != '/none'}",
  "handler": {"type": "Chain", "config": {
    "filters": ["Paths", {"type": "UriPathRewriteFilter", "config": {"mappings": {"/b": "${prefix}/&{port}"}}}],
    "handler": "ReverseProxyHandler"}}
}"#;

#[test]
fn routes_inherit_from_config_json_however_they_are_named() {
    for rules in ["ig", "ig/config", "ig/config/config.json", "ig/config/routes", "ig/config/routes/one.json"] {
        let files =
            [("ig/config/config.json", CONFIG), ("ig/config/admin.json", "{}"), ("ig/config/routes/one.json", ROUTE)];
        let site = Site::new(Dialect::Ping, rules, &files);
        let outcomes = ["/alias", "/b", "/none"].map(|path| site.outcome(&format!("GET {path}"), &[]));
        assert_eq!(outcomes, ["forward /outer", "forward /outer/inner/81", "418"], "{rules}");
    }
}

#[test]
fn a_guard_in_config_json_is_not_dropped_by_naming_only_the_routes() {
    let config = CONFIG.replace(r#"[{"type": "UriPathRewriteFilter""#, r#"[{"type": "SingleSignOnFilter""#);
    let mut site = Site::new(Dialect::Ping, "routes", &[("config.json", &*config), ("routes/one.json", ROUTE)]);
    assert!(site.load().rules.is_none() && site.diagnostics().contains("config.json:5"));
    site.options.allow_unsupported.push("SingleSignOnFilter".into());
    assert_eq!(site.outcome("GET /c", &[]), "forward /c");
    assert_eq!(site.outcome("GET /a", &[]), "403", "the mapping would take it out from under the upstream's login");
}

fn on_path(prefix: &str, handler: Value) -> Value {
    json!({"condition": format!("${{find(request.uri.path, '^{prefix}')}}"), "handler": handler})
}

fn folder(routes: &[(&str, Value)]) -> Site {
    let files: Vec<_> = routes.iter().map(|(name, route)| (*name, format!("{route:#}"))).collect();
    Site::new(Dialect::Ping, "routes", &files)
}

#[test]
fn a_route_that_cannot_run_falls_back_by_its_condition_alone() {
    let login = json!({"name": "Login", "type": "SingleSignOnFilter"});
    let site = folder(&[
        ("config.json", json!({"heap": [login], "properties": {"unused": "&{not.set.anywhere}"}})),
        ("routes/1.json", on_path("/staff", chain(json!(["Login"])))),
        ("routes/2.json", on_path("/admin", chain(json!(["Login"])))),
        ("routes/3.json", on_path("/script", json!({"type": "ScriptableHandler"}))),
        ("routes/4.json", on_path("/unknown", "NotInTheHeap".into())),
        ("routes/5.json", on_path("/token", answer("&{not.set.anywhere}"))),
        ("routes/6.json", on_path("/session", answer("${session.user}"))),
        ("routes/7.json", on_path("/tls", json!({"type": "ClientHandler", "config": {"tls": "Mutual"}}))),
        ("routes/8.json", json!({"condition": "${attributes.a and request.uri.path == '/a'}", "handler": answer("")})),
        ("routes/8a.json", on_path("/system", answer("${system['user.home']}"))),
        ("routes/8b.json", on_path("/form", answer("${request.form['user'][0]}"))),
        ("routes/9.json", json!({"handler": "ReverseProxyHandler"})),
    ]);
    assert!(site.load().rules.is_none());
    let site = site.beside_old_server();
    for path in ["/staff", "/admin", "/script", "/unknown", "/token", "/session", "/tls", "/a", "/system", "/form"] {
        site.assert_verdicts(&[(path, "fallback")]);
    }
    site.assert_verdicts(&[("/other", "forward /other")]);
}

#[test]
fn openig_3s_main_handler_still_guards_the_routes() {
    let gate = json!({"type": "ConditionEnforcementFilter", "config": {"condition": "${request.method == 'GET'}"}});
    let main = json!({"name": "Main", "type": "Chain", "config": {"filters": [gate], "handler": {"type": "Router"}}});
    let config = json!({"heap": {"objects": [main]}, "handlerObject": "Main"});
    folder(&[("config.json", config), ("routes/a.json", json!({"handler": "ClientHandler"}))])
        .assert_verdicts(&[("/a", "forward /a"), ("POST /a", "403")]);
}

#[test]
fn a_route_whose_condition_is_unknown_takes_whatever_reaches_it() {
    let from_a_file = json!({"$location": "file:/etc/paths.json"});
    for middle in [
        json!({"condition": "${session.user or request.uri.path == '/b'}", "handler": answer("")}).to_string(),
        json!({"properties": from_a_file, "condition": "${request.uri.path == path}", "handler": answer("")})
            .to_string(),
        "{\"handler\": ".into(),
    ] {
        let [first, last] = [on_path("/a", answer("")), json!({"handler": answer("")})].map(|it| it.to_string());
        let files = [("routes/1.json", first), ("routes/2.json", middle), ("routes/3.json", last)];
        Site::new(Dialect::Ping, "routes", &files).in_front().assert_verdicts(&[("/a", "200"), ("/c", "fallback")]);
    }
}

#[test]
fn only_requests_that_reach_an_unsupported_filter_fall_back() {
    let staff_only =
        json!({"condition": "${find(request.uri.path, '^/staff')}", "delegate": {"type": "ScriptableFilter"}});
    let filters = json!([
        {"type": "ConditionEnforcementFilter", "config": {"condition": "${request.method == 'GET'}"}},
        {"type": "ConditionalFilter", "config": staff_only},
    ]);
    site(json!({"handler": chain(filters)})).beside_old_server().assert_verdicts(&[
        ("POST /staff", "403"),
        ("/staff", "fallback"),
        ("/other", "forward /other"),
    ]);
}

#[test]
fn a_gap_on_the_way_back_is_met_before_the_request_is_sent() {
    let switch = json!({"type": "SwitchFilter", "config": {"onResponse": [{"handler": "Script"}]}});
    let heap = json!([{"name": "Script", "type": "ScriptableHandler"}]);
    let bindings = json!([on_path("/first", "Script".into()), {"handler": chain(json!([switch]))}]);
    let route = json!({"heap": heap, "handler": {"type": "DispatchHandler", "config": {"bindings": bindings}}});
    site(route.clone()).beside_old_server().assert_verdicts(&[("/a", "fallback")]);

    let mut waived = site(route);
    waived.options.allow_unsupported.push("org.forgerock.openig.handler.ScriptableHandler".into());
    assert_eq!(waived.outcome("GET /first", &[]), "501");
    assert_eq!(relayed(&waived, "GET /a", "/"), "501 501 Not Implemented");
}

#[test]
fn a_setting_or_decorator_that_is_not_known_is_never_dropped_silently() {
    let misspelt = json!({"type": "HeaderFilter", "config": {"messageType": "REQUEST", "remvoe": ["X-User"]}});
    let decorator = json!([{"name": "gate", "type": "com.example.GateDecorator"}]);
    for route in [misspelt, json!({"heap": decorator, "gate": true, "handler": "ClientHandler"})] {
        assert!(site(route.clone()).diagnostics().contains("unknown-setting"));
        site(route).beside_old_server().assert_verdicts(&[("/a", "fallback")]);
    }
}

#[test]
fn a_forwarded_part_that_is_not_valid_is_an_error() {
    let parts =
        ["Scheme", "Host", "Port"].map(|part| (part.to_lowercase(), format!("${{request.headers['X-{part}'][0]}}")));
    let filter = json!({"type": "ForwardedRequestFilter", "config": Value::from_iter(parts)});
    let site = site(json!({"handler": chain(json!([filter]))}));
    for header in ["X-Scheme: ftp", "X-Host: a.example/b", "X-Host: a.example:81", "X-Host: a@b", "X-Port: 70000"] {
        assert_eq!(site.outcome("GET /", &[header]), "500", "{header}");
    }
    assert_eq!(site.outcome("GET /", &["X-Scheme: HTTPS", "X-Host: [::1]", "X-Port: -1"]), "forward /");
}

#[test]
fn map_works_alone_and_after_rules() {
    let mut site = Site::new(Dialect::Sap, "actions", &[("actions", "RegRewriteUrl ^/old(.*) /shop$1")]);
    site.options.map = ["/shop=/store/", "/k=v=/eq"].map(|map| map.parse().unwrap()).into();
    site.options.surroundings.upstreams.push("http://app.internal:81".into());
    assert_eq!(site.outcome("GET /old/a?b", &[]), "forward /store/a?b");
    site.options = RuleOptions { rules: None, dialect: None, ..site.options };
    assert_eq!(site.outcome("GET /k=v/a", &[]), "forward /eq/a");
    assert_eq!(relayed(&site, "GET /shop", "http://app.internal:81/store/a"), "302 http://app.internal:81/shop/a");
    assert_eq!(relayed(&site, "GET /shop", "http://app.internal/store/a"), "302 http://app.internal/store/a");
    for bad in ["/a", "a=/b", "/a=b", "/a=/b?c", "/a b=/c"] {
        assert!(bad.parse().map(|map| site.options.map.push(map)).is_err(), "{bad}");
    }
}

#[test]
fn a_client_cannot_choose_the_upstream() {
    for (base, is_clients) in [
        ("http://${request.headers['X-To'][0]}", true),
        ("http://app.internal:${integer(request.headers['X-Port'][0]) + 1}", true),
        ("${array(request.uri)[0]}", true),
        ("${'http://'.concat(toLowerCase(request.uri.host))}", true),
        ("http://app.internal${request.uri.path}", false),
        ("${request.uri.scheme}://app.internal/${request.headers['X-To'][0]}", false),
        ("http://${pools[request.headers['X-To'][0]]}", false),
    ] {
        let site =
            site(json!({"properties": {"pools": {"b": "b.internal"}}, "baseURI": base, "handler": "ClientHandler"}));
        let expected = if is_clients { "403" } else { "forward /a" };
        assert_eq!(site.outcome("GET /a", &["X-To: b", "X-Port: 80"]), expected, "{base}");
        assert_eq!(site.diagnostics().contains("client-chooses-upstream"), is_clients, "{base}");
    }
}

#[test]
fn request_text_is_never_evaluated_and_forges_no_header() {
    let config = json!({"status": 302, "headers": {"Location": ["/${request.queryParams['to'][0]}"]}});
    let site = site(json!({"handler": {"type": "StaticResponseHandler", "config": config}}));
    assert_eq!(site.outcome("GET /?to=%24{env['PATH']}%0d%0aA:1", &[]), "302 /${env['PATH']}  A:1");
}

#[test]
fn nesting_cycles_and_growth_are_bounded() {
    let properties = |value: fn(usize) -> String| -> Value {
        (1..200).map(|n| (format!("p{n}"), value(n - 1))).chain([("p0".into(), "xx".into())]).collect()
    };
    let doubling = |n: usize| {
        let filters = vec![format!("f{}", n + 1); if n < 20 { 2 } else { 0 }];
        json!({"name": format!("f{n}"), "type": "ChainOfFilters", "config": {"filters": filters}})
    };
    for (route, said) in [
        (json!({"heap": Value::from_iter((0..=20).map(doubling)), "handler": chain(json!(["f0"]))}), "256 filters"),
        (json!({"handler": answer(&format!("${{{}1}}", "(".repeat(5000)))}), "nests more than"),
        (json!({"handler": answer(&format!("${{{}1}}", "1+".repeat(5000)))}), "nests more than"),
        (json!({"handler": answer(&("&{".repeat(500) + &"}".repeat(500)))}), "tokens nest"),
        (json!({"properties": properties(|n| format!("&{{p{n}}}&{{p{n}}}")), "handler": "ClientHandler"}), "1 MiB"),
        (json!({"properties": {"a": "${b}", "b": "&{a}"}, "handler": "ClientHandler"}), "depends on itself"),
        (json!({"handler": {"type": "Router", "config": {"directory": "."}}}), "of which it is a part"),
    ] {
        let loaded = site(route).load();
        assert!(loaded.rules.is_none() && loaded.diagnostics(false).contains(said), "{said}");
    }
    let growing = format!("${{request.uri.path{}}}", ".replace('a', request.uri.path)".repeat(8));
    assert_eq!(site(json!({"handler": answer(&growing)})).outcome(&format!("GET /{}", "a".repeat(50)), &[]), "500");
}

#[test]
fn check_reports_every_error_with_its_line_and_shows_no_password() {
    let route = "{\n\"condition\": \"${request.uri.pth}\",\n\"heap\": [{\"name\": \"Paths\", \"password\": \"hunter2\"}],\n\
                 \"handler\": {\"type\": \"Chain\", \"config\": {\"filters\": [\n\"Path\", \"Paths\"]}}}";
    let said = Site::new(Dialect::Ping, "r.json", &[("r.json", route)]).diagnostics();
    for part in ["r.json:2:1", "r.json:3:10", "did you mean `Paths`?", "needs `handler`"] {
        assert!(said.contains(part) && !said.contains("hunter2"), "{part}: {said}");
    }
}

#[test]
fn what_can_have_no_effect_is_a_warning() {
    for (route, name) in [
        (mapping(json!({"^/a(.*)$": "/b$1"})), "mapping-never-applies"),
        (json!({"condition": "${true} ", "handler": "ClientHandler"}), "condition-is-text"),
        (json!({"handler": {"type": "ClientHandler", "config": {"baseURI": "http://a"}}}), "misplaced-base-uri"),
    ] {
        let loaded = site(route).load();
        assert!(loaded.rules.is_some() && loaded.diagnostics(false).contains(name), "{name}");
    }
}

#[test]
fn the_example_does_what_it_says() {
    let site = Site::new(Dialect::Ping, concat!(env!("CARGO_MANIFEST_DIR"), "/examples/ping"), &[] as &[(_, &str)]);
    assert_eq!(site.diagnostics(), "");
    assert_eq!(site.outcome("GET /shop/cart", &[]), "forward /store/v2/cart");
    assert_eq!(relayed(&site, "GET /shop/cart", "/store/v2/login"), "302 http://www.example.com/shop/login");
    assert_eq!(relayed(&site, "GET /health", "/"), "200 up");
}

#[test]
fn a_legacy_code_page_is_fine_in_a_comment_and_refused_in_a_value() {
    let with = |entity: &[u8]| {
        let start =
            b"// caf\xe9\n{'handler': {'type': 'StaticResponseHandler', 'config': {'status': 201.0, 'entity': '";
        Site::new(Dialect::Ping, "r.json", &[("r.json", [start, entity, b"'}}}"].concat())])
    };
    assert_eq!(with(b"tea").outcome("GET /", &[]), "201");
    assert!(with(b"th\xe9").diagnostics().contains("not UTF-8"));
}
