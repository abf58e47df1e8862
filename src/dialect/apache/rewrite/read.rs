//! Reads the `Rewrite` directives.

use std::cmp::Ordering;

use super::flags::{self, RuleFlags};
use super::{Action, Options, Verb, lint, maps};
use crate::dialect::apache::context::{Draft, Kind};
use crate::dialect::apache::expr::{self, by_integer};
use crate::dialect::apache::read::Reader;
use crate::dialect::apache::read::problem::{Parsed, Problem, exactly, one_of, switch};
use crate::dialect::apache::read::syntax::{Directive, keyword, shown};
use crate::dialect::apache::variables::{FileTest, MapName, OwnTest, Var, Vary};
use crate::dialect::common::template::{self, Vocabulary};
use crate::engine::{Condition, Match, Order, Part, Relation, Rule, Template, Test};

pub fn read(name: &str, directive: &Directive, draft: &mut Draft, reader: &mut Reader) -> Parsed<()> {
    let (kind, rewrite) = (draft.kind, draft.rewrite.get_or_insert_default());
    match name {
        "RewriteEngine" => rewrite.engine = Some(switch(directive)?),
        "RewriteOptions" => rewrite.options.get_or_insert_default().0 |= options(directive)?,
        "RewriteMap" => maps::read(directive, reader)?,
        "RewriteBase" => {
            let [base] = exactly(directive, "/PATH")?;
            if kind == Kind::Server {
                return Err("it belongs in .htaccess or in a section".into());
            }
            if !base.starts_with(b"/") {
                return Err(Problem::about(&base, "does not start with `/`"));
            }
            rewrite.base = Some([base.strip_suffix(b"/").unwrap_or(&base), b"/"].concat().into());
        }
        "RewriteCond" => rewrite.conditions.push(condition(directive, kind, reader)?),
        _ => {
            let conditions = std::mem::take(&mut rewrite.conditions);
            let rule = rule(directive, conditions, reader)?;
            lint::rule(&rule, directive, kind, reader);
            reader.walks_tree |= kind != Kind::Server;
            rewrite.rules.push(rule);
        }
    }
    Ok(())
}

fn options(directive: &Directive) -> Parsed<u8> {
    const NAMES: [(&str, u8); 10] = [
        ("Inherit", Options::INHERIT),
        ("InheritBefore", Options::INHERIT_BEFORE),
        ("InheritDown", Options::INHERIT_DOWN),
        ("InheritDownBefore", Options::INHERIT_DOWN_BEFORE),
        ("IgnoreInherit", Options::IGNORE_INHERIT),
        ("MergeBase", Options::MERGE_BASE),
        ("AllowNoSlash", Options::ALLOW_NO_SLASH),
        ("AllowAnyURI", 0),
        ("IgnoreContextInfo", 0),
        ("LegacyPrefixDocRoot", 0),
    ];
    let words = directive.words();
    let mut current = words.iter().filter(|word| !keyword(word).starts_with("maxredirects="));
    current.try_fold(0, |all, word| Ok(all | one_of(word, &NAMES)?))
}

struct Names<'r, 'a, 'o> {
    vary: Vary,
    directive: &'r Directive,
    reader: &'r mut Reader<'a, 'o>,
}

impl Vocabulary for Names<'_, '_, '_> {
    type Var = Var;

    const STRICT: bool = false;

    fn variable(&mut self, name: &[u8]) -> Result<Part<Var>, String> {
        let upper = shown(name).to_ascii_uppercase();
        let known = match upper.split_once(':') {
            Some(("HTTP", _)) => Some(Var::header(&name["HTTP:".len()..], self.vary)),
            Some(("ENV", _)) => Some(Var::Env(name["ENV:".len()..].into())),
            Some(("SSL", name)) => Some(Var::of_tls(name)),
            Some((prefix @ ("LA-U" | "LA-F"), _)) => {
                refuse_subrequest(prefix, self.directive, self.reader);
                Some(Var::Constant(""))
            }
            _ => Var::from_name(&upper, self.vary),
        };
        if known.is_none() {
            lint::unknown_variable(&shown(name), self.directive, self.reader);
        }
        Ok(Part::Variable(known.unwrap_or(Var::Constant(""))))
    }

    fn map(&mut self, name: &[u8]) -> Result<MapName, String> {
        self.reader.map_uses.push((name.into(), self.directive.span));
        Ok(MapName::Declared(name.into()))
    }
}

pub fn template(text: &[u8], vary: Vary, directive: &Directive, reader: &mut Reader) -> Parsed<Template<Var>> {
    Ok(template::parse(text, &mut Names { vary, directive, reader })?)
}

type Arguments<'d> = (&'d [u8], &'d [u8], Option<&'d [u8]>);

fn arguments<'d>(directive: &'d Directive, usage: &str) -> Parsed<Arguments<'d>> {
    let mut words = directive.rewrite_words();
    let both = words.next().zip(words.next()).ok_or_else(|| Problem::usage(directive, usage))?;
    Ok((both.0, both.1, words.next()))
}

fn without_negation(text: &[u8]) -> (&[u8], bool) {
    text.strip_prefix(b"!").map_or((text, false), |rest| (rest, true))
}

