//! The values of variables, and the outcome of tests, for one request.

use std::mem::swap;

use super::{FileTest, MapName, OwnTest, Var, Varies};
use crate::dialect::apache::record::Record;
use crate::dialect::apache::url::{below, folder_and_name};
use crate::engine::files::Kind;
use crate::engine::{Evaluator, Fault, Map, Origin, Scope, Step, Template, Text, Tracer};
use crate::http::url::{DotRules, resolve_dots, scheme_name};
use crate::http::{assign, push_number};

const NO_FILES: Fault = Fault::cannot_run("a rule tests a file, and there is no copy of the site here");

impl Record<'_> {
    /// Expands a template, and hands the result to `act`.
    #[inline]
    pub fn with_expanded<T: Tracer, R>(
        &mut self,
        template: &Template<Var>,
        evaluator: &mut Evaluator<T>,
        act: impl FnOnce(&mut Self, &Text, &mut Evaluator<T>) -> Result<R, Fault>,
    ) -> Result<R, Fault> {
        evaluator.with_captures(|evaluator, expanded| {
            evaluator.expand(template, self, &mut expanded.subject)?;
            act(self, &expanded.subject, evaluator)
        })
    }

    pub(super) fn test_file<T: Tracer>(&mut self, test: FileTest, input: &Text, evaluator: &mut Evaluator<T>) -> bool {
        if !self.host.has_tree {
            self.doubt(NO_FILES);
        }
        let roots = [&self.host.root[..], self.root()];
        let path = &mut self.shared.buffer;
        assign(path, input.bytes());
        if !path.starts_with(b"/") || !resolve_dots(path, DotRules::USUAL) || !may_look_at(path, input, roots) {
            return false;
        }
        if self.host.is_sealed && !roots.iter().any(|root| below(path, root).is_some()) {
            evaluator.record(|| Step::note(None, "an edit cannot test a file outside the site, so none is found"));
            return false;
        }
        let mut files = evaluator.files();
        match test {
            FileTest::Exists => files.kind(path) != Kind::Missing,
            FileTest::File => files.kind(path) == Kind::File,
            FileTest::Folder => files.kind(path) == Kind::Folder,
            FileTest::FileWithContent => files.kind(path) == Kind::File && !files.details(path).is_empty,
            FileTest::Executable => files.details(path).is_executable,
            FileTest::Link => files.details(path).is_link,
        }
    }

    fn write_header(&mut self, name: &[u8], varies: Varies, out: &mut Text) -> bool {
        if varies == Varies::OnRead {
            self.resource.vary.note(name);
        }
        self.headers().write_joined(name, out.piece(Origin::CLIENT))
    }
}

/// A client may ask about the site's files, and about a folder that a rule names, but not about the whole disk.
/// `path` is `input` with its dots resolved.
#[inline]
fn may_look_at(path: &[u8], input: &Text, roots: [&[u8]; 2]) -> bool {
    if roots.iter().any(|root| below(path, root).is_some()) || path == b"/" {
        return true;
    }
    let written_pieces = input.pieces().take_while(|(_, origin)| !origin.is(Origin::CLIENT));
    let written = &input.bytes()[..written_pieces.map(|(bytes, _)| bytes.len()).sum()];
    let (folder, _) = folder_and_name(written);
    let is_named = folder.len() > 1 && !roots.iter().any(|root| written.starts_with(root)) && path.starts_with(folder);
    is_named || written.len() == input.len()
}

