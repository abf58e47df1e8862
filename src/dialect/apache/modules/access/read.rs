//! Reads the access directives.

use std::fs::File;
use std::mem::{replace, take};
use std::path::PathBuf;

use super::long_lists::{join_networks, sieve};
use super::{Access, Check, Login, Merging, Methods, Requirement, Settings};
use crate::dialect::apache::language::{Varies, parse_expression};
use crate::dialect::apache::matching::Networks;
use crate::dialect::apache::reading::{Module, Reading};
use crate::dialect::apache::section::{Kind, SectionId};
use crate::dialect::apache::syntax::catalog::{Allowed, Directives};
use crate::dialect::apache::syntax::problem::{Parsed, Problem, one_of, only_word, switch};
use crate::dialect::apache::syntax::{Directive, keyword, next_word};
use crate::dialect::common::traps::withdraw_client_address_warning;
use crate::engine::{Deployment, Gap, Purpose, Span};

const LOGINS: &str = "rerail checks only Basic logins against a password file";
const HOST_NAMES: &str = "rerail does not look up its clients' names";

/// The `<Limit>` and `<Require…>` sections around the line that is being read.
#[derive(Default)]
pub struct Nesting {
    methods: Methods,
    /// For each `<Require…>`, its name and the lines that stand before it.
    groups: Vec<(String, Vec<Requirement>)>,
}

impl Nesting {
    /// Whether a line that matches keeps clients out.
    fn is_inverted(&self) -> bool {
        self.groups.iter().filter(|(name, _)| name == "<RequireNone").count() % 2 == 1
    }
}

impl Module for Access {
    fn directives(&self, _: Deployment) -> Directives {
        &[
            (Allowed::Servers, "RemoteIPHeader"),
            (Allowed::OutsideHtaccess, "AllowMethods"),
            (Allowed::Anywhere, "<Limit <LimitExcept"),
            (Allowed::Under("Limit"), "Order Allow Deny"),
            (
                Allowed::Under("AuthConfig"),
                "Require <RequireAll <RequireAny <RequireNone AuthMerging Satisfy SSLRequireSSL SSLVerifyClient \
                 AuthType AuthName AuthUserFile AuthGroupFile AuthBasicProvider AuthzSendForbiddenOnFailure",
            ),
        ]
    }

    fn read(&mut self, name: &str, directive: &Directive, reading: &mut Reading) -> Parsed<()> {
        let span = directive.span;
        let word = |usage| only_word(directive, usage);
        match name {
            "SSLVerifyClient" if keyword(&word("none|optional|require")?) == "require" => {
                return Err(Problem::unsupported(name, "rerail asks for no client certificates"));
            }
            "SSLVerifyClient" => reading.loader.no_effect(name),
            "RemoteIPHeader" => {
                self.has_remote_ip_header = true;
                reading.loader.no_effect(name);
                reading
                    .loader
                    .warn("client-address", span, "this does not change the address that rules see")
                    .help("if another proxy stands in front of rerail, pass `--trusted-proxy CIDR` with its address");
            }
            _ if name.starts_with("Auth") && name != "AuthMerging" => {
                read_login(name, directive, &mut self.sections.entry(reading.section.id).login, reading)?;
            }
            _ if reading.section.kind == Kind::Server => {
                return Err("it belongs in a section such as <Location>, or in .htaccess".into());
            }
            "<Limit" | "<LimitExcept" if !self.nesting.methods.is_every() => {
                return Err("it cannot stand inside another <Limit> or <LimitExcept>".into());
            }
            "<Limit" | "<LimitExcept" => self.nesting.methods = methods(directive.words(), name == "<LimitExcept")?,
            "<RequireAll" | "<RequireAny" | "<RequireNone" => {
                let before = take(&mut self.sections.entry(reading.section.id).requirements);
                self.nesting.groups.push((name.to_owned(), before));
            }
            "Require" => {
                let (negated, check) = require_line(directive, reading)?;
                if matches!(check, Check::ValidUser | Check::User(_) | Check::Group(_)) {
                    self.first_login_line.get_or_insert(span);
                }
                let only_admits = matches!(check, Check::Constant(true)) && negated == self.nesting.is_inverted();
                self.add_requirement(negated, check, span, reading.section.id)?;
                if !only_admits {
                    reading.loader.report.rules.push(span);
                }
            }
            _ => {
                read_setting(name, directive, &self.nesting.methods, self.sections.entry(reading.section.id), reading)?
            }
        }
        Ok(())
    }