fn rule(directive: &Directive, conditions: Vec<Condition<Var>>, reader: &mut Reader) -> Parsed<Rule<Var, Action>> {
    let (pattern, mut substitution, written_flags) = arguments(directive, "PATTERN SUBSTITUTION [FLAGS]")?;
    let mut rule_flags = RuleFlags::default();
    for flag in flags::split(written_flags)? {
        if let Err(problem) = rule_flags.add(flag, directive, reader) {
            problem.report(directive, reader.loader);
        }
    }
    let (pattern, negated) = without_negation(pattern);
    let pattern = reader.pattern(pattern, rule_flags.ignore_case, directive)?;
    let (mut action, flow) = rule_flags.finish();
    if substitution != b"-" && action.verb != Verb::Answer {
        match substitution.strip_suffix(b"?") {
            Some(_) if action.append_query => action.split_at_last = true,
            Some(before) => (substitution, action.no_query) = (before, true),
            None => action.no_query = action.discard_query && !substitution.contains(&b'?'),
        }
        action.keeps_slashes |= substitution.starts_with(b"//");
        action.substitution = Some(template(substitution, Vary::Never, directive, reader)?);
    }
    let matcher = Some(Match { subject: Var::Subject, pattern, negated });
    Ok(Rule { span: directive.span, matcher, conditions: conditions.into(), flow, action })
}

fn condition(directive: &Directive, kind: Kind, reader: &mut Reader) -> Parsed<Condition<Var>> {
    let (input, pattern, written_flags) = arguments(directive, "TEST PATTERN [FLAGS]")?;
    let mut switches = [false; 3];
    for flag in flags::split(written_flags)? {
        switches[one_of(flag, &[("NC", 0), ("nocase", 0), ("OR", 1), ("ornext", 1), ("NV", 2), ("novary", 2)])?] = true;
    }
    let ([ignore_case, or_next, no_vary], (pattern, negated)) = (switches, without_negation(pattern));
    let span = directive.span;
    if input.eq_ignore_ascii_case(b"expr") {
        let expr = expr::parse(pattern, !no_vary, directive, reader)?;
        let test = Test::Own(OwnTest::Expression { expr, keeps_groups: !negated });
        return Ok(Condition { span, input: Template::default(), test, negated, or_next });
    }
    let input = template(input, if no_vary { Vary::Never } else { Vary::IfApplied }, directive, reader)?;
    let test = match (pattern, file_test(pattern), comparison(pattern, ignore_case)) {
        (b"-U" | b"-F", ..) => {
            refuse_subrequest(&shown(pattern), directive, reader);
            let always = OwnTest::Expression { expr: expr::Expr::Constant(true), keeps_groups: false };
            Test::Own(if pattern == b"-F" { OwnTest::File(FileTest::File) } else { always })
        }
        (_, Some(test), _) => {
            lint::file_test(&input, directive, kind, reader);
            Test::Own(OwnTest::File(test))
        }
        (.., Some(test)) => test,
        _ => Test::Matches(reader.pattern(pattern, ignore_case, directive)?),
    };
    Ok(Condition { span, input, test, negated, or_next })
}

fn refuse_subrequest(written: &str, directive: &Directive, reader: &mut Reader) {
    reader.loader.unsupported(
        "subrequest",
        directive.span,
        &format!("`{written}` needs one, and only Apache can make it"),
    );
}

fn file_test(pattern: &[u8]) -> Option<FileTest> {
    Some(match pattern {
        b"-f" => FileTest::File,
        b"-d" => FileTest::Folder,
        b"-s" => FileTest::FileWithContent,
        b"-x" => FileTest::Executable,
        b"-l" | b"-L" | b"-h" => FileTest::Link,
        _ => return None,
    })
}

fn comparison(pattern: &[u8], ignore_case: bool) -> Option<Test<Var>> {
    fn shorter_first(left: &[u8], right: &[u8]) -> Ordering {
        (left.len(), left).cmp(&(right.len(), right))
    }
    fn inequality(left: &[u8], right: &[u8]) -> Ordering {
        if by_integer(left, right).is_ne() { Ordering::Equal } else { Ordering::Less }
    }
    let or_dictionary = |order| if ignore_case { Order::IgnoringCase } else { order };
    let (text, numbers) = (or_dictionary(Order::By(shorter_first)), Order::By(by_integer));
    let (relation, order, operand) = match pattern {
        [] | [_] => return None,
        b"=\"\"" => (Relation::Equal, Order::Bytes, &b""[..]),
        [b'=', rest @ ..] => (Relation::Equal, or_dictionary(Order::Bytes), rest),
        [b'<', b'=', rest @ ..] => (Relation::LessOrEqual, text, rest),
        [b'>', b'=', rest @ ..] => (Relation::GreaterOrEqual, text, rest),
        [b'<', rest @ ..] => (Relation::Less, text, rest),
        [b'>', rest @ ..] => (Relation::Greater, text, rest),
        [b'-', first, second, rest @ ..] if !rest.is_empty() => match &[*first, *second] {
            b"eq" => (Relation::Equal, numbers, rest),
            b"ne" => (Relation::Equal, Order::By(inequality), rest),
            b"lt" => (Relation::Less, numbers, rest),
            b"le" => (Relation::LessOrEqual, numbers, rest),
            b"gt" => (Relation::Greater, numbers, rest),
            b"ge" => (Relation::GreaterOrEqual, numbers, rest),
            _ => return None,
        },
        _ => return None,
    };
    Some(Test::Compare(relation, order, Template::text(operand)))
}
