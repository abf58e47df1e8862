//! What a verification found. It is meant to be sent as a bug report, so it names the versions, and gives for each
//! difference the rule, rerail's trace, and a command that asks the old server again.

use std::net::IpAddr;

use serde::Serialize;

use super::sample::Omissions;
use super::{OldServer, SavedCase};
use crate::workbench::explain::{Account, Place};
use crate::workbench::replay::summary::{Listing, put_place};
use crate::workbench::terminal::{Ink, Screen, counted};

#[derive(Default, Serialize)]
pub struct Verification {
    rerail: &'static str,
    /// The flags that name the rules and the deployment.
    pub arguments: Vec<String>,
    old_server: Vec<String>,
    /// From its Server header.
    software: Option<String>,
    /// This and the other counts are of distinct requests, except those in `omissions`.
    pub requests: u64,
    pub agreed: u64,
    /// Of those that agree, how many do so but for the old server's own port in their Location.
    pub(super) names_own_port: u64,
    pub(super) not_comparable: u64,
    pub(super) differences: Listing<Group>,
    pub(super) old_server_did_more: Listing<Group>,
    omissions: Omissions,
    /// Why the first answer that could not be read could not.
    unreadable_answer: Option<String>,
    #[serde(skip)]
    pub cases: Vec<SavedCase>,
}

/// The requests that one rule decided, or none.
#[derive(Serialize)]
pub struct Group {
    pub rule: Option<Place>,
    pub requests: u64,
    pub examples: Vec<Example>,
    /// Of the first example.
    pub trace: Account,
}

#[derive(Serialize)]
pub struct Example {
    pub request: String,
    pub headers: Vec<String>,
    pub client: IpAddr,
    pub in_log: u64,
    pub rerail: String,
    pub old_server: String,
    pub curl: String,
}

impl Verification {
    pub(super) fn new(old_server: &OldServer, omissions: Omissions) -> Self {
        let old_server = old_server.urls().map(ToString::to_string).collect();
        Self { rerail: env!("CARGO_PKG_VERSION"), old_server, omissions, ..Self::default() }
    }

    pub(super) fn note_software(&mut self, header: Option<&[u8]>) {
        if self.software.is_none() {
            self.software = header.map(|name| String::from_utf8_lossy(name).into());
        }
    }

    pub(super) fn note_garbled(&mut self, cause: &str) {
        self.unreadable_answer.get_or_insert_with(|| cause.into());
    }

    pub fn has_differences(&self) -> bool {
        self.differences.count > 0
    }

    /// `most` is the number of groups that are shown of what the old server did more, and of those that get a trace.
    pub fn write(&self, most: usize, screen: &mut Screen) {
        let Listing { listed: did_more, .. } = &self.old_server_did_more;
        for group in did_more.iter().take(most) {
            group.write("The old server did more", Ink::Yellow, screen);
        }
        if did_more.len() > most {
            let rules = counted(did_more.len() - most, "more rule");
            screen.gap().line(0).put(Ink::Faint, format_args!("It also did more for {rules}, which --all lists."));
        }
        for (place, group) in self.differences.listed.iter().enumerate() {
            group.write("Different answers", Ink::Red, screen);
            if place < most {
                group.write_evidence(screen);
            }
        }
        self.write_totals(screen);
    }

    fn write_totals(&self, screen: &mut Screen) {
        let software = self.software.as_ref().map(|name| format!(" ({name})")).unwrap_or_default();
        let heading = format!("rerail {} against {}{software}", self.rerail, self.old_server.join(" and "));
        screen.gap().line(0).put(Ink::Bold, heading);
        screen.line(1).put(Ink::Faint, self.arguments.join(" "));
        let Omissions { other_methods, malformed, over_the_limit, other_scheme } = self.omissions;
        let rows = [
            (self.agreed, "agree"),
            (self.names_own_port, "of those only if the old server's own port is taken out of its redirect"),
            (self.differences.count, "differ"),
            (self.old_server_did_more.count, "are redirected or refused by the old server, perhaps by the application"),
            (self.not_comparable, "cannot be compared, since an upstream, a script or the old server would answer"),
            (other_methods, "of the log's requests were not sent, as they are not GET or HEAD"),
            (malformed, "of the log's requests were not sent, as they are malformed"),
            (over_the_limit, "of the log's requests were not sent, as a million distinct ones came before"),
            (other_scheme, "of the log's requests were compared under the other scheme; give --verify for each"),
        ];
        for (count, text) in rows.iter().filter(|(count, _)| *count > 0) {
            screen.line(1).put(Ink::Plain, format_args!("{count:>7} {text}"));
        }
        if let Some(cause) = &self.unreadable_answer {
            screen.line(1).put(Ink::Yellow, format_args!("some answers could not be read: {cause}"));
        }
        let compared = self.agreed + self.differences.count;
        let (ink, verdict) = match self.differences.count {
            _ if compared == 0 => (Ink::Yellow, "No request could be compared, so this proves nothing.".into()),
            0 => (
                Ink::Green,
                format!("The old server agrees on all that can be compared: {compared} of {}.", self.requests),
            ),
            count => (Ink::Red, format!("The old server answers differently for {count} of {compared} compared.")),
        };
        screen.gap().line(0).put(ink, verdict);
    }
}

impl Group {
    fn write(&self, title: &str, ink: Ink, screen: &mut Screen) {
        screen.gap().line(0).put(Ink::Bold, format_args!("{title}: {}", self.requests));
        put_place(screen.line(1), self.rule.as_ref());
        for example in &self.examples {
            screen.line(1).put(Ink::Plain, &example.request);
            if example.in_log > 1 {
                screen.put(Ink::Faint, format_args!("  ({} times)", example.in_log));
            }
            screen.line(2).put(Ink::Faint, "rerail      ").put(Ink::Plain, &example.rerail);
            screen.line(2).put(Ink::Faint, "old server  ").put(ink, &example.old_server);
        }
        let unlisted = self.requests - self.examples.len() as u64;
        if unlisted > 0 {
            screen.line(1).put(Ink::Faint, format_args!("and {unlisted} more, which --all lists"));
        }
    }

    fn write_evidence(&self, screen: &mut Screen) {
        let Some(first) = self.examples.first() else { return };
        screen.line(1).put(Ink::Faint, "to ask the old server for the first of these:");
        screen.line(2).put(Ink::Plain, &first.curl);
        screen.line(1).put(Ink::Faint, format_args!("rerail's trace of it, for the client {}:", first.client));
        self.trace.write(screen, 2);
    }
}
