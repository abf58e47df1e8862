//! A parsed pattern, with every difference between the syntaxes and every inline flag already applied.

use regex_syntax::hir::{ClassUnicode, Look};

pub struct Tree {
    pub root: Node,
    /// Counts the whole match as group 0.
    pub group_count: usize,
    pub names: Vec<(String, usize)>,
}

/// Under `Syntax::Pcre`, characters stand for the bytes of the same number.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Node {
    Char(char),
    /// An ASCII letter in either case, given in lower case.
    Letter(u8),
    Set(ClassUnicode),
    Assert(Look),
    Sequence(Vec<Node>),
    Choice(Vec<Node>),
    Repeat {
        node: Box<Node>,
        min: u32,
        max: Option<u32>,
        greedy: bool,
    },
    Capture {
        group: usize,
        node: Box<Node>,
    },
    Atomic(Box<Node>),
    Around {
        behind: bool,
        negated: bool,
        node: Box<Node>,
    },
    Reference {
        group: usize,
        ignore_case: bool,
    },
}

impl Node {
    pub fn children(&self) -> &[Node] {
        match self {
            Self::Sequence(nodes) | Self::Choice(nodes) => nodes,
            Self::Repeat { node, .. } | Self::Capture { node, .. } | Self::Atomic(node) | Self::Around { node, .. } => {
                std::slice::from_ref(node)
            }
            _ => &[],
        }
    }

    pub fn children_mut(&mut self) -> &mut [Node] {
        match self {
            Self::Sequence(nodes) | Self::Choice(nodes) => nodes,
            Self::Repeat { node, .. } | Self::Capture { node, .. } | Self::Atomic(node) | Self::Around { node, .. } => {
                std::slice::from_mut(node)
            }
            _ => &mut [],
        }
    }

    pub fn capture_count(&self) -> usize {
        usize::from(matches!(self, Self::Capture { .. }))
            + self.children().iter().map(Self::capture_count).sum::<usize>()
    }

    /// Whether this node or one below it passes the test.
    pub fn any(&self, test: &impl Fn(&Node) -> bool) -> bool {
        test(self) || self.children().iter().any(|child| child.any(test))
    }

    pub fn can_be_empty(&self) -> bool {
        match self {
            Self::Char(_) | Self::Letter(_) | Self::Set(_) => false,
            Self::Assert(_) | Self::Around { .. } | Self::Reference { .. } | Self::Repeat { min: 0, .. } => true,
            Self::Choice(nodes) => nodes.iter().any(Self::can_be_empty),
            _ => self.children().iter().all(Self::can_be_empty),
        }
    }
}
