//! Tells which product exported a list, and what its columns make of a row.
//!
//! A list is taken for a product's only by a sign that no plain list has, since the same cells mean different things:
//! an empty status is 301 in a plain list and 307 at Vercel.

use super::Extent;
use super::columns::names_a_host;
use super::location::Query;
use super::records::Record;
use super::sheet::{Cells, Flaw, Sheet, status_in};
use super::table::Matching;
use crate::http::url::AbsoluteUrl;

const CLOUDFLARE_SWITCHES: [&str; 4] =
    ["preservequerystring", "includesubdomains", "subpathmatching", "preservepathsuffix"];
const OFF_STATES: [&str; 3] = ["disabled", "inactive", "trashed"];
const ON_STATES: [&str; 2] = ["active", "enabled"];

/// The number of a column, if the list has it.
type Column = Option<usize>;

#[derive(Clone, Copy)]
pub enum Product {
    Plain,
    Redirection { regex: usize, code: Column, action: Column },
    Cloudflare { switches: [Column; 4] },
    Vercel { permanent: Column, case_sensitive: Column, keeps_query: Column },
    RankMath { matching: usize, ignore: Column },
}

pub struct Layout {
    pub product: Product,
    pub has_header: bool,
    /// The columns `enabled` and `active`.
    switches: [Column; 2],
    /// The column `status`, which may say whether a row is on. The HTTP status is then in the column `type`.
    state: Column,
    kind: Column,
    code: Column,
}

/// How a row's source is compared.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Comparison {
    /// Through the tables. A final `*` makes any of these a wildcard.
    Url(Extent),
    Regex,
    Text {
        at_start: bool,
        at_end: bool,
    },
}

/// What a row's source takes.
#[derive(Clone, Copy)]
pub struct Scope {
    pub comparison: Comparison,
    pub ignores_case: bool,
    pub has_subdomains: bool,
}

/// What a row does.
pub struct Action<'r> {
    pub status: u16,
    /// Empty for an answer that is no redirect.
    pub target: &'r str,
    pub query: Query,
}

fn is_among(cell: &str, words: &[&str]) -> bool {
    words.iter().any(|word| cell.eq_ignore_ascii_case(word))
}

pub fn is_true_or_false(cell: &str) -> bool {
    is_among(cell, &["true", "false"])
}

fn cell<'r>(record: &'r Record, column: Column) -> &'r str {
    column.map_or("", |column| record.cell(column))
}

fn switch(record: &Record, column: Column) -> Result<bool, Flaw> {
    match cell(record, column) {
        text if is_among(text, &["true", "t", "yes", "1"]) => Ok(true),
        text if is_among(text, &["false", "f", "no", "0", ""]) => Ok(false),
        text => {
            Err((format!("\"{text}\" is neither true nor false"), "check that the row's cells are in their columns"))
        }
    }
}

impl Product {
    fn of_header(column: impl Fn(&str) -> Column, code: Column) -> Self {
        let has_destination = column("source").is_some() && column("destination").is_some();
        let switches = CLOUDFLARE_SWITCHES.map(&column);
        let vercels = ["permanent", "casesensitive", "preservequeryparams"].map(&column);
        if let Some(regex) = column("regex") {
            let action = column("type").filter(|&action| Some(action) != code);
            Self::Redirection { regex, code, action }
        } else if switches.iter().any(Option::is_some) {
            Self::Cloudflare { switches }
        } else if has_destination && let Some(matching) = column("matching") {
            Self::RankMath { matching, ignore: column("ignore") }
        } else if has_destination && vercels.iter().any(Option::is_some) {
            let [permanent, case_sensitive, keeps_query] = vercels;
            Self::Vercel { permanent, case_sensitive, keeps_query }
        } else {
            Self::Plain
        }
    }

    fn of_rows(sheet: &Sheet) -> Self {
        let source = sheet.columns.source;
        if sheet.every_row(|record| matches!(record.cell(source + 2), "0" | "1")) {
            return Self::Redirection { regex: source + 2, code: Some(source + 3), action: None };
        }
        let is_full_url = |cell: &str| AbsoluteUrl::parse(cell.as_bytes()).is_some_and(|url| url.is_tls().is_some());
        let mut has_sign = false;
        let fits = sheet.every_row(|record| {
            let from = record.cell(source);
            // A name with no slash could as well be a file's.
            has_sign |= names_a_host(from) && (from.contains('/') || from.starts_with("www."));
            has_sign |= record.cells().skip(source + 3).any(is_true_or_false);
            (is_full_url(from) || names_a_host(from)) && is_full_url(record.cell(source + 1))
        });
        if fits && has_sign {
            Self::Cloudflare { switches: [3, 4, 5, 6].map(|it| Some(source + it)) }
        } else {
            Self::Plain
        }
    }

    pub fn name(self) -> Option<&'static str> {
        match self {
            Self::Plain => None,
            Self::Redirection { .. } => Some("the WordPress plugin Redirection"),
            Self::Cloudflare { .. } => Some("Cloudflare Bulk Redirects"),
            Self::Vercel { .. } => Some("Vercel's bulk redirects"),
            Self::RankMath { .. } => Some("the WordPress plugin Rank Math"),
        }
    }

    pub fn matching(self) -> Matching {
        match self {
            Self::Cloudflare { .. } => Matching::Cloudflare,
            Self::RankMath { .. } => Matching::TrimmedPaths,
            _ => Matching::Plain,
        }
    }
}

