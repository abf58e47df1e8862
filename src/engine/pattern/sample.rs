//! Making up text that a pattern is likely to match. Assertions and look-around are passed over.

use regex_syntax::hir::ClassUnicode;

use super::tree::Node;
use super::{Pattern, Syntax, parse};

/// The most that the nodes visited and the bytes written for one sample may add up to.
const MAX_STEPS: usize = 16 * 1024;

/// How to choose where a pattern leaves a choice.
#[derive(Clone, Copy, Debug)]
pub struct Style<'a> {
    /// Which alternative to take, counting round and round.
    pub branch: usize,
    pub takes_optional: bool,
    /// How often to go round an innermost loop.
    pub rounds: u32,
    /// The characters to take from a set, best first. With none, each round takes the set's next member.
    pub favourites: &'a str,
    pub upper_case: bool,
    /// Text for every loop over a set that allows it.
    pub filling: Option<&'a str>,
}

impl Style<'_> {
    pub const PLAIN: Self =
        Self { branch: 0, takes_optional: false, rounds: 1, favourites: "a1A-_./", upper_case: false, filling: None };
}

struct Writer<'a> {
    style: Style<'a>,
    text: String,
    groups: Vec<std::ops::Range<usize>>,
    steps: usize,
}

fn holds(set: &ClassUnicode, letter: char) -> bool {
    set.iter().any(|range| (range.start()..=range.end()).contains(&letter))
}

fn is_loop(node: &Node) -> bool {
    matches!(node, Node::Repeat { max: None | Some(2..), .. })
}

impl Pattern {
    /// `None` if the pattern is beyond our own parser, or the sample would be too long.
    pub fn sample(&self, style: Style) -> Option<Vec<u8>> {
        let tree = parse::parse(self.source(), self.options()).ok()?;
        let mut writer = Writer { style, text: String::new(), groups: vec![0..0; tree.group_count], steps: 0 };
        writer.write(&tree.root, None)?;
        Some(match self.options().syntax {
            Syntax::Pcre => writer.text.chars().map(|letter| letter as u8).collect(),
            _ => writer.text.into(),
        })
    }
}

impl Writer<'_> {
    /// `round` is that of the loop around the node, if there is one.
    fn write(&mut self, node: &Node, round: Option<usize>) -> Option<()> {
        self.steps += 1;
        if self.steps + self.text.len() > MAX_STEPS {
            return None;
        }
        match node {
            &Node::Char(letter) => self.text.push(letter),
            &Node::Letter(letter) if self.style.upper_case => self.text.push(letter.to_ascii_uppercase().into()),
            &Node::Letter(letter) => self.text.push(letter.into()),
            Node::Set(set) => self.text.push(self.member(set, round)?),
            Node::Assert(_) | Node::Around { .. } => {}
            Node::Sequence(nodes) => nodes.iter().try_for_each(|node| self.write(node, round))?,
            Node::Choice(nodes) => self.write(nodes.get(self.style.branch.checked_rem(nodes.len())?)?, round)?,
            Node::Atomic(node) => self.write(node, round)?,
            Node::Capture { group, node } => {
                let start = self.text.len();
                self.write(node, round)?;
                *self.groups.get_mut(*group)? = start..self.text.len();
            }
            Node::Reference { group, .. } => self.text.extend_from_within(self.groups.get(*group)?.clone()),
            &Node::Repeat { ref node, min, max: Some(1), .. } if min == 1 || self.style.takes_optional => {
                self.write(node, round)?;
            }
            Node::Repeat { max: Some(0 | 1), .. } => {}
            Node::Repeat { node, min, max, .. } => match (&**node, self.style.filling) {
                (Node::Set(set), Some(filling)) if filling.chars().all(|letter| holds(set, letter)) => {
                    self.text += filling;
                }
                _ => {
                    let wanted = if node.any(&is_loop) { self.style.rounds.min(1) } else { self.style.rounds };
                    let rounds = wanted.min(max.unwrap_or(u32::MAX)).max(*min);
                    (0..rounds as usize).try_for_each(|round| self.write(node, Some(round)))?;
                }
            },
        }
        Some(())
    }

    fn member(&self, set: &ClassUnicode, round: Option<usize>) -> Option<char> {
        // A lone `.` is nearly always meant as a dot.
        let dot = (round.is_none() && holds(set, '/') && holds(set, 'a')).then_some('.');
        let favourite = dot.into_iter().chain(self.style.favourites.chars()).find(|&letter| holds(set, letter));
        favourite.or_else(|| {
            let members = set.ranges().iter().flat_map(|range| range.start().max(' ')..=range.end());
            members.take(128).cycle().nth(round.unwrap_or(0) + self.style.branch)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::engine::PatternOptions;

    fn sample(source: &str, style: Style) -> Option<String> {
        let pattern = Pattern::new(source.as_bytes(), PatternOptions::new(Syntax::Pcre)).unwrap();
        pattern.sample(style).map(|text| String::from_utf8(text).unwrap())
    }

    #[test]
    fn a_style_settles_every_choice() {
        let source = r"^/(en|de)/(\d{2,})-\1/(.*).html/?$";
        let other = Style { branch: 1, takes_optional: true, rounds: 3, filling: Some("x/y"), ..Style::PLAIN };
        assert_eq!(sample(source, Style::PLAIN).unwrap(), "/en/11-en/a.html");
        assert_eq!(sample(source, other).unwrap(), "/de/111-de/x/y.html/");
        assert_eq!(sample("[a-c_]+", Style { rounds: 5, favourites: "", ..Style::PLAIN }).unwrap(), "_abc_");
        assert_eq!(sample("(a{200}){200}", Style::PLAIN), None);
    }
}
