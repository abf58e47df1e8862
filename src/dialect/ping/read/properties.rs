//! What is settled at load: properties, `&{tokens}`, `$int` and its kin, and configuration expressions.

use std::rc::Rc;

use super::{MAX_DEPTH, Progress, Reader, Scope};
use crate::dialect::common::document::{Node, Value as Json, whole_number};
use crate::dialect::common::template::split_outside_braces;
use crate::dialect::ping::expression::{self, Arena, Context, Expr, Kind, Memory, Names, Stage, Unsupported, Value};
use crate::engine::{Fault, Pattern, PatternOptions};

/// The longest that tokens may make one string.
const MAX_TEXT: usize = 1024 * 1024;

fn cause(fault: Fault) -> String {
    fault.cause.into()
}

/// The member that a dotted name leads to, where any key may itself hold dots.
fn find<'n>(node: &'n Node, name: &str) -> Option<&'n Node> {
    let Json::Map(members) = &node.value else { return None };
    let nested = |member: &'n Node| find(member, name.strip_prefix(&member.name)?.strip_prefix('.')?);
    members.iter().find(|member| member.name == name).or_else(|| members.iter().find_map(nested))
}

/// The `$...` member that makes an object stand for something else.
fn transformation(node: &Node) -> Option<&Node> {
    node.children().iter().find(|member| member.name.starts_with('$'))
}

impl Reader<'_, '_> {
    /// Evaluates every property of a file, so that a broken one is reported even if nothing uses it.
    pub(super) fn check_properties(&mut self, scope: &Rc<Scope>) {
        for property in scope.properties.members(self.loader) {
            if property.name.starts_with('$') {
                self.refuse_transformation(property);
            } else {
                _ = self.property_value(property, scope);
            }
        }
    }

    fn refuse_transformation(&mut self, member: &Node) {
        self.loader
            .error(member.span, format!("`{}` is not supported", member.name))
            .help("write the values here; `$int`, `$number`, `$bool`, `$string` and `$list` work");
    }

    /// A property that is being evaluated is passed over, so that `"port": "&{port|80}"` can look further out.
    fn property(&mut self, name: &str, scope: &Rc<Scope>) -> Result<Option<Value>, String> {
        for owner in scope.lineage() {
            if let Some(node) = find(&owner.properties, name).filter(|node| !self.is_begun(node)) {
                return self.property_value(node, owner).map(Some).ok_or_else(|| format!("`{name}` has an error"));
            }
            if let Some(unread) = transformation(&owner.properties) {
                return Err(format!(
                    "`{name}` may be among the properties of `{}`, which is not supported",
                    unread.name
                ));
            }
        }
        let folder = std::path::absolute(&self.config_folder).unwrap_or_default();
        let folder = match name {
            "openig.configDirectory" => &folder,
            "openig.baseDirectory" | "openig.instanceDirectory" | "ig.instance.dir" => {
                folder.parent().unwrap_or(&folder)
            }
            _ => return Ok(None),
        };
        self.constants.add_text(folder.as_os_str().as_encoded_bytes()).map(Some).map_err(cause)
    }

    fn is_begun(&self, node: &Node) -> bool {
        matches!(self.properties.get(&node.value_span), Some(Progress::Begun))
    }

    fn refuse_cycle(&self, name: &str, scope: &Rc<Scope>) -> Result<(), String> {
        let is_declared = scope.lineage().any(|owner| find(&owner.properties, name).is_some());
        if is_declared { Err(format!("the property `{name}` depends on itself")) } else { Ok(()) }
    }

    fn property_value(&mut self, node: &Node, scope: &Rc<Scope>) -> Option<Value> {
        if let Some(Progress::Done(value)) = self.properties.get(&node.value_span) {
            return *value;
        }
        self.properties.insert(node.value_span, Progress::Begun);
        let value = self.constant(node, scope);
        self.properties.insert(node.value_span, Progress::Done(value));
        value
    }

    /// Any JSON value, with its strings evaluated.
    fn constant(&mut self, node: &Node, scope: &Rc<Scope>) -> Option<Value> {
        if self.depth == MAX_DEPTH {
            self.loader.error(node.span, format!("values depend on one another more than {MAX_DEPTH} deep"));
            return None;
        }
        self.depth += 1;
        let value = match (&node.value, transformation(node)) {
            (_, Some(member)) => self.transform(member, scope),
            (Json::Null, _) => Some(Ok(Value::NULL)),
            (Json::Bool(flag), _) => Some(Ok(Value::bool(*flag))),
            (Json::Number(digits), _) => Some(self.number(digits)),
            (Json::Text(text), _) => {
                Some(self.configured(text, scope).map_err(|cause| format!("in `{text}`: {cause}")))
            }
            (Json::List(_) | Json::Map(_), _) => self.container(node, scope),
        };
        self.depth -= 1;
        value?.map_err(|message| self.loader.error(node.span, message)).ok()
    }