impl Scope for Record<'_> {
    type Var = Var;

    #[inline]
    fn write(&mut self, variable: &Var, out: &mut Text) {
        let resource = &*self.resource;
        match variable {
            Var::Subject => out.push_range(&resource.file, 0..resource.file.len(), Origin::WRITTEN),
            Var::Fact(fact) => {
                self.shared.address_reads += u32::from(variable.is_address());
                fact.write(self.request, self.headers(), out);
            }
            Var::Header(name, varies) => _ = self.write_header(name, *varies, out),
            Var::HeaderOrEnv(name) => {
                if !self.write_header(name, Varies::Never, out) {
                    self.resource.env.write(name, out);
                }
            }
            Var::Env(name) => _ = resource.env.write(name, out),
            Var::EnvOrNull(name) => {
                if !resource.env.write(name, out) {
                    out.push(b"(null)", Origin::INSERTED);
                }
            }
            Var::ResponseHeader(name) => {
                let value = self.shared.response_headers.first(name).or_else(|| self.shared.always_headers.first(name));
                out.push(value.unwrap_or_default(), Origin::INSERTED);
            }
            Var::ContentType => {
                out.push(self.shared.response_headers.first(b"Content-Type").unwrap_or_default(), Origin::INSERTED);
            }
            Var::Status => push_number(out.piece(Origin::INSERTED), self.shared.response_status),
            Var::Uri => out.push(&resource.uri, Origin::CLIENT),
            Var::Query => out.push(resource.query.get().unwrap_or_default(), Origin::CLIENT),
            Var::File => out.push_range(&resource.file, 0..resource.file.len(), Origin::INSERTED),
            Var::PathInfo => out.push(&resource.info, Origin::CLIENT),
            Var::ServerName => self.write_server_name(out),
            Var::ServerPort => {
                let (port, origin) = self.server_port();
                push_number(out.piece(origin), port);
            }
            Var::Scheme => out.push(scheme_name(self.is_https_scheme()).as_bytes(), Origin::INSERTED),
            Var::Method => out.push(self.method(), Origin::CLIENT),
            Var::DocumentRoot => out.push(&self.host.root, Origin::INSERTED),
            Var::ContextPrefix => out.push(self.context().0, Origin::INSERTED),
            Var::ContextRoot => out.push(self.context().1, Origin::INSERTED),
            Var::User => out.push(&resource.user, Origin::CLIENT),
            Var::AuthType => out.push(if resource.user.is_empty() { b"" } else { b"Basic" }, Origin::INSERTED),
            Var::IsSubrequest => out.push(if resource.is_subrequest() { b"true" } else { b"false" }, Origin::INSERTED),
            Var::Unsupported(gap) => self.shared.note_gap(*gap),
        }
    }

    #[inline]
    fn peek(&mut self, variable: &Var, out: &mut Text) {
        match variable {
            Var::Fact(fact) => fact.write(self.request, self.headers(), out),
            Var::Header(name, _) => _ = self.write_header(name, Varies::Never, out),
            Var::Unsupported(_) => {}
            _ => self.write(variable, out),
        }
    }

    fn map(&self, name: &MapName) -> Option<&Map> {
        match name {
            MapName::Function(function) => Some(function.as_map()),
            MapName::Declared(_) => None,
        }
    }

    fn test<T: Tracer>(&mut self, test: &OwnTest, input: &Text, evaluator: &mut Evaluator<T>) -> Result<bool, Fault> {
        match test {
            OwnTest::File(test) => Ok(self.test_file(*test, input, evaluator)),
            OwnTest::Subrequest { gap, needs_file } => {
                self.shared.note_gap(*gap);
                Ok(!needs_file || self.test_file(FileTest::File, input, evaluator))
            }
            OwnTest::Expression { expr, keeps_groups } => evaluator.with_captures(|evaluator, earlier| {
                swap(evaluator.condition_groups(), earlier);
                let holds = expr.holds(self, evaluator)?;
                let has_new_groups = holds && *keeps_groups && evaluator.condition_groups().groups.count() > 0;
                if !has_new_groups {
                    swap(evaluator.condition_groups(), earlier);
                }
                Ok(holds)
            }),
            OwnTest::SomeHeader { name, value } => evaluator.with_captures(|evaluator, trial| {
                for field in self.headers().iter() {
                    if evaluator.is_match(name, field.name)? {
                        self.headers().write_joined(field.name, trial.subject.clear().piece(Origin::CLIENT));
                    }
                }
                let found = evaluator.capture(value, trial)?;
                evaluator.keep_condition_groups(trial, false);
                Ok(found)
            }),
        }
    }
}
