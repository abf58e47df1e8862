//! A request as rewrite rules see it: `Record`, with maps, a folder's prefix, and the `Vary` that conditions add.

use super::{Rewrite, State};
use crate::dialect::apache::language::{MapName, OwnTest, Var, Varies};
use crate::dialect::apache::record::Record;
use crate::dialect::apache::section::Chain;
use crate::engine::{Condition, Evaluator, Fault, Map, Origin, Part, Scope, Template, Text, Tracer};

pub struct RuleScope<'s, 'a> {
    pub module: &'s Rewrite,
    pub chain: &'s Chain,
    pub record: &'s mut Record<'a>,
    pub state: &'s mut State,
    /// The folder that is left out of what patterns see. `None` for a server's rules.
    pub prefix: Option<&'s [u8]>,
}

impl RuleScope<'_, '_> {
    /// Expands a template, and hands the result to `act`.
    pub fn with_expanded<T: Tracer>(
        &mut self,
        template: &Template<Var>,
        evaluator: &mut Evaluator<T>,
        act: impl FnOnce(&mut Record, &Text, &mut Evaluator<T>) -> Result<(), Fault>,
    ) -> Result<(), Fault> {
        evaluator.with_captures(|evaluator, expanded| {
            evaluator.expand(template, self, &mut expanded.subject)?;
            act(self.record, &expanded.subject, evaluator)
        })
    }

    #[inline]
    fn write_below(&self, prefix: &[u8], out: &mut Text) {
        let file = &self.record.resource.file;
        let info = &self.record.resource.info;
        // The prefix's final `/` may be the first byte of the path info.
        let (in_file, in_info) = prefix.split_at(prefix.len().min(file.len()));
        let is_inside = file.bytes().starts_with(in_file) && info.starts_with(in_info);
        let (file_start, info_start) = if is_inside { (in_file.len(), in_info.len()) } else { (0, 0) };
        out.push_range(file, file_start..file.len(), Origin::WRITTEN);
        out.push(&info[info_start..], Origin::CLIENT);
    }
}

impl Scope for RuleScope<'_, '_> {
    type Var = Var;

    #[inline]
    fn write(&mut self, variable: &Var, out: &mut Text) {
        match (variable, self.prefix) {
            (Var::Subject, Some(prefix)) => self.write_below(prefix, out),
            _ => self.record.write(variable, out),
        }
    }

    #[inline]
    fn peek(&mut self, variable: &Var, out: &mut Text) {
        match variable {
            Var::Subject => self.write(variable, out),
            _ => self.record.peek(variable, out),
        }
    }

    fn peek_map(&self, name: &MapName) -> Option<&Map> {
        let MapName::Declared(name) = name else { return self.record.map(name) };
        Some(&self.module.map(name, self.chain)?.map)
    }

    fn map(&self, name: &MapName) -> Option<&Map> {
        let MapName::Declared(name) = name else { return self.record.map(name) };
        let declared = self.module.map(name, self.chain)?;
        self.record.shared.note_gap(declared.gap);
        Some(&declared.map)
    }

    #[inline]
    fn test<T: Tracer>(&mut self, test: &OwnTest, input: &Text, evaluator: &mut Evaluator<T>) -> Result<bool, Fault> {
        self.record.test(test, input, evaluator)
    }

    #[inline]
    fn conditions_begin(&mut self) {
        self.state.pending_vary.clear();
    }

    #[inline]
    fn condition_held(&mut self, condition: &Condition<Var>) {
        condition.input.any(&mut |part| {
            if let Part::Variable(Var::Header(name, Varies::IfApplied)) = part
                && self.record.headers().first(name).is_some()
            {
                self.state.pending_vary.note(name);
            }
            false
        });
    }
}
