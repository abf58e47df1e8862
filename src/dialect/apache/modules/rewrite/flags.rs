//! The flags of RewriteRule.

use super::read::RuleReader;
use super::{Action, Verb};
use crate::dialect::apache::language::Varies;
use crate::dialect::apache::syntax::keyword;
use crate::dialect::apache::syntax::problem::{Parsed, Problem, known_status};
use crate::dialect::common::flags::redirect_status;
use crate::engine::{Flow, Purpose, Then};
use crate::http::escape::{ByteSet, Escaper};
use crate::http::{parse_digits, split_once};

const DEFAULT_ROUNDS: u32 = 32_000;

/// The flags between the brackets of a third argument.
pub fn split(word: Option<&[u8]>) -> Parsed<impl Iterator<Item = &[u8]>> {
    let inside = word.map(|word| {
        word.strip_prefix(b"[").and_then(|rest| rest.strip_suffix(b"]")).ok_or_else(|| {
            Problem::about(word, "stands where flags in `[ ]` belong").help(match word.first() {
                Some(b'#') => "a comment needs a line of its own",
                Some(b'[') => "flags have no space between them",
                _ => "write a space in an argument as `\\ `, or put the argument in quotes",
            })
        })
    });
    Ok(inside.transpose()?.into_iter().flat_map(|inside| inside.split(|&byte| byte == b',')).map(<[u8]>::trim_ascii))
}

#[derive(Default)]
pub struct RuleFlags {
    pub action: Action,
    pub ignore_case: bool,
    chained: bool,
    skip: u32,
    status: Option<u16>,
    answers: bool,
    redirects: bool,
    proxies: bool,
    escapes_groups: bool,
    escaped: Option<Vec<u8>>,
    escapes_controls: bool,
    unescaped: Vec<u8>,
    no_plus: bool,
}

impl RuleFlags {
    pub fn add(&mut self, flag: &[u8], reader: &mut RuleReader) -> Parsed<()> {
        let (name, value) = split_once(flag, b'=').unwrap_or((flag, b""));
        let number = || {
            let number = parse_digits(value).and_then(|number| u32::try_from(number).ok());
            number.ok_or_else(|| Problem::about(flag, "needs a number"))
        };
        let mut expandable = || reader.template(value, Varies::Never);
        let action = &mut self.action;
        match &keyword(name)[..] {
            "l" | "last" => action.last = true,
            "end" => action.end = true,
            "c" | "chain" => self.chained = true,
            "s" | "skip" => self.skip = if value.is_empty() { 0 } else { number()? },
            "n" | "next" => action.restart = Some(if value.is_empty() { DEFAULT_ROUNDS } else { number()? }),
            "nc" | "nocase" => self.ignore_case = true,
            "ne" | "noescape" => action.no_escape = true,
            "f" | "forbidden" => self.answer(403),
            "g" | "gone" => self.answer(410),
            "r" | "redirect" => self.redirect(value, reader)?,
            "p" | "proxy" => self.proxies = true,
            "pt" | "passthrough" => action.pass_through = true,
            "qsa" | "qsappend" => action.append_query = true,
            "qsd" | "qsdiscard" => action.discard_query = true,
            "qsl" | "qslast" => action.split_at_last = true,
            "unsafeallow3f" => action.allow_inserted_mark = true,
            "dpi" | "discardpath" => action.discard_info = true,
            "b" if value.is_empty() => self.escapes_groups = true,
            "b" => self.escaped = Some(value.to_vec()),
            "bctls" => self.escapes_controls = true,
            "bnp" | "backrefnoplus" => self.no_plus = true,
            "bne" if value.is_empty() => return Err(Problem::about(flag, "needs a list of characters")),
            "bne" => self.unescaped = value.to_vec(),
            "e" | "env" => action.extras.get_or_insert_default().env.push(expandable()?),
            "co" | "cookie" => action.extras.get_or_insert_default().cookies.push(expandable()?),
            "t" | "type" => action.extras.get_or_insert_default().content_type = Some(expandable()?),
            "unc" => action.keeps_slashes = true,
            "ns" | "nosubreq" => action.skips_subrequests = true,
            "unsafeprefixstat" => {}
            "h" | "handler" => self.handler(value, reader),
            "" => return Err("a flag is empty".into()),
            _ => return Err(Problem::about(flag, "is not a flag of RewriteRule")),
        }
        Ok(())
    }

    fn answer(&mut self, status: u16) {
        self.answers = true;
        self.status = Some(status);
    }

    fn handler(&mut self, name: &[u8], reader: &mut RuleReader) {
        let span = reader.directive.span;
        if !reader.reading.deployment().serves_files() {
            self.action.add_gap(reader.reading.gap(
                Purpose::Harmless,
                "H",
                "rule",
                span,
                "handlers run in the upstream",
            ));
        } else if name.contains(&b'$') || name.contains(&b'%') {
            let why = "a request must not choose its own handler";
            self.action.add_gap(reader.reading.gap(Purpose::Handler, "H", "rule", span, why));
        } else {
            self.action.extras.get_or_insert_default().handler = Some(name.to_vec());
        }
    }

    fn redirect(&mut self, value: &[u8], reader: &mut RuleReader) -> Parsed<()> {
        self.redirects = true;
        self.action.skips_subrequests = true;
        let digits = &value[..value.iter().take_while(|byte| byte.is_ascii_digit()).count()];
        let named = redirect_status(&keyword(value));
        let status = if digits.is_empty() { named } else { Some(known_status(digits)?) };
        if named.is_none() && !value.is_empty() {
            let message = format!("as in Apache, `R={}` is read as {}", keyword(value), status.unwrap_or(302));
            reader
                .reading
                .loader
                .warn("status-misread", reader.directive.span, message)
                .help("write a number and nothing else");
        }
        self.answers |= status.is_some_and(|status| !(300..400).contains(&status));
        self.status = status.or(self.status);
        Ok(())
    }

    fn group_escaper(&self) -> Escaper {
        let controls = ByteSet::EMPTY.with_range(0, b' ').with(b"\x7f");
        let escaped = match (self.escapes_controls, &self.escaped) {
            (true, listed) => controls.with(listed.as_deref().unwrap_or_default()),
            (false, Some(listed)) => ByteSet::EMPTY.with(listed),
            (false, None) => ByteSet::EMPTY.complement(),
        };
        let kept = escaped.complement().with(&self.unescaped).with(b"_");
        let escaper = Escaper::keeping(kept.with_range(b'0', b'9').with_range(b'A', b'Z').with_range(b'a', b'z'));
        if self.no_plus { escaper.lower_case() } else { escaper.lower_case().space_as_plus() }
    }

    pub fn finish(mut self) -> (Action, Flow) {
        if self.escapes_groups || self.escaped.is_some() || self.escapes_controls {
            self.action.extras.get_or_insert_default().group_escaper = Some(self.group_escaper());
        }
        let mut action = self.action;
        action.status = self.status.unwrap_or(302);
        action.last |= self.proxies || action.end || action.pass_through;
        action.verb = match (self.answers, self.proxies, self.redirects) {
            (true, ..) => Verb::Answer,
            (_, true, _) => Verb::Proxy,
            (.., true) => Verb::Redirect,
            _ => Verb::Rewrite,
        };
        let then = match self.skip {
            _ if action.last || action.restart.is_some() || self.answers => Then::Stop,
            0 => Then::Next,
            count => Then::Skip(count),
        };
        (action, Flow { chained: self.chained, then })
    }
}
