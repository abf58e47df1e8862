//! mod_expires: `Expires` and `Cache-Control: max-age`, by the response's type.

use std::io::Write;
use std::time::{Duration, SystemTime};

use foldhash::HashMap;

use crate::dialect::apache::reading::{Module, Reading};
use crate::dialect::apache::record::Record;
use crate::dialect::apache::section::{Chain, PerSection};
use crate::dialect::apache::syntax::catalog::{Allowed, Directives};
use crate::dialect::apache::syntax::problem::{Parsed, Problem, exactly, only_word, switch};
use crate::dialect::apache::syntax::{Directive, keyword};
use crate::dialect::apache::url::media_type;
use crate::engine::Deployment;
use crate::http::{assign, parse_digits, push_number};

const DAY: u64 = 24 * 60 * 60;
/// Keeps the date within what HTTP can write.
const MAX_LIFETIME: u64 = 1000 * 365 * DAY;

/// Apache knows a unit by its first letters, so `mo` is months and `mi` is minutes.
const UNITS: [(&str, u64); 7] =
    [("y", 365 * DAY), ("mo", 30 * DAY), ("w", 7 * DAY), ("d", DAY), ("h", 60 * 60), ("mi", 60), ("s", 1)];

#[derive(Clone, Copy)]
struct Lifetime {
    /// It counts from the file's last change, and not from the request.
    from_modification: bool,
    length: Duration,
}

#[derive(Default)]
struct Settings {
    is_active: Option<bool>,
    default: Option<Lifetime>,
    by_type: HashMap<Vec<u8>, Lifetime>,
    has_wildcard: bool,
}

#[derive(Default)]
pub struct Expires(PerSection<Settings>);

impl Module for Expires {
    fn directives(&self, deployment: Deployment) -> Directives {
        const ALL: Directives = &[(Allowed::Under("Indexes"), "ExpiresActive ExpiresDefault ExpiresByType")];
        // In front of the old server, they count for redirects and for what rules proxy.
        if deployment.stands_for_web_server() { ALL } else { &[] }
    }

    fn read(&mut self, name: &str, directive: &Directive, reading: &mut Reading) -> Parsed<()> {
        let settings = self.0.entry(reading.section.id);
        match name {
            "ExpiresActive" => settings.is_active = Some(switch(directive)?),
            "ExpiresDefault" => settings.default = Some(lifetime(&only_word(directive, "\"access plus 1 day\"")?)?),
            _ => {
                let [media_type, written] = exactly(directive, "TYPE \"access plus 1 day\"")?;
                settings.has_wildcard |= media_type.ends_with(b"/*");
                settings.by_type.insert(media_type.to_ascii_lowercase(), lifetime(&written)?);
            }
        }
        Ok(())
    }
}

/// `A3600`, `M3600`, or `access plus 1 hour 30 minutes`.
fn lifetime(written: &[u8]) -> Parsed<Lifetime> {
    let invalid =
        || Problem::about(written, "is not a lifetime").help("write `\"access plus 1 month 2 days\"` or `A3600`");
    let limited = |seconds: u64| Duration::from_secs(seconds.min(MAX_LIFETIME));
    if let [base @ (b'A' | b'M'), rest @ ..] = written {
        // As in Apache, `Access plus 1 day` with a capital is read as `A0`.
        let digits = &rest[..rest.iter().take_while(|byte| byte.is_ascii_digit()).count()];
        return Ok(Lifetime { from_modification: *base == b'M', length: limited(parse_digits(digits).unwrap_or(0)) });
    }
    let text = keyword(written);
    let mut words = text.split_ascii_whitespace().peekable();
    let base = words.next().filter(|base| base.starts_with(['a', 'n', 'm'])).ok_or_else(invalid)?;
    words.next_if(|word| word.starts_with('p'));
    let mut seconds = 0u64;
    while let Some(number) = words.next() {
        let digits = number.trim_end_matches(|char: char| !char.is_ascii_digit());
        let unit = words.next().and_then(|word| UNITS.iter().find(|(start, _)| word.starts_with(start)));
        let (count, (_, length)) = parse_digits(digits.as_bytes()).zip(unit).ok_or_else(invalid)?;
        seconds = seconds.saturating_add(count.saturating_mul(*length));
    }
    Ok(Lifetime { from_modification: base.starts_with('m'), length: limited(seconds) })
}

impl Expires {
    #[inline]
    pub fn is_active(&self, chain: &Chain) -> bool {
        self.0.last(chain.all(), |settings| settings.is_active) == Some(true)
    }

    /// Adds to `Shared::response_headers`, unless the response is an error or has said itself when it expires.
    pub fn add_headers(&self, chain: &Chain, record: &mut Record) {
        let shared = &mut *record.shared;
        let headers = &mut shared.response_headers;
        if !self.is_active(chain) || shared.response_status >= 400 || headers.first(b"Expires").is_some() {
            return;
        }
        let text = &mut shared.buffer;
        // Apache's own redirects come with a page.
        let usual_type = if matches!(shared.response_status, 301..=303 | 307 | 308) { "text/html" } else { "" };
        assign(text, media_type(headers.first(b"Content-Type").unwrap_or(usual_type.as_bytes())));
        let Some(lifetime) = self.lifetime_of(text, chain) else { return };
        let now = record.request.arrival.time;
        let modified = || httpdate::parse_http_date(str::from_utf8(headers.first(b"Last-Modified")?).ok()?).ok();
        let Some(base) = (if lifetime.from_modification { modified() } else { Some(now) }) else { return };
        let latest = SystemTime::UNIX_EPOCH + Duration::from_secs(2 * MAX_LIFETIME);
        let end = (base + lifetime.length).clamp(now.min(latest), latest);

        text.clear();
        if headers.write_joined(b"Cache-Control", text) {
            text.extend_from_slice(b", ");
        }
        text.extend_from_slice(b"max-age=");
        push_number(text, end.duration_since(now).unwrap_or_default().as_secs());
        headers.set(b"Cache-Control", text);
        text.clear();
        _ = write!(text, "{}", httpdate::HttpDate::from(end));
        headers.append(b"Expires", text);
    }

    /// By the exact type, then by `type/*`, then the default. It uses up `media_type`.
    fn lifetime_of(&self, media_type: &mut Vec<u8>, chain: &Chain) -> Option<Lifetime> {
        let find = |media_type: &[u8]| self.0.last(chain.all(), |settings| settings.by_type.get(media_type).copied());
        media_type.make_ascii_lowercase();
        let exact = find(media_type);
        let by_wildcard = || {
            // Apache tries wildcards only if the last section with any of this module's lines has one of its own.
            self.0.along(chain.all()).next_back().filter(|settings| settings.has_wildcard)?;
            media_type.truncate(memchr::memchr(b'/', media_type)? + 1);
            media_type.push(b'*');
            find(media_type)
        };
        exact.or_else(by_wildcard).or_else(|| self.0.last(chain.all(), |settings| settings.default))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_lifetime_is_read_in_both_forms() {
        let seconds = |text: &str| lifetime(text.as_bytes()).ok().map(|it| (it.from_modification, it.length.as_secs()));
        assert_eq!(seconds("A300"), Some((false, 300)));
        assert_eq!(seconds("access plus 1 hour 30 minutes"), Some((false, 5400)));
        assert_eq!(seconds("modification 1 month"), Some((true, 30 * DAY)));
        assert_eq!(seconds("now plus 99999999999 years"), Some((false, MAX_LIFETIME)));
        assert_eq!(seconds("access plus soon"), None);
    }
}
