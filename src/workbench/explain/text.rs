//! An explanation as the terminal shows it.

use super::outcome::{Answer, Edit, Outcome, Relayed, Upstream};
use super::steps::{Event, PlacedStep};
use super::{Account, Ending, Explanation, MAX_REDIRECTS, Place};
use crate::workbench::terminal::{Ink, Screen};

impl Explanation {
    pub fn write(&self, screen: &mut Screen) {
        for hop in &self.hops {
            screen.gap().line(0).put(Ink::Bold, format_args!("{} {}", hop.method, hop.url)).gap();
            hop.account.write(screen, 1);
        }
        let Some(ending) = &self.ending else { return };
        screen.gap().line(0).put(Ink::Bold, "Chain");
        for (number, hop) in self.hops.iter().enumerate() {
            screen.line(1).put(Ink::Plain, format_args!("{}. {} {}  ", number + 1, hop.method, hop.url));
            hop.account.outcome.write_headline(screen);
        }
        screen.line(1);
        match ending {
            Ending::Arrived => screen.put(Ink::Green, format_args!("it ends; redirects: {}", self.hops.len() - 1)),
            Ending::LeftSite { url, host: None } => screen.put(Ink::Yellow, format_args!("it leaves HTTP for {url}")),
            Ending::LeftSite { url, host: Some(host) } => screen
                .put(Ink::Yellow, format_args!("it leaves the site for {url}"))
                .put(Ink::Faint, format_args!(" (if these rules serve that too, add --follow-host {host})")),
            Ending::Loop { back_to } => screen.put(Ink::Red, format_args!("redirect loop: back to request {back_to}")),
            Ending::TooLong => screen
                .put(Ink::Red, format_args!("redirect loop: no end after {MAX_REDIRECTS}, where browsers give up")),
        };
    }
}

impl Account {
    pub fn write(&self, screen: &mut Screen, depth: usize) {
        if let Some(site) = &self.site {
            screen.line(depth).put(Ink::Faint, format_args!("site {site}"));
        }
        write_steps(&self.steps, screen, depth);
        let has_applied = self.steps.iter().any(|step| matches!(step.event, Event::Applied));
        if self.decided_by.is_none() && self.fault.is_none() && !has_applied {
            screen.line(depth).put(Ink::Faint, "no rule applies");
        }
        if !matches!(self.outcome, Outcome::Forward { .. } | Outcome::Script { .. }) && !self.response_steps.is_empty()
        {
            screen.line(depth).put(Ink::Faint, "response rules, on the answer:");
            write_steps(&self.response_steps, screen, depth + 1);
        }
        screen.gap().line(depth).put(Ink::Bold, "Outcome: ");
        self.outcome.write_headline(screen);
        if let Some(cause) = self.fault {
            label(screen, depth + 1, "because").put(Ink::Red, cause);
        }
        if let Outcome::Fallback { cause, .. } = &self.outcome {
            label(screen, depth + 1, "because").put(Ink::Yellow, cause);
        }
        if let Some(place) = &self.decided_by {
            let name = if matches!(self.outcome, Outcome::Fallback { .. }) { "caused by" } else { "last rule" };
            label(screen, depth + 1, name).put(Ink::Cyan, place);
        }
        match &self.outcome {
            Outcome::Forward { upstream, request_headers, response, .. } => {
                write_upstream(upstream, label(screen, depth + 1, "upstream"));
                write_edits(request_headers, screen, depth + 1);
                self.write_response("upstream", response, screen, depth);
            }
            Outcome::Fallback { upstream, request_headers, .. } => {
                label(screen, depth + 1, "old server").put(Ink::Plain, upstream.urls.join(", "));
                write_edits(request_headers, screen, depth + 1);
            }
            Outcome::File { headers, .. } => write_headers(headers, screen, depth + 1),
            Outcome::Script { fastcgi, variables, response, .. } => {
                label(screen, depth + 1, "FastCGI").put(Ink::Plain, fastcgi.join(", "));
                for (name, value) in variables {
                    label(screen, depth + 1, "variable").put(Ink::Plain, format_args!("{name}={value}"));
                }
                self.write_response("script", response, screen, depth);
            }
            Outcome::Redirect(answer) | Outcome::Answer(answer) => write_answer(answer, screen, depth + 1),
            Outcome::Abort => {}
        }
    }

    fn write_response(&self, origin: &str, response: &Relayed, screen: &mut Screen, depth: usize) {
        let Relayed { upstream_status, status, headers, body } = response;
        let is_unchanged = status == upstream_status && headers.is_empty() && body.is_none();
        if is_unchanged && self.response_steps.is_empty() {
            return;
        }
        screen.gap().line(depth).put(Ink::Bold, format_args!("Response, if the {origin} answers {upstream_status}:"));
        write_steps(&self.response_steps, screen, depth + 1);
        if is_unchanged {
            screen.line(depth + 1).put(Ink::Faint, "it is passed on unchanged");
        }
        if status != upstream_status {
            label(screen, depth + 1, "status").put(Ink::Yellow, status);
        }
        write_edits(headers, screen, depth + 1);
        if let Some(body) = body {
            label(screen, depth + 1, "body").put(Ink::Plain, body);
        }
    }
}

