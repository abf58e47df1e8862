//! Each dialect's loader, and then a few requests. Whatever the files say, only well-formed heads come out.

use std::path::{Component, Path};

use rerail::internals::{DefaultUpstream, Deployment, Dialect, Given, RuleOptions, Simulator, Trace};

const DIALECTS: [Dialect; 7] =
    [Dialect::Apache, Dialect::Csv, Dialect::Iis, Dialect::Ping, Dialect::Sap, Dialect::Tomcat, Dialect::Tyk];

/// A byte that picks the dialect and the deployment, then parts with a form feed between them. The first has the path
/// of the rules, and then a request on each line, with a tab before each header. The others are files: a name, a line
/// feed, and the content.
pub fn check(input: &[u8]) {
    let Some((&choice, rest)) = input.split_first() else { return };
    let mut parts = rest.split(|&byte| byte == b'\x0c');
    let script = String::from_utf8_lossy(parts.next().unwrap_or_default());
    let mut lines = script.lines();
    let Some(rules) = lines.next().and_then(inner_path) else { return };
    let folder = tempfile::tempdir().unwrap();
    for file in parts.take(8) {
        let (name, content) = file.split_at(memchr::memchr(b'\n', file).map_or(0, |at| at + 1));
        let Some(path) = str::from_utf8(name).ok().and_then(|name| inner_path(name.trim())) else { return };
        let path = folder.path().join(path);
        _ = std::fs::create_dir_all(path.parent().unwrap()).and_then(|()| std::fs::write(&path, content));
    }
    let options = RuleOptions {
        rules: Some(rules.into()),
        // The eighth choice leaves it to detection.
        dialect: DIALECTS.get(usize::from(choice & 7)).copied(),
        keep_going: choice & 8 != 0,
        deployment: Deployment {
            has_http_fallback: choice & 64 != 0,
            upstream: if choice & 128 != 0 { DefaultUpstream::Files } else { DefaultUpstream::None },
            has_fastcgi: choice & 128 != 0,
            ..Deployment::default()
        },
        sessions: Some(folder.path().join("sessions.json")).filter(|path| path.exists()),
        base: folder.path().into(),
        ..RuleOptions::default()
    };
    let loaded = options.load();
    let diagnostics = loaded.diagnostics(false);
    let Some(rules) = loaded.rules else { return assert!(!diagnostics.is_empty(), "a refusal must give its cause") };
    let mut simulator = Simulator::default();
    for line in lines.take(6) {
        let exchange = given(line).run(&rules, &mut simulator, Some(&mut Trace::default()));
        if let Some(forwarded) = &exchange.forwarded {
            assert!(forwarded.target_as_sent().iter().all(|&byte| byte > b' '));
        }
        let requests = exchange.forwarded.iter().map(|request| &request.headers);
        for field in requests.chain(exchange.response.iter().map(|it| &it.headers)).flat_map(|headers| headers.iter()) {
            assert!(!field.name.iter().chain(field.value).any(|byte| b"\r\n\0".contains(byte)));
        }
    }
}

fn inner_path(text: &str) -> Option<&Path> {
    let is_inner = Path::new(text).components().all(|part| matches!(part, Component::Normal(_) | Component::CurDir));
    (is_inner && !text.is_empty()).then_some(Path::new(text))
}

fn given(line: &str) -> Given {
    let mut fields = line.split('\t').map(String::from);
    Given {
        request: fields.next().unwrap_or_default(),
        headers: fields.collect(),
        reply_headers: Some(vec!["Content-Type: text/html".into(), "Location: http://127.0.0.1:9/a".into()]),
        reply_body: Some(format!("<a href=\"/a\">{line}</a>")),
        ..Given::default()
    }
}
