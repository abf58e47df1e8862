//! Reads the access directives.

use std::mem::{replace, take};

use super::{Access, Check, Merging, Methods, Networks, Requirement};
use crate::dialect::apache::context::{Draft, Kind};
use crate::dialect::apache::expr;
use crate::dialect::apache::read::Reader;
use crate::dialect::apache::read::problem::{Parsed, Problem, exactly, one_of};
use crate::dialect::apache::read::syntax::{Directive, keyword, next_word};

const LOGINS: &str = "rerail checks no logins";
const HOST_NAMES: &str = "rerail does not look up its clients' names";

pub fn read(name: &str, directive: &Directive, draft: &mut Draft, reader: &mut Reader) -> Parsed<()> {
    let (word, span) = (|usage| exactly(directive, usage).map(|[word]| word), directive.span);
    match name {
        "SSLVerifyClient" if keyword(&word("none|optional|require")?) == "require" => {
            return Err(Problem::unsupported(name, "rerail asks for no client certificates"));
        }
        "AuthType" if keyword(&word("TYPE")?) != "none" => return Err(Problem::unsupported(name, LOGINS)),
        "SSLVerifyClient" | "AuthType" => reader.loader.no_effect(name),
        _ if draft.kind == Kind::Server => {
            return Err("it belongs in a section such as <Location>, or in .htaccess".into());
        }
        "<Limit" | "<LimitExcept" => limit(name, directive, draft, reader)?,
        "Require" | "<RequireAll" | "<RequireAny" | "<RequireNone" => require(name, directive, draft, reader)?,
        "Allow" | "Deny" => allow_or_deny(name, directive, access(draft), reader)?,
        "Order" => {
            let orders = [("Deny,Allow", false), ("Allow,Deny", true), ("Mutual-failure", true)];
            let deny_wins = one_of(&word("Deny,Allow")?, &orders)?;
            access(draft).legacy.get_or_insert_default().deny_wins.push((reader.methods.clone(), deny_wins, span));
            reader.loader.report.rules.extend(deny_wins.then_some(span));
        }
        "Satisfy" => {
            let any = one_of(&word("All|Any")?, &[("All", false), ("Any", true)])?;
            access(draft).legacy.get_or_insert_default().satisfy_any.push((reader.methods.clone(), any));
        }
        "AuthMerging" => {
            let choices = [("Off", Merging::Off), ("And", Merging::And), ("Or", Merging::Or)];
            access(draft).merging = Some(one_of(&word("Off|And|Or")?, &choices)?);
        }
        "AllowMethods" => {
            let resets = keyword(&directive.arguments) == "reset";
            let allowed = if resets { Methods::default() } else { methods(directive.words(), false)? };
            access(draft).allowed_methods = Some((allowed, span));
            reader.loader.report.rules.push(span);
        }
        _ => {
            access(draft).tls_required = Some(span);
            reader.loader.report.rules.push(span);
        }
    }
    Ok(())
}

fn access(draft: &mut Draft) -> &mut Access {
    draft.context.access.get_or_insert_default()
}

fn methods(names: Vec<Vec<u8>>, except: bool) -> Parsed<Methods> {
    if names.is_empty() {
        Err("it needs a list of methods".into())
    } else {
        Ok(Methods { names: Some(names.into()), except })
    }
}

fn limit(name: &str, directive: &Directive, draft: &mut Draft, reader: &mut Reader) -> Parsed<()> {
    if !reader.methods.is_every() {
        return Err("it cannot stand inside another <Limit> or <LimitExcept>".into());
    }
    reader.methods = methods(directive.words(), name == "<LimitExcept")?;
    reader.directives(draft, &directive.children);
    reader.methods = Methods::default();
    Ok(())
}

fn require(name: &str, directive: &Directive, draft: &mut Draft, reader: &mut Reader) -> Parsed<()> {
    let (negated, check) = if name == "Require" {
        require_line(directive, draft.is_inverted, reader)?
    } else {
        let outer = (take(&mut access(draft).requirements), replace(&mut draft.takes_negation, name == "<RequireAll"));
        draft.is_inverted ^= name == "<RequireNone";
        reader.directives(draft, &directive.children);
        draft.is_inverted ^= name == "<RequireNone";
        draft.takes_negation = outer.1;
        let members = replace(&mut access(draft).requirements, outer.0);
        if directive.children.is_empty() {
            return Err("it holds no Require".into());
        }
        if !members.is_empty() && members.iter().all(|member| member.negated) {
            return Err(Problem::from("it can admit nobody").help("add `Require all granted` to it"));
        }
        (name == "<RequireNone", if name == "<RequireAll" { Check::All(members) } else { Check::Any(members) })
    };
    if negated && !draft.takes_negation {
        return Err(Problem::from("a negation has no effect here")
            .help("put it in a <RequireAll>, beside `Require all granted` or another line that admits"));
    }
    let only_admits = matches!(check, Check::Constant(true)) && negated == draft.is_inverted;
    reader.loader.report.rules.extend((name == "Require" && !only_admits).then_some(directive.span));
    access(draft).requirements.push(Requirement {
        span: directive.span,
        methods: reader.methods.clone(),
        negated,
        check,
    });
    Ok(())
}

