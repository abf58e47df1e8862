//! Reading a line of a log. Each line shows its own format, so logs of several kinds may be joined.

use std::borrow::Cow;
use std::net::IpAddr;

use memchr::{memchr, memchr2};
use serde::Deserialize;

use super::input::MAX_LINE;
use crate::engine::load::looks_western;
use crate::http::arrival::parse_address;
use crate::http::escape::{ByteSet, Escaper, leading_escape};
use crate::http::url::{AbsoluteUrl, Authority};
use crate::http::{Version, assign, parse_digits, split_once};

/// Why a line cannot be read.
pub type Flaw = &'static str;

const UNKNOWN: Flaw = "it is in no known format";
const NO_REQUEST: Flaw = "it records no request line";
const AS_SENT: Escaper = Escaper::keeping(ByteSet::VISIBLE);

/// What a log says of one request. Text that it does not give is empty.
#[derive(Debug, Default)]
pub struct Logged {
    pub method: Vec<u8>,
    pub target: Vec<u8>,
    pub version: Version,
    pub host: Vec<u8>,
    pub https: Option<bool>,
    pub client: Option<IpAddr>,
    pub referer: Vec<u8>,
    pub user_agent: Vec<u8>,
    pub cookie: Vec<u8>,
    pub status: Option<u16>,
    /// Its URL was not Unicode, and has been taken for Western text.
    pub is_windows_1252: bool,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Column {
    Method,
    Path,
    Query,
    Version,
    Host,
    Port,
    Scheme,
    Client,
    Referer,
    UserAgent,
    Cookie,
    Status,
    Other,
}

impl Column {
    fn named(name: &[u8]) -> Self {
        match &name.to_ascii_lowercase()[..] {
            b"cs-method" => Self::Method,
            b"cs-uri-stem" | b"cs-uri" => Self::Path,
            b"cs-uri-query" => Self::Query,
            b"cs-version" => Self::Version,
            b"cs-host" | b"cs(host)" => Self::Host,
            b"s-port" => Self::Port,
            b"cs-protocol" => Self::Scheme,
            b"c-ip" => Self::Client,
            b"cs(referer)" => Self::Referer,
            b"cs(user-agent)" => Self::UserAgent,
            b"cs(cookie)" => Self::Cookie,
            b"sc-status" => Self::Status,
            _ => Self::Other,
        }
    }
}

/// Its strings are borrowed from the line, unless they hold an escape.
#[derive(Default, Deserialize)]
#[serde(default)]
struct JsonLine<'a> {
    #[serde(borrow)]
    method: Cow<'a, str>,
    #[serde(borrow)]
    url: Cow<'a, str>,
    #[serde(borrow)]
    host: Cow<'a, str>,
    #[serde(borrow)]
    referer: Cow<'a, str>,
    #[serde(borrow)]
    user_agent: Cow<'a, str>,
    protocol: &'a str,
    scheme: &'a str,
    client: &'a str,
    status: Option<u16>,
}

/// Reads the lines of one log in order, into buffers that it reuses.
#[derive(Default)]
pub struct LineReader {
    /// From the last `#Fields:` line of a W3C log.
    columns: Vec<Column>,
    logged: Logged,
    buffer: Vec<u8>,
}

fn words(text: &[u8]) -> impl DoubleEndedIterator<Item = &[u8]> {
    text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty())
}

fn is_url(text: &[u8]) -> bool {
    text.starts_with(b"/") || AbsoluteUrl::parse(text).is_some()
}

fn version(name: &[u8]) -> Version {
    match name {
        b"HTTP/1.0" => Version::Http10,
        b"HTTP/2" | b"HTTP/2.0" => Version::Http2,
        _ => Version::Http11,
    }
}

fn number(digits: &[u8]) -> Option<u16> {
    parse_digits(digits)?.try_into().ok()
}

/// Only the usual ports say which scheme was used.
fn https_on(port: Option<u16>) -> Option<bool> {
    port.filter(|port| matches!(port, 80 | 443)).map(|port| port == 443)
}

/// Puts the next quoted field in `out`, without the escapes of Apache and nginx, and returns what follows it.
fn quoted<'a>(text: &'a [u8], out: &mut Vec<u8>) -> Option<&'a [u8]> {
    let mut rest = &text[memchr(b'"', text)? + 1..];
    out.clear();
    loop {
        let (plain, marked) = rest.split_at(memchr2(b'"', b'\\', rest)?);
        out.extend_from_slice(plain);
        let (byte, length) = match *marked {
            [b'"', ..] => break rest = &marked[1..],
            [_, b'x', high, low, ..] => leading_escape(&[b'%', high, low]).map_or((b'\\', 1), |byte| (byte, 4)),
            [_, byte @ (b'"' | b'\\'), ..] => (byte, 2),
            [_, b't', ..] => (b'\t', 2),
            [_, b'n', ..] => (b'\n', 2),
            [_, b'r', ..] => (b'\r', 2),
            _ => (b'\\', 1),
        };
        out.push(byte);
        rest = &marked[length..];
    }
    if out == b"-" {
        out.clear();
    }
    Some(rest)
}