    /// Expressions compute with integers only, so any other number is kept as its text.
    fn number(&mut self, digits: &str) -> Result<Value, String> {
        whole_number(digits)
            .map_or_else(|| self.constants.add_text(digits.as_bytes()).map_err(cause), |it| Ok(Value::int(it)))
    }

    fn container(&mut self, node: &Node, scope: &Rc<Scope>) -> Option<Result<Value, String>> {
        let values: Vec<_> = node.children().iter().map(|child| self.property_value(child, scope)).collect();
        let values: Vec<_> = values.into_iter().collect::<Option<_>>()?;
        let Json::Map(members) = &node.value else { return Some(self.constants.add_list(&values).map_err(cause)) };
        let keys: Result<Vec<_>, _> = members.iter().map(|it| self.constants.add_text(it.name.as_bytes())).collect();
        Some(keys.and_then(|keys| self.constants.add_map(&keys, &values)).map_err(cause))
    }

    fn transform(&mut self, member: &Node, scope: &Rc<Scope>) -> Option<Result<Value, String>> {
        if !["$int", "$number", "$bool", "$string", "$list"].contains(&member.name.as_str()) {
            self.refuse_transformation(member);
            return None;
        }
        let text = self.string(member, scope)?;
        let no_number = |_| format!("`{}` cannot make a number of `{text}`", member.name);
        Some(match member.name.as_str() {
            "$int" => text.trim().parse().ok().map(Value::int).ok_or(()).map_err(no_number),
            "$number" => {
                text.trim().parse::<f64>().map_err(drop).map_err(no_number).and_then(|_| self.number(text.trim()))
            }
            "$bool" => Ok(Value::bool(text.eq_ignore_ascii_case("true"))),
            "$list" => {
                let items: Result<Vec<_>, _> =
                    text.split(',').map(|it| self.constants.add_text(it.as_bytes())).collect();
                items.and_then(|items| self.constants.add_list(&items)).map_err(cause)
            }
            _ => self.constants.add_text(text.as_bytes()).map_err(cause),
        })
    }

    fn shown(&self, value: Value) -> Result<String, String> {
        let mut text = Vec::new();
        Memory::default().write(value, &self.constants, &mut text).map_err(cause)?;
        Ok(String::from_utf8_lossy(&text).into_owned())
    }

    /// `text` with its tokens replaced.
    fn substitute(&mut self, mut text: &str, scope: &Rc<Scope>, depth: usize) -> Result<String, String> {
        let mut out = String::new();
        while let Some((before, rest)) = text.split_once("&{") {
            if let Some(before) = before.strip_suffix('\\') {
                out.extend([before, "&{"]);
                text = rest;
                continue;
            }
            let (inner, _) = split_outside_braces(rest.as_bytes(), b'}').ok_or("a `&{` is never closed")?;
            let name_length = split_outside_braces(inner, b'|').map_or(inner.len(), |(name, _)| name.len());
            if depth == MAX_DEPTH || out.len() > MAX_TEXT {
                return Err(format!("tokens nest more than {MAX_DEPTH} deep, or make over 1 MiB of text"));
            }
            let name = self.substitute(&rest[..name_length], scope, depth + 1)?;
            let declared = self.property(&name, scope)?.map(|value| self.shown(value)).transpose()?;
            let variable = || self.loader.variable(name.to_uppercase().replace('.', "_").as_ref())?.into_string().ok();
            let value = match (declared.or_else(variable), rest[name_length..inner.len()].strip_prefix('|')) {
                (Some(value), _) => value,
                (None, Some(default)) => self.substitute(default, scope, depth + 1)?,
                (None, None) => {
                    self.refuse_cycle(&name, scope)?;
                    return Err(format!("the token `{name}` has no property, environment variable or default"));
                }
            };
            out.extend([before, &value]);
            text = &rest[inner.len() + 1..];
        }
        Ok(out + text)
    }

    /// With the first thing in it that rerail cannot evaluate.
    fn parse(&mut self, text: &str, stage: Stage, scope: &Rc<Scope>) -> Result<(Expr, Option<Unsupported>), String> {
        let text = self.substitute(text, scope, 0)?;
        let mut names = InScope { reader: self, scope, unsupported: None };
        let expr = expression::parse(&text, stage, &mut names)?;
        Ok((expr, names.unsupported))
    }

    /// A setting in which tokens are replaced, and `${...}` is text like any other.
    pub(super) fn text_with_tokens(&mut self, node: &Node, scope: &Rc<Scope>) -> Option<String> {
        let Some(text) = node.as_text() else { return self.string(node, scope) };
        let replaced = self.substitute(text, scope, 0);
        replaced.map_err(|cause| self.loader.error(node.span, format!("in `{text}`: {cause}"))).ok()
    }

