//! A finished exchange, and its line in the access log. Request text is escaped, so it cannot forge a line or a field.

use std::fmt;
use std::io::Write;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;
use std::time::SystemTime;

use super::summary::Text;
use super::{Measures, RequestSummary};
use crate::http::arrival::push_address;
use crate::http::push_number;
use crate::http::scan::any_byte;
use crate::http::url::scheme_name;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, clap::ValueEnum, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum LogFormat {
    /// Apache's combined format, then the final URL and the deciding rule
    #[default]
    Combined,
    /// One object a line
    Json,
}

pub struct Entry<'a> {
    pub request: &'a RequestSummary,
    pub measures: Measures,
    pub rule: Option<(&'a Path, usize)>,
    pub upstream: Option<&'a str>,
    /// Why the request went to the old server.
    pub fallback: Option<&'a str>,
    pub error: Option<&'a str>,
}

/// The form for a warning.
impl fmt::Display for Entry<'_> {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        let method = self.request.get(Text::Method).unwrap_or_default();
        let target = self.request.get(Text::Target).unwrap_or_default();
        let target = target[..target.len().min(256)].escape_ascii();
        write!(formatter, "{} for {} {target}: ", self.measures.status, method.escape_ascii())?;
        for letter in self.error.unwrap_or_default().chars() {
            match letter {
                '\'' | '"' => write!(formatter, "{letter}")?,
                _ => write!(formatter, "{}", letter.escape_debug())?,
            }
        }
        self.upstream.iter().try_for_each(|upstream| write!(formatter, " (upstream {upstream})"))?;
        self.rule.iter().try_for_each(|(file, line)| write!(formatter, " (rule {}:{line})", file.display()))
    }
}

/// Lines that wait to be written.
#[derive(Default)]
pub(super) struct Lines {
    pub text: Vec<u8>,
    /// The last second that was formatted, and its text.
    stamp: (u64, Vec<u8>),
}

impl Lines {
    pub fn push(&mut self, entry: &Entry, format: LogFormat) -> &[u8] {
        let since_epoch = entry.request.time.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        if self.stamp.0 != since_epoch.as_secs() || self.stamp.1.is_empty() {
            let layout = if format == LogFormat::Json { "%Y-%m-%dT%H:%M:%S" } else { "%d/%b/%Y:%H:%M:%S +0000" };
            self.stamp.0 = since_epoch.as_secs();
            self.stamp.1.clear();
            _ = write!(
                self.stamp.1,
                "{}",
                jiff::Timestamp::try_from(entry.request.time).unwrap_or_default().strftime(layout)
            );
        }
        match format {
            LogFormat::Combined => write_combined(entry, &self.stamp.1, &mut self.text),
            LogFormat::Json => write_json(entry, &self.stamp.1, since_epoch.subsec_millis(), &mut self.text),
        }
        &self.text
    }
}

/// Appends `text` for use between double quotes, with `prefix` and two hex digits for each byte that is not plain.
fn push_escaped(out: &mut Vec<u8>, text: &[u8], prefix: &str, keeps_utf8: bool) {
    let needs_escape = |byte: u8| !matches!(byte, b' '..=b'~') | (byte == b'"') | (byte == b'\\');
    if !any_byte(text, needs_escape) {
        return out.extend_from_slice(text);
    }
    let keeps_utf8 = keeps_utf8 && std::str::from_utf8(text).is_ok();
    for &byte in text {
        match byte {
            b'"' | b'\\' => out.extend([b'\\', byte]),
            _ if !needs_escape(byte) || (keeps_utf8 && byte >= 0x80) => out.push(byte),
            _ => _ = write!(out, "{prefix}{byte:02x}"),
        }
    }
}

fn write_combined(entry: &Entry, stamp: &[u8], out: &mut Vec<u8>) {
    let request = entry.request;
    let put = |out: &mut Vec<u8>, before: &[u8], text: Option<&[u8]>| {
        out.extend_from_slice(before);
        push_escaped(out, text.filter(|text| !text.is_empty()).unwrap_or(b"-"), r"\x", false);
    };
    push_address(out, request.client);
    out.extend_from_slice(b" - - [");
    out.extend_from_slice(stamp);
    put(out, b"] \"", request.get(Text::Method));
    if request.get(Text::Method).is_some_and(|method| !method.is_empty()) {
        put(out, b" ", request.get(Text::Target));
        out.push(b' ');
        out.extend_from_slice(request.version.name().as_bytes());
    }
    out.extend_from_slice(b"\" ");
    push_number(out, entry.measures.status);
    out.push(b' ');
    push_number(out, entry.measures.body_bytes);
    put(out, b" \"", request.get(Text::Referer));
    put(out, b"\" \"", request.get(Text::UserAgent));
    put(out, b"\" \"", request.get(Text::FinalUrl));
    put(out, b"\" \"", entry.rule.map(|(file, _)| file.as_os_str().as_bytes()));
    if let Some((_, line)) = entry.rule {
        out.push(b':');
        push_number(out, line);
    }
    if let Some(cause) = entry.fallback {
        put(out, b"\" \"fallback: ", Some(cause.as_bytes()));
    }
    out.extend_from_slice(b"\"\n");
}