    fn close(&mut self, name: &str, directive: &Directive, reading: &mut Reading) -> Parsed<()> {
        if name.starts_with("<Limit") {
            self.nesting.methods = Methods::default();
            return Ok(());
        }
        let (_, before) = self.nesting.groups.pop().unwrap_or_default();
        let members = replace(&mut self.sections.entry(reading.section.id).requirements, before);
        if directive.children.is_empty() {
            return Err("it holds no Require".into());
        }
        if !members.is_empty() && members.iter().all(|member| member.negated) {
            return Err(Problem::from("it can admit nobody").help("add `Require all granted` to it"));
        }
        let check = if name == "<RequireAll" { Check::All(members) } else { Check::Any(members) };
        self.add_requirement(name == "<RequireNone", check, directive.span, reading.section.id)
    }

    fn end_section(&mut self, reading: &mut Reading) {
        let Some(settings) = self.sections.get_mut(reading.section.id) else { return };
        join_networks(&mut settings.requirements, false);
        settings.sieve = sieve(&mut settings.requirements, true, reading.loader);
        if let Some(legacy) = &mut settings.legacy {
            for lines in [&mut legacy.allow, &mut legacy.deny] {
                join_networks(lines, false);
                if let Some(first) = lines.first() {
                    reading.loader.note_linear(first.span, lines.len(), "access lines");
                }
            }
        }
    }

    fn end_site(&mut self, reading: &mut Reading) {
        if self.has_remote_ip_header {
            withdraw_client_address_warning(reading.loader);
        }
        let has_scheme = self.sections.values().any(|settings| settings.login.scheme.is_some());
        if let Some(span) = self.first_login_line
            && !has_scheme
        {
            let consequence = if reading.deployment().has_fallback() { "fall back" } else { "get 500" };
            reading
                .loader
                .warn(
                    "login-incomplete",
                    span,
                    format!("no AuthType says how to log in, so these requests {consequence}"),
                )
                .help("if the server's file sets it, give that file as `--rules`");
        }
    }

    fn has_effect_in(&self, section: SectionId) -> bool {
        let Some(settings) = self.sections.get(section) else { return false };
        let is_open = |lines: &[Requirement]| matches!(lines, [Requirement { check: Check::Constant(true), .. }]);
        let by_legacy = settings.legacy.as_ref().is_some_and(|it| !it.deny.is_empty() || !is_open(&it.allow));
        let by_require = !settings.requirements.is_empty() && !is_open(&settings.requirements);
        by_legacy || by_require || settings.allowed_methods.is_some() || settings.tls_required.is_some()
    }
}

impl Access {
    /// Whether a `<Limit>` or `<LimitExcept>` is being read.
    pub fn is_in_limit(&self) -> bool {
        !self.nesting.methods.is_every()
    }

    fn add_requirement(&mut self, negated: bool, check: Check, span: Span, section: SectionId) -> Parsed<()> {
        if negated && self.nesting.groups.last().is_none_or(|(name, _)| name != "<RequireAll") {
            return Err(Problem::from("a negation has no effect here")
                .help("put it in a <RequireAll>, beside `Require all granted` or another line that admits"));
        }
        let methods = self.nesting.methods.clone();
        self.sections.entry(section).requirements.push(Requirement { span, methods, negated, check, sieve: None });
        Ok(())
    }
}

