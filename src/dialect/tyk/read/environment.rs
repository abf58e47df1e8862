//! `env://NAME` and `$secret_env.name`, which are looked up once, at load.

use crate::dialect::common::document::{Node, Value as Json};
use crate::engine::load::{Decoded, Encoding};
use crate::engine::{Loader, Span};

/// A reference to a variable that is not set.
pub struct Unset {
    pub span: Span,
    pub name: String,
}

/// `None` if it is unset or empty. The value is noted as a secret, so that no explanation shows it.
pub fn variable(name: &str, loader: &mut Loader) -> Option<String> {
    if name.is_empty() || name.contains(['=', '\0']) {
        return None;
    }
    let value = loader.variable(name.as_ref())?.into_string().ok().filter(|value| !value.is_empty())?;
    let sources = &mut loader.report.sources;
    if !sources.masked().any(|known| known == value) {
        let text = format!("{name}={value}");
        let source = sources.add("environment".as_ref(), Decoded { text, encoding: Encoding::Known });
        sources.mask([source.span(name.len() + 1..source.text().len())]);
    }
    Some(value)
}

/// Replaces each string's `env://NAME`, from there to its end. Returns the references that had to stay.
pub fn substitute(root: &mut Node, loader: &mut Loader) -> Vec<Unset> {
    let mut unset = Vec::new();
    let mut pending = vec![root];
    while let Some(node) = pending.pop() {
        if let Json::Text(text) = &mut node.value
            && let Some((before, name)) = text.split_once("env://")
        {
            match variable(name, loader) {
                Some(value) => *text = format!("{before}{value}"),
                None => unset.push(Unset { span: node.span, name: name.into() }),
            }
        }
        pending.extend(node.children_mut().iter_mut().filter(|child| !super::schema::is_remark(&child.name)));
    }
    unset
}

pub fn report(unset: &[Unset], loader: &mut Loader) {
    for Unset { span, name } in unset {
        loader.error(*span, format!("the environment variable `{name}` is not set, or is empty"));
    }
}