fn write_json(entry: &Entry, stamp: &[u8], milliseconds: u32, out: &mut Vec<u8>) {
    let request = entry.request;
    out.extend_from_slice(b"{\"time\":\"");
    out.extend_from_slice(stamp);
    _ = write!(out, ".{milliseconds:03}Z\",\"client\":\"");
    push_address(out, request.client);
    out.push(b'"');
    let key = |out: &mut Vec<u8>, name: &str| {
        [b",\"", name.as_bytes(), b"\":"].into_iter().for_each(|part| out.extend_from_slice(part))
    };
    let texts = [
        ("method", request.get(Text::Method)),
        ("scheme", Some(scheme_name(request.https).as_bytes())),
        ("host", request.get(Text::Host)),
        ("url", request.get(Text::Target)),
        ("protocol", Some(request.version.name().as_bytes())),
        ("referer", request.get(Text::Referer)),
        ("user_agent", request.get(Text::UserAgent)),
        ("final_url", request.get(Text::FinalUrl)),
        ("upstream", entry.upstream.map(str::as_bytes)),
        ("fallback", entry.fallback.map(str::as_bytes)),
        ("error", entry.error.map(str::as_bytes)),
        ("rule_file", entry.rule.map(|(file, _)| file.as_os_str().as_bytes())),
    ];
    for (name, text) in texts.into_iter().filter_map(|(name, text)| Some((name, text?))) {
        key(out, name);
        out.push(b'"');
        push_escaped(out, text, r"\u00", true);
        out.push(b'"');
    }
    let numbers = [
        ("rule_line", entry.rule.map(|(_, line)| line as u64)),
        ("status", Some(entry.measures.status.into())),
        ("bytes", Some(entry.measures.body_bytes)),
        ("total_us", Some(entry.measures.total_time.as_micros() as u64)),
        ("upstream_us", entry.measures.upstream_time.map(|time| time.as_micros() as u64)),
    ];
    for (name, number) in numbers.into_iter().filter_map(|(name, number)| Some((name, number?))) {
        key(out, name);
        push_number(out, number);
    }
    out.extend_from_slice(b"}\n");
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::http::Request;

    fn line(format: LogFormat) -> String {
        let mut request = Request::default();
        request.parse(b"GET /a\"b HTTP/1.1\r\nHost: h\r\nUser-Agent: x\\\" \xff\r\n\r\n").unwrap();
        let mut summary = RequestSummary::new(&request, Vec::new());
        summary.add_details(&request, Some("/é\n1.2.3.4 - -".as_bytes()));
        let entry = Entry {
            request: &summary,
            measures: Measures { status: 200, body_bytes: 2, total_time: Default::default(), upstream_time: None },
            rule: Some((Path::new("site.conf"), 7)),
            upstream: None,
            fallback: None,
            error: None,
        };
        String::from_utf8(Lines::default().push(&entry, format).to_vec()).unwrap()
    }

    #[test]
    fn request_text_forges_nothing_in_the_combined_format() {
        let expected = r#"127.0.0.1 - - [01/Jan/1970:00:00:00 +0000] "GET /a\"b HTTP/1.1" 200 2 "-" "x\\\" \xff" "/\xc3\xa9\x0a1.2.3.4 - -" "site.conf:7""#;
        assert_eq!(line(LogFormat::Combined), format!("{expected}\n"));
    }

    #[test]
    fn request_text_forges_nothing_in_json() {
        let line = line(LogFormat::Json);
        let object: serde_json::Value = serde_json::from_str(&line).unwrap();
        assert_eq!(
            (line.lines().count(), &object["rule_line"], &object["time"]),
            (1, &7.into(), &"1970-01-01T00:00:00.000Z".into())
        );
        assert_eq!(
            [&object["url"], &object["user_agent"], &object["final_url"]],
            ["/a\"b", "x\\\" ÿ", "/é\n1.2.3.4 - -"]
        );
    }
}