impl LineReader {
    /// `None` for a blank line, a comment or a directive.
    pub fn read(&mut self, line: &[u8]) -> Result<Option<&Logged>, Flaw> {
        if line.len() > MAX_LINE {
            return Err("it is longer than 128 KiB");
        }
        // Files that were joined have byte-order marks in the middle.
        let line = line.strip_prefix("\u{feff}".as_bytes()).unwrap_or(line).trim_ascii();
        if memchr(b'\r', line).is_some() {
            return Err("it holds a carriage return; end each line with LF or CRLF");
        }
        self.logged.clear();
        let (first, rest) = split_once(line, b' ').unwrap_or((line, b""));
        match line {
            [] | [b'#', ..] => {
                if let Some(names) = line.strip_prefix(b"#Fields:") {
                    self.columns = words(names).map(Column::named).collect();
                }
                return Ok(None);
            }
            [b'{', ..] => self.logged.read_json(line)?,
            _ if is_url(line) => self.logged.read_listed(b"GET", line)?,
            _ if first.iter().all(u8::is_ascii_uppercase) && is_url(rest) => self.logged.read_listed(first, rest)?,
            _ if self.columns.is_empty() => self.logged.read_common(line, &mut self.buffer)?,
            _ => self.logged.read_w3c(line, &self.columns).or_else(|flaw| {
                self.logged.clear();
                self.logged.read_common(line, &mut self.buffer).or(Err(flaw))
            })?,
        }
        if let Some(url) = AbsoluteUrl::parse(&self.logged.target) {
            self.logged.https = url.is_tls();
        }
        Ok(Some(&self.logged))
    }
}

impl Logged {
    fn clear(&mut self) {
        let Self { method, target, host, referer, user_agent, cookie, .. } = self;
        [method, target, host, referer, user_agent, cookie].into_iter().for_each(Vec::clear);
        self.version = Version::Http11;
        self.https = None;
        self.client = None;
        self.status = None;
        self.is_windows_1252 = false;
    }

    /// Appends a URL's text as a browser would send it: in UTF-8, and escaped.
    fn push_written(&mut self, text: &[u8]) -> Result<(), Flaw> {
        if std::str::from_utf8(text).is_ok() {
            AS_SENT.escape(text, &mut self.target);
            return Ok(());
        }
        let (western, _) = encoding_rs::WINDOWS_1252.decode_without_bom_handling(text);
        if !looks_western(&western) {
            return Err("it is neither Unicode nor Windows-1252; name its code page, as in --encoding windows-1251");
        }
        self.is_windows_1252 = true;
        AS_SENT.escape(western.as_bytes(), &mut self.target);
        Ok(())
    }

    /// A URL as people write it, which a browser would escape.
    fn read_listed(&mut self, method: &[u8], url: &[u8]) -> Result<(), Flaw> {
        let url = [b" HTTP/1.1", b" HTTP/1.0"].iter().find_map(|end| url.strip_suffix(*end)).unwrap_or(url);
        assign(&mut self.method, method);
        self.push_written(&url[..memchr2(b'#', b'\t', url).unwrap_or(url.len())])
    }

    /// `[HOST[:PORT]] CLIENT IDENTITY USER [TIME] "REQUEST" STATUS BYTES ["REFERER" "USER-AGENT"]`
    fn read_common(&mut self, line: &[u8], request_line: &mut Vec<u8>) -> Result<(), Flaw> {
        let Some(time) = memchr::memchr_iter(b'[', line).find(|&at| at > 0 && line[at - 1] == b' ') else {
            let is_dated = matches!(line, [b'1' | b'2', _, _, _, b'-', _, _, b'-', ..]);
            return Err(if is_dated { "a W3C log needs its `#Fields:` line" } else { UNKNOWN });
        };
        let mut before = words(&line[..time]);
        let first = before.next().ok_or(UNKNOWN)?;
        let second = before.next().ok_or(UNKNOWN)?;
        // A list of forwarded addresses has commas, and a user's name may have spaces.
        let has_host = second != b"-" && !first.ends_with(b",") && before.count() >= 2;
        if has_host && let Some(Authority { host, port }) = Authority::parse(first) {
            self.https = https_on(port);
            assign(&mut self.host, if self.https.is_some() { host } else { first });
        }
        let client = if has_host { second } else { first };
        self.client = parse_address(client.strip_suffix(b",").unwrap_or(client));

        let rest = quoted(&line[time..], request_line).ok_or("its request line is missing or cut off")?;
        let (method, target) =
            split_once(request_line, b' ').filter(|(method, _)| !method.is_empty()).ok_or(NO_REQUEST)?;
        let protocol = memchr::memrchr(b' ', target).filter(|&at| target[at..].starts_with(b" HTTP/"));
        let (target, protocol) = target.split_at(protocol.unwrap_or(target.len()));
        if protocol.is_empty() && (!is_url(target) || target.contains(&b' ')) {
            return Err(NO_REQUEST);
        }
        assign(&mut self.method, method);
        assign(&mut self.target, target);
        self.version = version(protocol.trim_ascii());
        self.status = words(rest).next().and_then(number);
        if let Some(rest) = quoted(rest, &mut self.referer) {
            quoted(rest, &mut self.user_agent);
        }
        Ok(())
    }

