//! The `CO` flag.

use std::io::Write;
use std::time::{Duration, SystemTime};

use super::read::Names;
use super::variables::Var;
use crate::dialect::common::template;
use crate::engine::{Fault, Template};
use crate::http::escape::ByteSet;
use crate::http::headers::is_token;

#[derive(Debug)]
pub struct Cookie {
    name: String,
    pub value: Template<Var>,
    max_age: Option<u32>,
    /// Those that follow the lifetime, ready to append.
    attributes: String,
}

impl Cookie {
    /// From `name:value[:domain[:seconds[:path[:secure[:httponly]]]]]`.
    pub fn parse(fields: &str, names: &mut Names) -> Result<Self, String> {
        let fields: Vec<&str> = fields.split(':').filter(|field| !field.is_empty()).collect();
        let [name, value, ref rest @ ..] = fields[..] else { return Err("it needs the form `CO=name:value`".into()) };
        if !is_token(name.as_bytes()) {
            return Err(format!("`{name}` cannot be a cookie's name"));
        }
        let seconds = rest.get(1).map_or(Ok(-1), |seconds| seconds.parse::<i32>());
        let is_on = |place: usize| rest.get(place).is_some_and(|field| field.eq_ignore_ascii_case("true"));
        let attributes = [
            rest.first().map(|domain| format!("; Domain={}", domain.trim_start_matches('.').to_ascii_lowercase())),
            rest.get(2).map(|path| format!("; Path={path}")),
            is_on(3).then(|| "; Secure".into()),
            is_on(4).then(|| "; HttpOnly".into()),
        ];
        Ok(Self {
            name: name.to_owned(),
            value: template::parse(value.as_bytes(), names)?,
            max_age: seconds.map_err(|_| "the lifetime must be a number of seconds")?.try_into().ok(),
            attributes: attributes.into_iter().flatten().collect(),
        })
    }

    /// Appends the value of the Set-Cookie line.
    pub fn write(&self, value: &[u8], now: SystemTime, out: &mut Vec<u8>) -> Result<(), Fault> {
        const COOKIE_OCTETS: ByteSet = ByteSet::VISIBLE.without(b"\",;\\");
        let unquoted = value.strip_prefix(b"\"").and_then(|rest| rest.strip_suffix(b"\"")).unwrap_or(value);
        if !COOKIE_OCTETS.contains_all(unquoted) {
            return Err(Fault::new(500, "a cookie's value holds a character that cookies cannot"));
        }
        [self.name.as_bytes(), b"=", value].into_iter().for_each(|part| out.extend_from_slice(part));
        if let Some(seconds) = self.max_age {
            // Tomcat expires a cookie with a date ten seconds into 1970.
            let (from, later) = if seconds == 0 { (SystemTime::UNIX_EPOCH, 10) } else { (now, seconds) };
            let expires = httpdate::HttpDate::from(from + Duration::from_secs(later.into()));
            _ = write!(out, "; Max-Age={seconds}; Expires={expires}");
        }
        out.extend_from_slice(self.attributes.as_bytes());
        Ok(())
    }
}