fn read_setting(
    name: &str,
    directive: &Directive,
    limit: &Methods,
    settings: &mut Settings,
    reading: &mut Reading,
) -> Parsed<()> {
    let span = directive.span;
    let word = |usage| only_word(directive, usage);
    let can_refuse = match name {
        "Allow" | "Deny" => {
            let lines = allow_or_deny(name, directive, limit, reading)?;
            let legacy = settings.legacy.get_or_insert_default();
            if name == "Allow" { &mut legacy.allow } else { &mut legacy.deny }.extend(lines);
            name == "Deny"
        }
        "Order" => {
            let orders = [("Deny,Allow", false), ("Allow,Deny", true), ("Mutual-failure", true)];
            let deny_wins = one_of(&word("Deny,Allow")?, &orders)?;
            settings.legacy.get_or_insert_default().deny_wins.push((limit.clone(), deny_wins, span));
            deny_wins
        }
        "Satisfy" => {
            let any = one_of(&word("All|Any")?, &[("All", false), ("Any", true)])?;
            settings.legacy.get_or_insert_default().satisfy_any.push((limit.clone(), any));
            false
        }
        "AuthMerging" => {
            let choices = [("Off", Merging::Off), ("And", Merging::And), ("Or", Merging::Or)];
            settings.merging = Some(one_of(&word("Off|And|Or")?, &choices)?);
            false
        }
        "AllowMethods" => {
            let resets = keyword(&directive.arguments) == "reset";
            let allowed = if resets { Methods::default() } else { methods(directive.words(), false)? };
            settings.allowed_methods = Some((allowed, span));
            true
        }
        _ => {
            settings.tls_required = Some(span);
            true
        }
    };
    if can_refuse {
        reading.loader.report.rules.push(span);
    }
    Ok(())
}

fn read_login(name: &str, directive: &Directive, login: &mut Login, reading: &mut Reading) -> Parsed<()> {
    let is_waived = reading.is_waived("AuthType");
    let mut gap = |why: &str| reading.gap(Purpose::Guard, "AuthType", "login", directive.span, why);
    match name {
        "AuthType" => {
            login.scheme = Some(match &keyword(&only_word(directive, "TYPE")?)[..] {
                "none" => None,
                "basic" if is_waived => Some(gap("it has been left to the upstream")),
                "basic" => Some(Gap::None),
                _ => Some(gap(LOGINS)),
            });
        }
        "AuthBasicProvider" if keyword(&directive.arguments) == "file" => login.provider = Some(Gap::None),
        "AuthBasicProvider" => login.provider = Some(gap(LOGINS)),
        "AuthName" => login.realm = Some(directive.words().join(&b' ')),
        "AuthzSendForbiddenOnFailure" => login.forbids_wrong_user = Some(switch(directive)?),
        _ if is_waived => reading.loader.no_effect(name),
        "AuthUserFile" => login.user_file = Some(list_of_users(name, directive, reading)?),
        _ => login.group_file = Some(list_of_users(name, directive, reading)?),
    }
    Ok(())
}

/// A password or group file. It is read when a request needs it, but one that is missing now is an error.
fn list_of_users(name: &str, directive: &Directive, reading: &mut Reading) -> Parsed<(PathBuf, Gap)> {
    let words = directive.words();
    let path = reading.path(words.first().ok_or_else(|| Problem::usage(directive, "FILE"))?, directive)?;
    reading.loader.report.files.push(path.clone());
    let Err(cause) = File::open(&path) else { return Ok((path, Gap::None)) };
    let ((), gap) = reading.loader.confine("login", |loader| {
        let error = loader.error(directive.span, format!("{name}: cannot read {}: {cause}", path.display()));
        error.feature = Some("AuthType".into());
        error.help(
            "put the file there for rerail's user to read, pass `--fallback URL` to leave the login to the old server, \
             or, if the upstream still asks for it, pass `--allow-unsupported AuthType`",
        );
    });
    Ok((path, gap))
}

fn methods(names: Vec<Vec<u8>>, except: bool) -> Parsed<Methods> {
    if names.is_empty() {
        Err("it needs a list of methods".into())
    } else {
        Ok(Methods { names: Some(names.into()), except })
    }
}

