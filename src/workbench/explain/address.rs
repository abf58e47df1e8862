//! URLs as people type them and as Location headers give them.

use std::fmt;
use std::str::FromStr;

use super::shown;
use crate::http::escape::{ByteSet, Escaper};
use crate::http::url::{AbsoluteUrl, Authority, DotRules, default_port, resolve_dots, scheme_name, split_query};

/// The host of a request that is given as a bare path.
pub const USUAL_HOST: &str = "www.example.com";

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Address {
    pub https: bool,
    pub authority: String,
    /// The path and query, as a client would send them.
    pub target: String,
}

fn target_of(rest: &[u8]) -> String {
    let mut target = Vec::from_iter((!rest.starts_with(b"/")).then_some(b'/'));
    Escaper::keeping(ByteSet::VISIBLE).escape(rest.split(|&byte| byte == b'#').next().unwrap_or(rest), &mut target);
    shown(&target)
}

impl FromStr for Address {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        const EXPECTED: &str = "expected a path such as /old/page, or a URL such as https://example.com/old/page";
        let text = text.trim();
        let whole = match AbsoluteUrl::parse(text.as_bytes()) {
            Some(_) => text.to_owned(),
            None if text.starts_with('/') => format!("http://{USUAL_HOST}{text}"),
            None => format!("http://{text}"),
        };
        let url = AbsoluteUrl::parse(whole.as_bytes()).ok_or(EXPECTED)?;
        Authority::parse(url.authority).filter(|authority| !authority.host.is_empty()).ok_or(EXPECTED)?;
        Ok(Self { https: url.is_tls().ok_or(EXPECTED)?, authority: shown(url.authority), target: target_of(url.rest) })
    }
}

impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}://{}{}", scheme_name(self.https), self.authority, self.target)
    }
}

impl Address {
    fn parts(&self) -> Authority<'_> {
        Authority::parse(self.authority.as_bytes()).unwrap_or_default()
    }

    /// In lower case.
    pub fn host(&self) -> String {
        shown(self.parts().host).to_ascii_lowercase()
    }

    pub fn port(&self) -> u16 {
        self.parts().port.unwrap_or(default_port(self.https))
    }

    /// Where a browser at this address goes for `location`. `None` if that is not an HTTP URL.
    pub fn join(&self, location: &str) -> Option<Self> {
        let path = &self.target[..split_query(self.target.as_bytes()).0.len()];
        let here = |target: String| Some(Self { target: target_of(target.as_bytes()), ..self.clone() });
        let has_scheme = location.split(['/', '?', '#']).next().is_some_and(|start| start.contains(':'));
        let mut next = match location.as_bytes() {
            _ if has_scheme => AbsoluteUrl::parse(location.as_bytes()).and_then(|_| location.parse().ok()),
            [b'/', b'/' | b'\\', ..] => format!("{}://{}", scheme_name(self.https), &location[2..]).parse().ok(),
            [b'/', ..] => here(location.to_owned()),
            [] | [b'#', ..] => Some(self.clone()),
            [b'?', ..] => here(format!("{path}{location}")),
            _ => here(format!("{}/{location}", path.rsplit_once('/').unwrap_or_default().0)),
        }?;
        let mut path = split_query(next.target.as_bytes()).0.to_vec();
        let length = path.len();
        _ = resolve_dots(&mut path, DotRules { merge_slashes: false, slash_after_final_dot: true });
        next.target.replace_range(..length, &shown(&path));
        Some(next)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_is_sent_as_a_browser_would_send_it() {
        let sent = |text: &str| text.parse::<Address>().map(|address| address.to_string()).ok();
        assert_eq!(sent("/a ü?q=%20#top").unwrap(), "http://www.example.com/a%20%C3%BC?q=%20");
        assert_eq!(sent("a.example:81?x").unwrap(), "http://a.example:81/?x");
        assert_eq!(["", "ftp://a/", "http://u@a/", "old page"].map(sent), [None, None, None, None]);
    }

    #[test]
    fn a_location_is_resolved_against_the_request() {
        let base: Address = "https://a/b/c?q".parse().unwrap();
        for (location, expected) in [
            ("../d?x=/../", "https://a/d?x=/../"),
            ("?r", "https://a/b/c?r"),
            ("#f", "https://a/b/c?q"),
            ("//e", "https://e/"),
            ("HTTP://e/f//g", "http://e/f//g"),
        ] {
            assert_eq!(base.join(location).unwrap().to_string(), expected);
        }
        assert_eq!(base.join("mailto:a@b"), None);
    }
}