    fn read_w3c(&mut self, line: &[u8], columns: &[Column]) -> Result<(), Flaw> {
        const MISCOUNTED: Flaw = "it does not have the columns that `#Fields:` names";
        let spaced =
            |out: &mut Vec<u8>, text: &[u8]| out.extend(text.iter().map(|&it| if it == b'+' { b' ' } else { it }));
        let mut values = words(line);
        let mut query = None;
        assign(&mut self.method, b"GET");
        for column in columns {
            match (column, values.next().ok_or(MISCOUNTED)?) {
                (Column::Other, _) | (_, b"-") => {}
                (Column::Method, value) => assign(&mut self.method, value),
                (Column::Path, value) => self.push_written(value)?,
                (Column::Query, value) => query = Some(value),
                (Column::Version, value) => self.version = version(value),
                (Column::Host, value) => assign(&mut self.host, value),
                (Column::Port, value) => self.https = self.https.or(https_on(number(value))),
                (Column::Scheme, value) => self.https = Some(value == b"https"),
                (Column::Client, value) => self.client = parse_address(value),
                (Column::Referer, value) => assign(&mut self.referer, value),
                (Column::UserAgent, value) => spaced(&mut self.user_agent, value),
                (Column::Cookie, value) => spaced(&mut self.cookie, value),
                (Column::Status, value) => self.status = number(value),
            }
        }
        if values.next().is_some() {
            return Err(MISCOUNTED);
        }
        if !is_url(&self.target) && self.target != b"*" {
            return Err("it has no path under `cs-uri-stem`");
        }
        if let Some(query) = query {
            self.target.push(b'?');
            AS_SENT.escape(query, &mut self.target);
        }
        Ok(())
    }

    fn read_json(&mut self, line: &[u8]) -> Result<(), Flaw> {
        let json: JsonLine = serde_json::from_slice(line).or(Err("it is not the JSON that rerail logs"))?;
        if json.url.is_empty() {
            return Err("it has no `url`");
        }
        assign(&mut self.method, if json.method.is_empty() { b"GET" } else { json.method.as_bytes() });
        assign(&mut self.target, json.url.as_bytes());
        assign(&mut self.host, json.host.as_bytes());
        assign(&mut self.referer, json.referer.as_bytes());
        assign(&mut self.user_agent, json.user_agent.as_bytes());
        self.version = version(json.protocol.as_bytes());
        self.https = (!json.scheme.is_empty()).then(|| json.scheme == "https");
        (self.client, self.status) = (parse_address(json.client.as_bytes()), json.status);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LINES: [&str; 6] = [
        r#"::1 - jo ann [10/Oct/2026:13:55:36 -0700] "GET /a\"b\xc3\xa9 HTTP/1.0" 200 5 "http://r/" "x \\ y""#,
        r#"shop.example:443 10.0.0.1 - - [10/Oct/2026:13:55:36 -0700] "PUT /c HTTP/2.0" 404 -"#,
        r#"{"method":"GET","url":"/d?\"","scheme":"https","host":"h","client":"10.0.0.2","bytes":1}"#,
        "POST https://e.example/é f#top",
        "#Fields: date cs-uri-query cs-uri-stem s-port cs(User-Agent) c-ip",
        "2026-01-02 q=1 /g 443 a+b 10.0.0.3",
    ];

    #[test]
    fn each_format_gives_what_it_knows() {
        let mut reader = LineReader::default();
        let read = LINES.iter().filter_map(|line| {
            let it = reader.read(line.as_bytes()).unwrap()?;
            let texts = [&it.method, &it.host, &it.target, &it.user_agent].map(|text| String::from_utf8_lossy(text));
            Some(format!("{} {:?} {:?}", texts.join("|"), it.https, it.client))
        });
        let expected = [
            r#"GET||/a"bé|x \ y None Some(::1)"#,
            "PUT|shop.example|/c| Some(true) Some(10.0.0.1)",
            r#"GET|h|/d?"| Some(true) Some(10.0.0.2)"#,
            "POST||https://e.example/%C3%A9%20f| Some(true) None",
            "GET||/g?q=1|a b Some(true) Some(10.0.0.3)",
        ];
        assert_eq!(read.collect::<Vec<_>>(), expected);
    }

    #[test]
    fn a_damaged_line_is_refused_or_gives_a_method() {
        let mut reader = LineReader::default();
        let mut random = fastrand::Rng::with_seed(7);
        for _ in 0..20_000 {
            let mut line = random.choice(LINES).unwrap().as_bytes().to_vec();
            let at = random.usize(..line.len());
            line[at] = random.choice(*b"\"\\[x-\xff").unwrap();
            line.truncate(random.usize(at..2 * line.len()));
            assert!(reader.read(&line).ok().flatten().is_none_or(|logged| !logged.method.is_empty()));
        }
    }
}