impl Layout {
    pub fn of(sheet: &Sheet) -> Self {
        let simplified = |name: &String| name.to_lowercase().replace(|letter: char| !letter.is_alphanumeric(), "");
        let names: Vec<_> = sheet.columns.header.iter().map(simplified).collect();
        let column = |wanted: &str| names.iter().position(|name| name == wanted);
        let has_header = !names.is_empty();
        let code = sheet.columns.status;
        let product = if has_header { Product::of_header(column, code) } else { Product::of_rows(sheet) };
        let code = match product {
            Product::Redirection { code, .. } => code,
            Product::RankMath { .. } => column("type").or(code),
            _ => code,
        };
        let switches = ["enabled", "active"].map(column);
        Self { product, has_header, switches, state: column("status"), kind: column("type"), code }
    }

    pub fn is_off(&self, record: &Record) -> bool {
        is_among(cell(record, self.state), &OFF_STATES)
            || self.switches.iter().any(|&column| is_among(cell(record, column), &["false", "no", "0"]))
    }

    pub fn scope(&self, record: &Record) -> Result<Scope, Flaw> {
        let mut scope =
            Scope { comparison: Comparison::Url(Extent::Exact), ignores_case: false, has_subdomains: false };
        match self.product {
            Product::Plain => {}
            Product::Redirection { regex, .. } => {
                if switch(record, Some(regex))? {
                    scope.comparison = Comparison::Regex;
                }
            }
            Product::Cloudflare { switches: [_, subdomains, subpaths, suffix] } => {
                scope.has_subdomains = switch(record, subdomains)?;
                if switch(record, subpaths)? {
                    scope.comparison = Comparison::Url(Extent::Subpaths { keeps_suffix: switch(record, suffix)? });
                }
            }
            Product::Vercel { case_sensitive, .. } => scope.ignores_case = !switch(record, case_sensitive)?,
            Product::RankMath { matching, ignore } => {
                scope.ignores_case = is_among(cell(record, ignore), &["case"]);
                scope.comparison = match record.cell(matching).to_ascii_lowercase().as_str() {
                    "exact" | "" => scope.comparison,
                    "start" => Comparison::Text { at_start: true, at_end: false },
                    "end" => Comparison::Text { at_start: false, at_end: true },
                    "contains" => Comparison::Text { at_start: false, at_end: false },
                    "regex" => Comparison::Regex,
                    other => {
                        let help = "write `exact`, `start`, `end`, `contains` or `regex`";
                        return Err((format!("\"{other}\" is not a way of matching"), help));
                    }
                };
            }
        }
        Ok(scope)
    }

    pub fn action<'r>(&self, cells: &Cells<'r>) -> Result<Action<'r>, Flaw> {
        let record = cells.record;
        let mut code = cell(record, self.code);
        if self.code == self.state && is_among(code, &ON_STATES) {
            code = cell(record, self.kind).trim_start_matches("url");
        }
        let status = if code.is_empty() { 301 } else { status_in(code).unwrap_or(0) };
        let mut action = Action { status, target: cells.target, query: Query::Usual };
        match self.product {
            Product::Plain => {}
            Product::Redirection { action: kind, .. } => {
                check_redirections_action(cell(record, kind), cells.target)?;
                if (401..500).contains(&status) {
                    return Ok(Action { target: "", ..action });
                }
            }
            Product::Cloudflare { switches: [keeps_query, ..] } => {
                action.query = if switch(record, keeps_query)? { Query::Preferred } else { Query::Dropped };
            }
            Product::Vercel { permanent, keeps_query, .. } => {
                action.query = if switch(record, keeps_query)? { Query::Appended } else { Query::Dropped };
                if code.is_empty() {
                    action.status = if switch(record, permanent)? { 308 } else { 307 };
                }
            }
            Product::RankMath { .. } if matches!(status, 410 | 451) => return Ok(Action { target: "", ..action }),
            Product::RankMath { .. } => {}
        }
        match (action.status, action.target.is_empty()) {
            (301..=303 | 307 | 308, false) | (404 | 410, true) => Ok(action),
            (_, true) => {
                Err(("this row has no target".into(), "fill it in, or give the status 410 for a page that is gone"))
            }
            (_, false) => Err((
                format!("the status \"{code}\" is not 301, 302, 303, 307 or 308"),
                "if this column is about something else, give it another name in a header row",
            )),
        }
    }
}

fn check_redirections_action(kind: &str, target: &str) -> Result<(), Flaw> {
    const HELP: &str = "delete the row, or pass `--fallback URL` to leave it to WordPress";
    if !is_among(kind, &["url", "error", ""]) {
        return Err((format!("the type \"{kind}\" is not supported: a row redirects or gives an error"), HELP));
    }
    if target == "/unknown" {
        return Err(("the target /unknown stands for a condition that the export has lost".into(), HELP));
    }
    Ok(())
}
