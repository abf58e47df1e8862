//! Tomcat's variables and file tests. They describe the request as it came, whatever rules have done.

use std::io::Write;

use super::valve::Run;
use crate::dialect::common::clock::TimePart;
use crate::dialect::common::facts::{Fact, header_named_by, local_time_part, write_request_line};
use crate::engine::files::Kind;
use crate::engine::outline::Facet;
use crate::engine::{Evaluator, Fault, Map, Origin, Scope, Text, Tracer, Variable};
use crate::http::url::{DotRules, resolve_dots};
use crate::http::{assign, push_number};

const NO_FILES: Fault = Fault::cannot_run("a rule tests for a file, and there is no copy of the application's files");

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Var {
    /// What rule patterns are matched against, without `H` and with it.
    CurrentUrl,
    CurrentHost,
    Fact(Fact),
    Env(Box<str>),
    RequestUri,
    QueryString,
    TheRequest,
    ContextPath,
    RequestPath,
    ServletPath,
    PathInfo,
    /// The path info on disk, and so nearly always empty, though Tomcat's manual says otherwise.
    RequestFilename,
    ScriptFilename,
    DocumentRoot,
    TimePart(TimePart),
    Time,
}

impl Var {
    pub fn from_name(name: &str) -> Result<Self, String> {
        const EMPTY: Fact = Fact::Constant("");
        let header = |name: &str| Fact::FirstHeader(name.as_bytes().into());
        Ok(match name.split_once(':') {
            Some(("HTTP", name)) => Self::Fact(header(name)),
            Some(("ENV", name)) => Self::Env(name.into()),
            Some(("SSL", "HTTPS")) => Self::Fact(Fact::Https),
            Some(("SSL", name)) => Self::Fact(Fact::from_tls_name(name).unwrap_or(EMPTY)),
            Some((prefix, _)) => return Err(format!("`{prefix}:` is none of `HTTP:`, `ENV:` and `SSL:`")),
            None => match name {
                "HTTP_HOST" => Self::Fact(Fact::HostName),
                "SERVER_SOFTWARE" => Self::Fact(Fact::Constant("tomcat")),
                "REQUEST_SCHEME" => Self::Fact(EMPTY),
                "REQUEST_URI" => Self::RequestUri,
                "QUERY_STRING" => Self::QueryString,
                "THE_REQUEST" => Self::TheRequest,
                "CONTEXT_PATH" => Self::ContextPath,
                "REQUEST_PATH" => Self::RequestPath,
                "SERVLET_PATH" => Self::ServletPath,
                "PATH_INFO" => Self::PathInfo,
                "REQUEST_FILENAME" => Self::RequestFilename,
                "SCRIPT_FILENAME" => Self::ScriptFilename,
                "DOCUMENT_ROOT" => Self::DocumentRoot,
                "TIME" => Self::Time,
                _ => match Fact::from_name(name).or_else(|| header_named_by(name).map(header)) {
                    Some(Fact::TimePart(part)) => Self::TimePart(part),
                    fact => Self::Fact(fact.unwrap_or(EMPTY)),
                },
            },
        })
    }
}

#[derive(Clone, Copy, Debug)]
pub enum FileTest {
    File,
    Folder,
    FileWithContent,
}

impl FileTest {
    pub fn from_operator(operator: &str) -> Option<Self> {
        match operator {
            "-f" => Some(Self::File),
            "-d" => Some(Self::Folder),
            "-s" => Some(Self::FileWithContent),
            _ => None,
        }
    }
}

impl Variable for Var {
    type MapName = usize;
    type Test = FileTest;

    fn is_pure(&self) -> bool {
        true
    }

    fn facet(&self) -> Facet {
        match self {
            Self::CurrentUrl | Self::RequestUri | Self::RequestPath | Self::ServletPath => Facet::Path,
            Self::TheRequest => Facet::RequestLine,
            Self::QueryString => Facet::Query,
            Self::CurrentHost => Facet::Host,
            Self::Fact(fact) => fact.facet(),
            _ => Facet::Other,
        }
    }

    fn test_is_pure(_: &FileTest) -> bool {
        true
    }
}

impl Scope for Run<'_> {
    type Var = Var;

    #[inline]
    fn write(&mut self, variable: &Var, out: &mut Text) {
        if let Var::Env(name) = variable {
            self.state.env.write(name.as_bytes(), out);
            return;
        }
        let Self { request, application, mapping, .. } = *self;
        let out = out.piece(Origin::CLIENT);
        let mut put = |parts: &[&[u8]]| parts.iter().for_each(|part| out.extend_from_slice(part));
        match variable {
            Var::CurrentUrl => put(&[&self.state.url]),
            Var::CurrentHost => put(&[self.host()]),
            Var::Fact(fact) => {
                self.has_read_address |= *fact == Fact::ClientAddress;
                fact.write_bytes(request, &request.headers, out);
            }
            Var::Env(_) => {}
            Var::RequestUri => put(&[request.path()]),
            Var::QueryString => put(&[request.query().unwrap_or_default()]),
            Var::TheRequest => write_request_line(request, request.path(), out),
            Var::ContextPath => put(&[&application.context_path.encoded]),
            Var::RequestPath => put(&[&mapping.path]),
            Var::ServletPath => put(&[mapping.servlet_path()]),
            Var::PathInfo => put(&[mapping.path_info()]),
            Var::RequestFilename if mapping.path_info().is_empty() => {}
            Var::RequestFilename => put(&[&application.root, mapping.path_info()]),
            Var::ScriptFilename => put(&[&application.root, mapping.servlet_path()]),
            Var::DocumentRoot => put(&[&application.root, b"/"]),
            Var::TimePart(part) => {
                // Java's calendar counts months from 0 and weekdays from 1.
                let shift = i16::from(*part == TimePart::Weekday) - i16::from(*part == TimePart::Month);
                push_number(out, local_time_part(*part, request) + shift);
            }
            Var::Time => _ = write!(out, "{}", httpdate::HttpDate::from(request.arrival.time)),
        }
    }

    fn map(&self, &number: &usize) -> Option<&Map> {
        self.valve.maps.get(number)
    }

    fn test<T: Tracer>(&mut self, test: &FileTest, input: &Text, evaluator: &mut Evaluator<T>) -> Result<bool, Fault> {
        let root = &self.application.root;
        if root.is_empty() {
            return if self.valve.leaves_file_tests { Err(NO_FILES) } else { Ok(false) };
        }
        let path = &mut self.state.buffer;
        assign(path, input.bytes());
        if !path.starts_with(b"/") || !resolve_dots(path, DotRules::USUAL) {
            return Ok(false);
        }
        path.splice(..0, root.iter().copied());
        let mut files = evaluator.files();
        let kind = files.kind(path);
        self.application.check_mounts(&path[root.len()..], kind)?;
        Ok(match test {
            FileTest::File => kind == Kind::File,
            FileTest::Folder => kind == Kind::Folder,
            FileTest::FileWithContent => kind == Kind::File && !files.details(path).is_empty,
        })
    }
}