/// Whether it is negated, and its test.
fn require_line(directive: &Directive, reading: &mut Reading) -> Parsed<(bool, Check)> {
    let mut rest = &directive.arguments[..];
    let mut provider = keyword(&next_word(&mut rest).unwrap_or_default());
    let negated = provider == "not";
    if negated {
        provider = keyword(&next_word(&mut rest).unwrap_or_default());
    }
    let words: Vec<Vec<u8>> = directive.words().into_iter().skip(1 + usize::from(negated)).collect();
    let login_feature = if reading.is_waived(&provider) { &provider[..] } else { "AuthType" };
    let is_login_waived = reading.is_waived(login_feature);
    let mut unknown = |feature: &str, why: &str| {
        let why = format!("{why}, which `Require {provider}` needs");
        Check::Unknown(reading.gap(Purpose::Guard, feature, "guard", directive.span, &why))
    };
    let check = match (&provider[..], &words[..]) {
        ("all", [word]) => Check::Constant(one_of(word, &[("granted", true), ("denied", false)])?),
        ("local", _) => Check::Local,
        ("ip", [_, ..]) => {
            let mut networks = Networks::default();
            for word in &words {
                networks.add(word, directive.span)?;
            }
            Check::Client(networks)
        }
        ("method", _) => Check::Method(methods(words, false)?),
        ("env", [_, ..]) => Check::Env(words.into_iter().map(|name| (name, true)).collect()),
        ("ssl", _) => Check::Expr(parse_expression(b"%{HTTPS} == 'on'", Varies::Never, directive, reading)?),
        ("expr", [_, ..]) => {
            let text = rest.trim_ascii();
            let unquoted = text.strip_prefix(b"\"").and_then(|text| text.strip_suffix(b"\""));
            Check::Expr(parse_expression(unquoted.unwrap_or(text), Varies::OnRead, directive, reading)?)
        }
        ("host", [name]) if name == b"localhost" => Check::Local,
        ("host" | "forward-dns", _) => unknown("host", HOST_NAMES),
        ("valid-user" | "user" | "group", _) if is_login_waived => {
            unknown(login_feature, "the login has been left to the upstream")
        }
        ("user" | "group", _) if rest.windows(2).any(|pair| pair == b"%{") => {
            unknown(login_feature, "rerail expands no names")
        }
        ("valid-user", _) => Check::ValidUser,
        ("user", _) => Check::User(words),
        ("group", _) => Check::Group(words),
        ("file-owner" | "file-group" | "ssl-verify-client", _) => unknown(login_feature, LOGINS),
        _ if ["ldap-", "dbm-", "dbd-"].iter().any(|it| provider.starts_with(it)) => unknown(login_feature, LOGINS),
        _ => {
            return Err(Problem::usage(
                directive,
                "[not] all granted|all denied|ip|local|method|env|expr|valid-user ...",
            ));
        }
    };
    if matches!(check, Check::Client(_) | Check::Local) {
        reading.tests_client_address(directive.span);
    }
    Ok((negated, check))
}

fn allow_or_deny(
    name: &str,
    directive: &Directive,
    limit: &Methods,
    reading: &mut Reading,
) -> Parsed<Vec<Requirement>> {
    let words = directive.words();
    let span = directive.span;
    let Some((_, clients @ [_, ..])) = words.split_first().filter(|(first, _)| keyword(first) == "from") else {
        return Err(Problem::usage(directive, "from all|ADDRESS|env=NAME ..."));
    };
    let mut lines = Vec::new();
    for client in clients {
        let lower = keyword(client);
        let check = match lower.strip_prefix("env=") {
            Some(variable) => Check::Env(vec![(variable.trim_start_matches('!').into(), !variable.starts_with('!'))]),
            None if lower == "all" => Check::Constant(true),
            // It is a host name that no client has, and a common way to say so.
            None if lower == "none" => Check::Constant(false),
            None if lower == "localhost" => Check::Local,
            None if lower.contains(|char: char| char.is_ascii_alphabetic()) && !lower.contains([':', '/', '#']) => {
                let why = format!("{HOST_NAMES}, which `{name} from {lower}` needs");
                Check::Unknown(reading.gap(Purpose::Guard, "host", "guard", span, &why))
            }
            None if lower.contains(['*', ',']) && !lower.contains([':', '/']) => {
                let message = format!("Apache takes `{lower}` for a host name that no client has");
                reading
                    .loader
                    .warn("address-never-matches", span, message)
                    .help("write the first octets alone, as in `192.0.2`, with spaces between addresses");
                Check::Constant(false)
            }
            None => {
                let mut networks = Networks::default();
                networks.add(client, span)?;
                Check::Client(networks)
            }
        };
        if matches!(check, Check::Client(_) | Check::Local) {
            reading.tests_client_address(span);
        }
        lines.push(Requirement { span, methods: limit.clone(), negated: false, check, sieve: None });
    }
    Ok(lines)
}
