//! The two traits through which a dialect lends the engine its vocabulary.

use std::fmt::Debug;
use std::hash::Hash;

use super::outline::Facet;
use super::sieve::{Subjects, Way};
use super::{Condition, Evaluator, Fault, Group, Map, Template, Text, Tracer};

/// A dialect's variables, resolved from their names at load.
pub trait Variable: Clone + Debug + Eq + Hash + Send + Sync + 'static {
    /// How its templates name a map or a function.
    type MapName: Clone + Debug + Eq + Hash + Send + Sync;
    /// The kinds of condition that only this dialect has.
    type Test: Debug + Send + Sync;

    /// Whether reading it leaves no mark. Pure or not, its value may change only when a rule applies.
    fn is_pure(&self) -> bool;

    /// Whether a rule that leaves the URL as it is cannot change it.
    fn is_steady(&self) -> bool {
        false
    }

    /// The part of a request that it gives, for the linter.
    fn facet(&self) -> Facet {
        Facet::Other
    }

    /// Whether evaluating such a condition leaves no mark.
    fn test_is_pure(_test: &Self::Test) -> bool {
        false
    }

    /// The ways to file such a condition, where it may be skipped unless it could have this outcome.
    fn ways_of_test(
        _test: &Self::Test,
        _input: &Template<Self>,
        _outcome: bool,
        _subjects: &mut Subjects<Self>,
    ) -> Vec<Way> {
        Vec::new()
    }
}

/// One request as a dialect's rules see it at this moment.
pub trait Scope {
    type Var: Variable;

    /// Appends a variable's value, marked with its true origin.
    fn write(&mut self, variable: &Self::Var, out: &mut Text);

    /// As `write`, but leaving no mark, even for a variable that is not pure.
    #[inline]
    fn peek(&mut self, variable: &Self::Var, out: &mut Text) {
        self.write(variable, out);
    }

    /// As `map`, but leaving no mark.
    fn peek_map(&self, name: &<Self::Var as Variable>::MapName) -> Option<&Map> {
        self.map(name)
    }

    /// `None` for a map that does not exist here, which finds nothing.
    fn map(&self, _name: &<Self::Var as Variable>::MapName) -> Option<&Map> {
        None
    }

    /// Evaluates one of the dialect's own conditions on the expanded `input`.
    fn test<T: Tracer>(
        &mut self,
        test: &<Self::Var as Variable>::Test,
        input: &Text,
        evaluator: &mut Evaluator<T>,
    ) -> Result<bool, Fault>;

    /// Called for a reference to a group that does not exist.
    fn missing_group(&mut self, _group: Group, _out: &mut Text) -> Result<(), Fault> {
        Ok(())
    }

    /// Called before the first of a rule's conditions.
    fn conditions_begin(&mut self) {}

    /// Called for each condition that was evaluated and held.
    fn condition_held(&mut self, _condition: &Condition<Self::Var>) {}
}