fn require_line(directive: &Directive, is_inverted: bool, reader: &mut Reader) -> Parsed<(bool, Check)> {
    let mut rest = &directive.arguments[..];
    let mut provider = keyword(&next_word(&mut rest).unwrap_or_default());
    let negated = provider == "not";
    if negated {
        provider = keyword(&next_word(&mut rest).unwrap_or_default());
    }
    let words = directive.words().split_off((1 + usize::from(negated)).min(directive.words().len()));
    // What is left to the upstream must not keep anybody out here.
    let mut left_to_upstream = |feature: &str, why| {
        let feature = if why == LOGINS && !reader.is_excused(feature) { "AuthType" } else { feature };
        reader.loader.unsupported(feature, directive.span, &format!("{why}, which `Require {provider}` needs"));
        Check::Constant(negated == is_inverted)
    };
    let check = match (&provider[..], &words[..]) {
        ("all", [word]) => Check::Constant(one_of(word, &[("granted", true), ("denied", false)])?),
        ("local", _) => Check::Local,
        ("ip", [_, ..]) => {
            let mut networks = Networks::default();
            words.iter().try_for_each(|word| networks.add(word, directive.span))?;
            Check::Client(networks)
        }
        ("method", _) => Check::Method(methods(words, false)?),
        ("env", [_, ..]) => Check::Env(words.into_iter().map(|name| (name, true)).collect()),
        ("ssl", _) => Check::Expr(expr::parse(b"%{HTTPS} == 'on'", false, directive, reader)?),
        ("expr", [_, ..]) => {
            let text = rest.trim_ascii();
            let unquoted = text.strip_prefix(b"\"").and_then(|text| text.strip_suffix(b"\""));
            Check::Expr(expr::parse(unquoted.unwrap_or(text), true, directive, reader)?)
        }
        ("host", [name]) if name == b"localhost" => Check::Local,
        ("host" | "forward-dns", _) => left_to_upstream("host", HOST_NAMES),
        ("valid-user" | "user" | "group" | "file-owner" | "file-group" | "ssl-verify-client", _) => {
            left_to_upstream(&provider, LOGINS)
        }
        _ if ["ldap-", "dbm-", "dbd-"].iter().any(|it| provider.starts_with(it)) => left_to_upstream(&provider, LOGINS),
        _ => return Err(Problem::usage(directive, "[not] all granted|all denied|ip|local|method|env|expr ...")),
    };
    Ok((negated, check))
}

fn allow_or_deny(name: &str, directive: &Directive, access: &mut Access, reader: &mut Reader) -> Parsed<()> {
    let (words, span) = (directive.words(), directive.span);
    let Some((_, clients @ [_, ..])) = words.split_first().filter(|(first, _)| keyword(first) == "from") else {
        return Err(Problem::usage(directive, "from all|ADDRESS|env=NAME ..."));
    };
    let legacy = access.legacy.get_or_insert_default();
    let lines = if name == "Allow" { &mut legacy.allow } else { &mut legacy.deny };
    for client in clients {
        let (lower, mut networks) = (keyword(client), Networks::default());
        let check = match lower.strip_prefix("env=") {
            Some(variable) => Check::Env(vec![(variable.trim_start_matches('!').into(), !variable.starts_with('!'))]),
            None if lower == "all" => Check::Constant(true),
            // It is a host name that no client has, and a common way to say so.
            None if lower == "none" => Check::Constant(false),
            None if lower == "localhost" => Check::Local,
            None if lower.contains(|char: char| char.is_ascii_alphabetic()) && !lower.contains([':', '/', '#']) => {
                reader.loader.unsupported("host", span, &format!("{HOST_NAMES}, which `{name} from {lower}` needs"));
                Check::Constant(name == "Allow")
            }
            None if lower.contains(['*', ',']) && !lower.contains([':', '/']) => {
                reader
                    .loader
                    .warn(
                        "address-never-matches",
                        span,
                        format!("Apache takes `{lower}` for a host name that no client has"),
                    )
                    .help("write the first octets alone, as in `192.0.2`, with spaces between addresses");
                Check::Constant(false)
            }
            None => networks.add(client, span).map(|()| Check::Client(networks))?,
        };
        lines.push(Requirement { span, methods: reader.methods.clone(), negated: false, check });
    }
    reader.loader.report.rules.extend((name == "Deny").then_some(span));
    Ok(())
}
