//! A rule set in a temporary folder, and requests put to it.

use rerail::internals::{Dialect, Given, Loaded, RuleOptions, Rules, Simulator};

pub struct Site {
    pub options: RuleOptions,
    _folder: tempfile::TempDir,
}

impl Site {
    /// `rules` names one of `files`, or a folder among them.
    pub fn new(dialect: Dialect, rules: &str, files: &[(&str, impl AsRef<[u8]>)]) -> Self {
        let folder = tempfile::tempdir().unwrap();
        for (name, content) in files {
            let path = folder.path().join(name);
            std::fs::create_dir_all(path.parent().unwrap()).unwrap();
            std::fs::write(path, content).unwrap();
        }
        let options = RuleOptions {
            rules: Some(rules.into()),
            dialect: Some(dialect),
            base: folder.path().into(),
            ..RuleOptions::default()
        };
        Self { options, _folder: folder }
    }

    pub fn load(&self) -> Loaded {
        self.options.load()
    }

    /// The errors and warnings, as `check` prints them.
    pub fn diagnostics(&self) -> String {
        self.load().diagnostics(false)
    }

    pub fn rules(&self) -> Rules {
        self.load().rules.unwrap_or_else(|| panic!("{}", self.diagnostics()))
    }

    /// `forward TARGET`, `STATUS LOCATION`, `STATUS` or `abort`.
    pub fn outcome(&self, request: &str, headers: &[&str]) -> String {
        let exchange = given(request, headers).run(&self.rules(), &mut Simulator::default(), None);
        match (exchange.forwarded, exchange.response) {
            (Some(forwarded), _) => format!("forward {}", String::from_utf8_lossy(forwarded.target_as_sent())),
            (None, Some(response)) => {
                let location =
                    response.headers.first(b"Location").map(|to| format!(" {}", String::from_utf8_lossy(to)));
                format!("{}{}", response.status, location.unwrap_or_default())
            }
            (None, None) => "abort".into(),
        }
    }

    /// The index and the plain evaluator must apply the same rules, and send the same bytes both ways.
    /// Returns the number of requests to which some rule applied.
    pub fn assert_index_changes_nothing(&self, requests: &[Given], shown_on_failure: &str) -> usize {
        let (indexed, plain) =
            (self.rules(), RuleOptions { without_index: true, ..self.options.clone() }.load().rules.unwrap());
        let mut simulator = Simulator::default();
        let mut run = |given: &Given, rules| {
            let (exchange, mut sent) = (given.run(rules, &mut simulator, None), Vec::new());
            if let Some(forwarded) = exchange.forwarded {
                sent.extend([forwarded.method(), b" ", forwarded.target_as_sent(), b"\n"].concat());
                forwarded.headers.write(&mut sent, |_, _| true);
            }
            if let Some(response) = exchange.response {
                response.write_head(&mut sent);
                sent.extend(response.content);
            }
            // A loop is cut off by time, so not always at the same rule.
            let applied = simulator.decision.fault.is_none().then(|| simulator.decision.applied.clone());
            (String::from_utf8_lossy(&sent).into_owned(), applied)
        };
        let applies = |given: &&Given| {
            let result = run(given, &indexed);
            assert_eq!(result, run(given, &plain), "{given:?}\n{shown_on_failure}");
            result.1.is_some_and(|applied| !applied.is_empty())
        };
        requests.iter().filter(applies).count()
    }
}

pub fn given(request: &str, headers: &[&str]) -> Given {
    Given { request: request.into(), headers: headers.iter().map(|&line| line.into()).collect(), ..Given::default() }
}

/// Seeded choices for generated rules and requests. The vocabulary is small, so that they often meet.
pub struct Dice(pub fastrand::Rng);

impl Dice {
    pub fn pick<'a>(&mut self, choices: &[&'a str]) -> &'a str {
        choices[self.0.usize(..choices.len())]
    }

    pub fn word(&mut self) -> &'static str {
        self.pick(&["a", "ab", "b", "B", "shop", "x.php"])
    }

    pub fn host(&mut self) -> &'static str {
        self.pick(&["a.example", "b.example", "A.example", "www.a.example"])
    }

    pub fn path(&mut self) -> String {
        (0..self.0.usize(1..4)).map(|_| format!("/{}", self.word())).collect()
    }

    /// A path pattern that is valid in every syntax and has a group 1. `slash` is how paths start.
    pub fn pattern(&mut self, slash: &str) -> String {
        let (one, two) = (self.word(), self.word());
        match self.0.u8(..8) {
            0 => format!("^{slash}({one})$"),
            1 => format!("^{slash}{one}/(.*)$"),
            2 => format!("^{slash}({one}|{two})(/.*)?$"),
            3 => format!("^(.*)/{one}$"),
            4 => format!("(.*){one}/{two}.*"),
            5 => format!("^{slash}([^/]+)/{one}/?$"),
            6 => format!("(^{slash}{one}.*|.*{two}$)"),
            _ => "^(.*)$".into(),
        }
    }

    pub fn request(&mut self) -> Given {
        let request = format!("GET {}{}", self.path(), self.pick(&["", "", "?id=1", "?id=2&a", "?A"]));
        given(&request, &[&format!("Host: {}", self.host())])
    }
}
