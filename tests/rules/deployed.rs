//! A rule set in each of the deployments for whole sites, and what it decides there.

use rerail::internals::{Decision, DefaultUpstream, Deployment, Given, Outcome, Scratch};

use crate::support::{Site, given};

impl Site {
    /// `--fallback` alone.
    pub fn in_front(mut self) -> Self {
        self.options.deployment.has_http_fallback = true;
        self
    }

    /// `--fallback` and `--upstream URL`.
    pub fn beside_old_server(mut self) -> Self {
        self.options.deployment.upstream = DefaultUpstream::Server;
        self.in_front()
    }

    /// `--upstream files --fastcgi ADDRESS`.
    pub fn whole(mut self) -> Self {
        self.options.deployment =
            Deployment { upstream: DefaultUpstream::Files, has_fastcgi: true, ..self.options.deployment };
        self
    }

    pub fn decide(&self, given: &Given) -> Decision {
        let mut decision = Decision::default();
        self.rules().decide(&given.parse().unwrap(), &mut decision, &mut Scratch::default(), None);
        decision
    }

    /// `forward TARGET`, `file PATH`, `script PATH`, `fallback`, `STATUS LOCATION` or `STATUS`.
    pub fn verdict_on(&self, given: &Given) -> String {
        let decision = self.decide(given);
        let text = |bytes: &[u8]| String::from_utf8_lossy(bytes).into_owned();
        let file = text(&decision.file.path()[decision.file.root().len()..]);
        let status = decision.response.status;
        match (decision.outcome, decision.response.location()) {
            (Outcome::Forward, _) => {
                format!(
                    "forward {}",
                    text(decision.changed_target().unwrap_or(given.parse().unwrap().target_as_sent()))
                )
            }
            (Outcome::File, _) if status == 200 => format!("file {file}"),
            (Outcome::File, _) => format!("{status} file {file}"),
            (Outcome::Script, _) => format!("script {file}"),
            (Outcome::Answer, Some(location)) => format!("{status} {}", text(location)),
            (Outcome::Answer, None) => status.to_string(),
            (other, _) => format!("{other:?}").to_lowercase(),
        }
    }

    /// Each case is a request and its verdict. A request that is only a target is a GET.
    #[track_caller]
    pub fn assert_verdicts(&self, cases: &[(&str, &str)]) {
        for &(request, expected) in cases {
            let line = if request.starts_with('/') { format!("GET {request}") } else { request.into() };
            assert_eq!(self.verdict_on(&given(&line, &[])), expected, "{request}");
        }
    }
}
