//! Every kind of file that rerail reads gives the same result, however it was saved.

use std::path::Path;
use std::process::Command;

/// What the examples lack: maps, an included file, and a log.
const MORE_FILES: [(&str, &str); 4] = [
    ("maps/site.conf", "RewriteEngine On\nRewriteMap moved txt:moved.txt\nInclude more.conf\n"),
    ("maps/more.conf", "RewriteRule ^/(.*)$ \\\n  /${moved:$1|unknown} [R]\n"),
    ("maps/moved.txt", "old new\n"),
    ("access.log", "/product/1\n::1 - - [20/Dec/2026:06:00:00 +0000] \"GET /product/2 HTTP/1.1\" 200 1\n/internal/a\n"),
];

/// Arguments, in which `@` is the folder, and a part of what they must print.
const RUNS: [(&str, &str); 14] = [
    ("explain --rules @/apache/site.conf /shop", "index.php?route=shop"),
    ("explain --rules @/apache/www /private/a", "403"),
    ("explain --rules @/maps/site.conf /old", "/new"),
    ("explain --rules @/csv/redirects.csv /summer-sale", "410"),
    ("explain --rules @/iis /app/orders/7", "/app/index.html"),
    ("explain --rules @/ping /shop/a", "X-Section"),
    ("explain --rules @/sap/actions.txt /gui", "webgui?sap-client=100"),
    ("explain --rules @/tomcat/rewrite.config /internal/a", "403"),
    (
        "explain --rules @/tyk/apis --sessions @/tyk/sessions.json -H X-Card:example-card /library/books/7",
        "book=7&branch=",
    ),
    (
        "explain --rules @/tyk/apis --sessions @/tyk/sessions.json -H X-Card:example-card /library/books/7?year=1984",
        "stacks",
    ),
    ("explain --config @/rerail.toml http://example.com/product/7", "show?id=7"),
    ("test @/tomcat/rewrite.test.toml", "6 passed"),
    ("test --rules @/tomcat/rewrite.config @/tomcat/expected.csv", "4 passed"),
    ("replay --rules @/tomcat/rewrite.config @/access.log", "Requests: 3"),
];

type Form = fn(name: &str, text: &str) -> Vec<u8>;

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

fn with_legacy_comment(name: &str, text: &str) -> Vec<u8> {
    let comment: &[u8] = match name.rsplit('.').next().unwrap() {
        "csv" | "log" => b"",
        "json" => b"// caf\xe9\n",
        _ if text.starts_with('<') => b"<!-- caf\xe9 -->\n",
        _ => b"# caf\xe9\n",
    };
    [text.as_bytes(), comment].concat()
}

fn save(from: &Path, to: &Path, form: Form) {
    if from.is_file() {
        return std::fs::write(to, form(from.to_str().unwrap(), &std::fs::read_to_string(from).unwrap())).unwrap();
    }
    std::fs::create_dir_all(to).unwrap();
    for entry in from.read_dir().unwrap().map(Result::unwrap) {
        save(&entry.path(), &to.join(entry.file_name()), form);
    }
}

/// What each run prints to stdout.
fn results(folder_name: &str, form: Form) -> [String; RUNS.len()] {
    let parent = tempfile::tempdir().unwrap();
    let folder = parent.path().join(folder_name);
    save(&Path::new(env!("CARGO_MANIFEST_DIR")).join("examples"), &folder, form);
    std::fs::create_dir(folder.join("maps")).unwrap();
    MORE_FILES.iter().for_each(|(name, text)| std::fs::write(folder.join(name), form(name, text)).unwrap());
    RUNS.map(|(arguments, expected)| {
        let words = arguments.split(' ').map(|word| word.replace('@', folder.to_str().unwrap()));
        let output = Command::new(env!("CARGO_BIN_EXE_rerail")).args(words).current_dir(&folder).output().unwrap();
        let printed = String::from_utf8(output.stdout).unwrap().replace(folder.to_str().unwrap(), "@");
        let errors = String::from_utf8_lossy(&output.stderr);
        assert!(output.status.success() && printed.contains(expected), "{folder_name}: {arguments}\n{printed}{errors}");
        printed
    })
}

#[test]
fn how_and_where_a_file_is_saved_changes_nothing() {
    let forms: [(&str, Form); 8] = [
        ("mark", |_, text| format!("\u{feff}{text}").into()),
        ("crlf", |_, text| text.replace('\n', "\r\n").into()),
        ("notepad-unicode", |_, text| utf16(&format!("\u{feff}{}", text.replace('\n', "\r\n")), u16::to_le_bytes)),
        ("big-endian", |_, text| utf16(&format!("\u{feff}{text}"), u16::to_be_bytes)),
        ("unmarked-utf16", |_, text| utf16(text, u16::to_le_bytes)),
        ("legacy-comment", with_legacy_comment),
        ("no-final-newline", |_, text| text.trim_end().into()),
        ("Mes règles [old] (サイト)", |_, text| text.into()),
    ];
    let expected = results("plain", |_, text| text.into());
    for (name, form) in forms {
        for (actual, expected) in results(name, form).iter().zip(&expected) {
            assert_eq!(actual, expected, "{name}");
        }
    }
}
