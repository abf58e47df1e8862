//! Reads a spreadsheet of URLs and where each must lead.

use super::{Case, Expected, Given, Suite};
use crate::dialect::{Cells, Flaw, Sheet, status_in};
use crate::engine::{Loader, Source};
use crate::workbench::explain::Address;

pub fn read(source: &Source, loader: &mut Loader) -> Option<Vec<Suite>> {
    let mut cases = Vec::new();
    Sheet::open(source, loader)?.read(loader, |cells, _| {
        let (given, expected) = row(&cells)?;
        cases.push(Case { span: cells.span, given, expected, note: None });
        Ok(())
    });
    let suite = Suite {
        name: None,
        span: source.span(0..0),
        source: None,
        folder: None,
        rejects: None,
        is_strict: false,
        cases,
    };
    Some(Vec::from_iter((!suite.is_empty()).then_some(suite)))
}

fn row(cells: &Cells) -> Result<(Given, Expected), Flaw> {
    let not_a_url = |cell| (format!("\"{cell}\" is not a path or a URL"), "start it with `/` or `https://`");
    let is_url = |cell: &str| cell.starts_with('/') || cell.contains(':');
    let address: Address = match cells.source.parse() {
        Ok(address) if is_url(cells.source) => address,
        _ => return Err(not_a_url(cells.source)),
    };
    let status = status_in(cells.status).filter(|status| (200..1000).contains(status));
    if status.is_none() && !cells.status.is_empty() {
        let help = "if this column is about something else, give it another name in a header row";
        return Err((format!("\"{}\" is not a status", cells.status), help));
    }
    match cells.target {
        "" if status.is_none() => return Err(("this row expects nothing".into(), "give it a target or a status")),
        target if !target.is_empty() && !is_url(target) => return Err(not_a_url(target)),
        _ => {}
    }
    let given = Given {
        request: format!("GET {}", address.target),
        headers: vec![format!("Host: {}", address.authority)],
        https: address.https,
        ..Given::default()
    };
    Ok((given, Expected::of_row(address, cells.target, status)))
}