    /// The value of a configuration expression.
    pub(super) fn configured(&mut self, text: &str, scope: &Rc<Scope>) -> Result<Value, String> {
        match self.parse(text, Stage::Load, scope)? {
            (expr, None) => InScope { reader: self, scope, unsupported: None }.fold(&expr),
            (_, Some(unsupported)) => Err(unsupported.message),
        }
    }

    /// A setting that is text, or a number, once it is evaluated.
    pub(super) fn string(&mut self, node: &Node, scope: &Rc<Scope>) -> Option<String> {
        let value = self.constant(node, scope)?;
        if !matches!(value.kind, Kind::Text(_) | Kind::Int(_) | Kind::Bool(_)) {
            self.loader.error(node.span, "this must be a string, or an expression that gives one");
            return None;
        }
        self.shown(value).ok()
    }

    /// An array of such settings, or a `$list`.
    pub(super) fn strings(&mut self, node: &Node, scope: &Rc<Scope>) -> Vec<String> {
        match transformation(node).filter(|member| member.name == "$list") {
            Some(list) => self.string(list, scope).unwrap_or_default().split(',').map(|it| it.trim().into()).collect(),
            None => node.items(self.loader).iter().filter_map(|item| self.string(item, scope)).collect(),
        }
    }

    /// A runtime expression.
    pub(super) fn expression(&mut self, node: &Node, stage: Stage, scope: &Rc<Scope>) -> Option<Expr> {
        let Some(text) = node.as_text() else { return self.constant(node, scope).map(Expr::Value) };
        let parsed = self.parse(text, stage, scope);
        let (expr, unsupported) =
            parsed.map_err(|cause| self.loader.error(node.span, format!("in `{text}`: {cause}"))).ok()?;
        if let Some(Unsupported { feature, message }) = unsupported {
            self.loader
                .error(node.span, format!("in `{text}`: {message}"))
                .help("pass `--fallback URL` to leave it to the old server")
                .feature = Some(feature);
        }
        Some(expr)
    }

    /// One runtime expression, or an array of them.
    pub(super) fn expressions(&mut self, node: &Node, stage: Stage, scope: &Rc<Scope>) -> Vec<Expr> {
        let written = if let Json::List(items) = &node.value { &items[..] } else { std::slice::from_ref(node) };
        let mut exprs = Vec::new();
        for item in written.iter().filter_map(Node::present) {
            match self.expression(item, stage, scope) {
                Some(Expr::Value(Value { kind: Kind::List(list), .. })) if item.as_text().is_none() => {
                    exprs.extend(Memory::default().items(list, &self.constants).iter().copied().map(Expr::Value));
                }
                expr => exprs.extend(expr),
            }
        }
        exprs
    }

    fn environment(&mut self) -> Result<Value, Fault> {
        if let Some(environment) = self.environment {
            return Ok(environment);
        }
        let mut names = Vec::new();
        let mut values = Vec::new();
        for (name, value) in self.loader.whole_environment() {
            names.push(self.constants.add_text(name.as_encoded_bytes())?);
            values.push(self.constants.add_text(value.as_encoded_bytes())?);
        }
        Ok(*self.environment.insert(self.constants.add_map(&names, &values)?))
    }
}

struct InScope<'r, 'a, 'o> {
    reader: &'r mut Reader<'a, 'o>,
    scope: &'r Rc<Scope>,
    unsupported: Option<Unsupported>,
}

impl Names for InScope<'_, '_, '_> {
    fn constants(&mut self) -> &mut Arena {
        &mut self.reader.constants
    }

    fn value(&mut self, name: &str) -> Result<Option<Value>, String> {
        match self.reader.property(name, self.scope)? {
            None if name == "env" => self.reader.environment().map(Some).map_err(cause),
            None => self.reader.refuse_cycle(name, self.scope).map(|()| None),
            found => Ok(found),
        }
    }

    fn pattern(&mut self, source: &[u8], options: PatternOptions) -> Result<Pattern, String> {
        self.reader.loader.try_pattern(source, options).map_err(|cause| format!("a pattern is invalid: {cause}"))
    }

    fn has_fallback(&self) -> bool {
        self.reader.loader.options.deployment.has_fallback()
    }

    fn note_unsupported(&mut self, unsupported: Unsupported) {
        self.unsupported.get_or_insert(unsupported);
    }

    fn fold(&mut self, constant: &Expr) -> Result<Value, String> {
        let Reader { constants, scratch, .. } = &mut *self.reader;
        let mut memory = Memory::default();
        let mut context = Context { constants, memory: &mut memory, exchange: None };
        let value = scratch.at_load(|evaluator| context.evaluate(constant, evaluator)).map_err(cause)?;
        constants.adopt(value, &memory).map_err(cause)
    }
}
