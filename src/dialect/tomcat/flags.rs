//! The flags of RewriteRule and RewriteCond.

use super::cookie::Cookie;
use super::read::Names;
use super::valve::{Action, Answer};
use crate::dialect::common::flags::redirect_status;
use crate::dialect::common::template;
use crate::engine::{Flow, Then};

/// Tomcat's own `N` loop never ends.
const MAX_RESTARTS: u32 = 10_000;

pub fn split(word: &str) -> impl Iterator<Item = &str> {
    let inner = word.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(word);
    inner.split(',').filter(|flag| !flag.is_empty())
}

/// Tomcat knows most flags by their first letters, so `LAST` is `L` and `NS` is `N`.
pub fn starts(flag: &str, short: &str, long: &str) -> bool {
    flag.starts_with(short) || flag.starts_with(long)
}

#[derive(Default)]
pub struct RuleFlags {
    pub action: Action,
    pub ignore_case: bool,
    chained: bool,
    forbidden: bool,
    gone: bool,
    last: bool,
    next: bool,
    skip: u32,
}

impl RuleFlags {
    pub fn add(&mut self, flag: &str, names: &mut Names) -> Result<(), String> {
        let is = |short, long| starts(flag, short, long);
        let value = |short, long| flag.strip_prefix(short).or_else(|| flag.strip_prefix(long));
        if flag == "B" {
            self.action.escape_groups = true;
        } else if flag == "C" || flag == "chain" {
            self.chained = true;
        } else if let Some(fields) = value("CO=", "cookie=") {
            self.action.effects.get_or_insert_default().cookie = Some(Cookie::parse(fields, names)?);
        } else if let Some(setting) = value("E=", "env=") {
            let (name, value) = setting.split_once(':').ok_or("it needs the form `E=name:value`")?;
            let value = template::parse(value.as_bytes(), names)?;
            self.action.effects.get_or_insert_default().env.push((name.to_owned(), value));
        } else if let Some(count) = value("S=", "skip=") {
            self.skip = count.parse().map_err(|_| "it needs a number of rules")?;
        } else if let Some(content_type) = value("T=", "type=") {
            self.action.effects.get_or_insert_default().content_type = Some(content_type.to_owned());
        } else if is("R", "redirect") {
            let status =
                value("R=", "redirect=").filter(|status| !status.is_empty()).map_or(Some(302), redirect_status);
            let status = status
                .filter(|&status| status >= 200)
                .ok_or("it needs a status from 200 to 999, `temp`, `permanent` or `seeother`")?;
            self.action.answer = Some(Answer::Redirect(status));
        } else {
            let switches = [
                ("F", "forbidden", &mut self.forbidden),
                ("G", "gone", &mut self.gone),
                ("H", "host", &mut self.action.on_host),
                ("L", "last", &mut self.last),
                ("NC", "nocase", &mut self.ignore_case),
                ("NE", "noescape", &mut self.action.no_escape),
                ("N", "next", &mut self.next),
                ("QSA", "qsappend", &mut self.action.append_query),
                ("QSD", "qsdiscard", &mut self.action.discard_query),
                // It skips another of Tomcat's valves, and there is none here.
                ("VS", "valveSkip", &mut false),
            ];
            let known = switches.into_iter().find(|(short, long, _)| is(short, long));
            *known.ok_or("Tomcat has no such flag, and its flags are case-sensitive")?.2 = true;
        }
        Ok(())
    }

    pub fn finish(mut self) -> (Action, Flow) {
        if self.forbidden || self.gone {
            self.action.answer = Some(Answer::Refuse(if self.forbidden { 403 } else { 410 }));
        }
        let then = match (self.last || self.action.answer.is_some(), self.next, self.skip) {
            (true, ..) => Then::Stop,
            (_, true, _) => Then::Restart { limit: MAX_RESTARTS },
            (.., 0) => Then::Next,
            (.., count) => Then::Skip(count),
        };
        (self.action, Flow { chained: self.chained, then })
    }
}