impl Outcome {
    fn write_headline(&self, screen: &mut Screen) {
        match self {
            Self::Forward { method, target, .. } => screen.put(Ink::Green, format_args!("forward {method} {target}")),
            Self::Fallback { method, target, .. } => {
                screen.put(Ink::Yellow, format_args!("fall back: the old server gets {method} {target}"))
            }
            Self::File { path, status: 200, .. } => screen.put(Ink::Green, format_args!("send the file {path}")),
            Self::File { path, status, .. } => {
                screen.put(Ink::Red, format_args!("answer {status} with the file {path}"))
            }
            Self::Script { path, .. } => screen.put(Ink::Green, format_args!("run the script {path}")),
            Self::Redirect(Answer { status, location, .. }) => {
                screen.put(Ink::Yellow, format_args!("redirect {status} to {}", location.as_deref().unwrap_or("")))
            }
            Self::Answer(Answer { status, reason, .. }) => {
                screen.put(if *status < 400 { Ink::Green } else { Ink::Red }, format_args!("answer {status} {reason}"))
            }
            Self::Abort => screen.put(Ink::Red, "the connection is closed with no response"),
        };
    }
}

fn label<'s>(screen: &'s mut Screen, depth: usize, name: &str) -> &'s mut Screen {
    screen.line(depth).put(Ink::Faint, format_args!("{name:<11}"))
}

fn write_upstream(upstream: &Upstream, screen: &mut Screen) {
    let urls = upstream.urls.join(", ");
    screen.put(Ink::Plain, if urls.is_empty() { "the default one" } else { &urls });
    if let Some(pool) = &upstream.pool {
        screen.put(Ink::Faint, format_args!(" (pool {pool})"));
    }
    if let Some(address) = &upstream.connects_to {
        screen.put(Ink::Faint, format_args!(" (connecting to {address})"));
    }
}

fn write_edits(edits: &[Edit], screen: &mut Screen, depth: usize) {
    for Edit { name, before, after } in edits {
        match (before, after) {
            (_, None) => label(screen, depth, "removes").put(Ink::Plain, name),
            (None, Some(value)) => label(screen, depth, "adds").put(Ink::Plain, format_args!("{name}: {value}")),
            (Some(old), Some(value)) => label(screen, depth, "changes")
                .put(Ink::Plain, format_args!("{name}: {value}"))
                .put(Ink::Faint, format_args!(" (was {old})")),
        };
    }
}

fn write_headers(lines: &[String], screen: &mut Screen, depth: usize) {
    for line in lines {
        label(screen, depth, "header").put(Ink::Plain, line);
    }
}

fn write_answer(answer: &Answer, screen: &mut Screen, depth: usize) {
    write_headers(&answer.headers, screen, depth);
    if !answer.body.is_empty() {
        label(screen, depth, "body").put(Ink::Plain, answer.body.trim_end());
    }
}

/// A rule is named once, with its conditions and its effects below it.
fn write_steps(steps: &[PlacedStep], screen: &mut Screen, depth: usize) {
    let mut rule: Option<&Place> = None;
    let mut takes_conditions = false;
    for PlacedStep { event, place } in steps {
        let is_test = matches!(event, Event::Pattern { .. } | Event::Condition { .. });
        let is_nested = takes_conditions && matches!(event, Event::Condition { .. });
        takes_conditions = is_nested || matches!(event, Event::Pattern { matched: true, .. });
        if let Some(place) = place.as_ref().filter(|place| is_test || rule != Some(place)) {
            screen.line(depth + usize::from(is_nested)).put(Ink::Cyan, place);
            if !place.is_whole_file {
                screen.put(Ink::Plain, format_args!("  {}", place.source));
            }
            if !is_nested {
                rule = Some(place);
            }
        }
        screen.line(depth + usize::from(is_nested) + usize::from(rule.is_some()));
        if matches!(event, Event::Pattern { matched: false, .. }) {
            rule = None;
        }
        match event {
            Event::Pattern { subject, matched, captures } => {
                write_verdict(screen, *matched, if *matched { "matches" } else { "does not match" }, subject, captures);
            }
            Event::Condition { value, held, captures } => {
                write_verdict(screen, *held, if *held { "holds for" } else { "fails for" }, value, captures);
            }
            Event::Applied => _ = screen.put(Ink::Green, "✓ applies"),
            Event::Url { url } => _ = screen.put(Ink::Bold, format_args!("→ {url}")),
            Event::Note { text } => _ = screen.put(Ink::Plain, format_args!("· {text}")),
        }
    }
}

fn write_verdict(screen: &mut Screen, is_good: bool, verdict: &str, subject: &str, captures: &[String]) {
    let (ink, mark) = if is_good { (Ink::Green, '✓') } else { (Ink::Red, '✗') };
    screen.put(ink, format_args!("{mark} {verdict}")).put(Ink::Plain, format_args!(" \"{subject}\""));
    for (number, capture) in captures.iter().enumerate().filter(|&(number, it)| number > 0 || it != subject) {
        screen.put(Ink::Faint, format_args!("  {number}=")).put(Ink::Plain, format_args!("\"{capture}\""));
    }
}
