//! Works out from the top of the file which character separates the cells, and which column is which.
//!
//! Nothing in a CSV file says so. The top of the file is therefore read once with each separator, and each reading gets a
//! score for how much it looks like a redirect list. The best one is used, and a tie is an error rather than a guess.

use super::records::{Record, Records};
use crate::http::url::{AbsoluteUrl, Authority};

const DELIMITERS: [(u8, &str); 3] = [(b',', "commas"), (b';', "semicolons"), (b'\t', "tabs")];
/// How many rows are looked at.
const SAMPLE: usize = 100;

const FILLER_WORDS: &str = "url urls uri path paths link links page pages address redirect redirects http full the";
const SOURCE_NAMES: &str = "from old source src origin original legacy existing current previous before request";
const TARGET_NAMES: &str = "to new target destination dest after final location replacement expected";

#[derive(Clone, Copy, PartialEq, Eq)]
enum Role {
    Source,
    Target,
    Status,
}

/// How much a header cell may hold besides a known name.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Names {
    Known,
    /// `Old Intranet URL`. A title can look like that too, so these count only if nothing else makes sense.
    AmongOtherWords,
}

pub struct Columns {
    pub delimiter: u8,
    pub source: usize,
    pub target: usize,
    pub status: Option<usize>,
    /// Empty if there is none.
    pub header: Vec<String>,
    /// How many rows are title and header.
    pub skipped: usize,
}

pub struct Unclear<'a> {
    pub row: &'a str,
    pub cause: String,
    pub help: &'static str,
}

/// What a header cell names, and how surely: `Redirect URL` is a target unless another column is `New URL`.
fn role(cell: &str, names: Names) -> Option<(Role, u8)> {
    let is_among = |names: &str, word: &str| names.split(' ').any(|name| name == word);
    let mut spaced = String::new();
    for (letter, before) in cell.split('(').next()?.chars().zip(" ".chars().chain(cell.chars())) {
        spaced.extend((letter.is_uppercase() && before.is_lowercase()).then_some(' '));
        spaced.extend(letter.to_lowercase());
    }
    let words = spaced.split(|letter: char| !letter.is_alphanumeric()).filter(|word| !word.is_empty());
    let words: Vec<_> =
        words.map(|word| word.strip_suffix("url").filter(|it| !it.is_empty()).unwrap_or(word)).collect();
    let telling: Vec<_> = words.iter().copied().filter(|word| !is_among(FILLER_WORDS, word)).collect();
    // Lists of tests have an `Expected target` and an `Expected status`.
    let telling = telling.strip_prefix(&["expected"]).filter(|rest| !rest.is_empty()).unwrap_or(&telling);
    Some(match telling[..] {
        _ if is_url(cell) => return None,
        [word] if is_among(SOURCE_NAMES, word) => (Role::Source, 2),
        [word] if is_among(TARGET_NAMES, word) => (Role::Target, 2),
        ["code" | "statuscode"] | ["status" | "response", "code"] => (Role::Status, 3),
        ["status" | "type"] if words.len() > 1 => (Role::Status, 3),
        ["status"] => (Role::Status, 2),
        ["type"] => (Role::Status, 1),
        [] if words.first()?.starts_with("redirect") => (Role::Target, 1),
        [] => (Role::Source, 1),
        _ if names == Names::Known => return None,
        _ => {
            let count = |names| telling.iter().filter(|word| is_among(names, word)).count();
            match (count(SOURCE_NAMES), count(TARGET_NAMES)) {
                (1, 0) => (Role::Source, 0),
                (0, 1) => (Role::Target, 0),
                _ => return None,
            }
        }
    })
}

/// Whether a cell with no scheme could start with a host, as in `example.com/a`.
pub fn names_a_host(cell: &str) -> bool {
    let first = cell.split('/').next().unwrap_or(cell);
    first.trim_matches('.').contains('.') && Authority::parse(first.as_bytes()).is_some()
}

/// Whether the cells from `source` on look like a redirect. Cloudflare's sources may lack a scheme, and Redirection's
/// may be patterns.
fn is_redirect(record: &Record, source: usize) -> bool {
    let [from, to, third] = [0, 1, 2].map(|offset| record.cell(source + offset));
    let is_cloudflares = names_a_host(from) && AbsoluteUrl::parse(to.as_bytes()).is_some();
    (is_url(to) && (is_url(from) || is_cloudflares)) || (third == "1" && from.contains('/') && !from.contains(' '))
}

fn is_url(cell: &str) -> bool {
    cell.starts_with('/') || AbsoluteUrl::parse(cell.as_bytes()).is_some()
}

/// The columns that have the best claim to a role.
fn claimants(header: &Record, wanted: Role, names: Names) -> Vec<usize> {
    let claim = |cell| role(cell, names).filter(|(role, _)| *role == wanted).map(|(_, sureness)| sureness);
    let best = header.cells().filter_map(claim).max();
    header.cells().enumerate().filter(|&(_, cell)| best.is_some() && claim(cell) == best).map(|(at, _)| at).collect()
}

/// How the file reads with one delimiter.
struct Reading<'a> {
    /// A header of known names outweighs any number of rows that merely look right.
    score: usize,
    columns: Result<Columns, Unclear<'a>>,
}

const KNOWN_HEADER: usize = 2 * SAMPLE;

fn read_with(text: &str, delimiter: u8) -> Option<Reading<'_>> {
    let usual = read_with_names(text, delimiter, Names::Known);
    if usual.as_ref().is_some_and(|reading| reading.columns.is_ok() || reading.score == KNOWN_HEADER) {
        return usual;
    }
    read_with_names(text, delimiter, Names::AmongOtherWords)
}

/// The columns that a row names, if it is a header. `row` is its text, and `skipped` the number of rows above it.
fn read_header<'a>(
    record: &Record,
    row: &'a str,
    names: Names,
    delimiter: u8,
    skipped: usize,
) -> Option<Result<Columns, Unclear<'a>>> {
    let claims = [Role::Source, Role::Target, Role::Status].map(|role| claimants(record, role, names));
    let [Some(source), Some(target), status] = claims.each_ref().map(|columns| columns.first().copied()) else {
        return None;
    };
    if let Some(same) = claims.iter().find(|columns| columns.len() > 1) {
        let cause = format!("the columns \"{}\" and \"{}\" mean the same", record.cell(same[0]), record.cell(same[1]));
        return Some(Err(Unclear { row, cause, help: "rename or delete the one that is not to be used" }));
    }
    let header = record.cells().map(String::from).collect();
    Some(Ok(Columns { delimiter, source, target, status, header, skipped: skipped + 1 }))
}

/// How many of the next rows pass `test`.
fn count_rows(records: &mut Records, test: impl Fn(&Record) -> bool) -> usize {
    (1..SAMPLE).filter(|_| records.next().is_some_and(|record| test(&record))).count()
}

fn read_with_names(text: &str, delimiter: u8, names: Names) -> Option<Reading<'_>> {
    let mut records = Records::new(text, delimiter);
    let mut odd_header = None;
    for skipped in 0..SAMPLE {
        let record = records.next()?;
        let start = record.written.as_ptr().addr() - text.as_ptr().addr();
        let row = &text[start..start + record.written.len()];
        let first = record.cells().position(|cell| !cell.is_empty())?;
        let first_url = if is_redirect(&record, first) { Some(first) } else { record.cells().position(is_url) };
        if first_url.is_none()
            && let Some(columns) = read_header(&record, row, names, delimiter, skipped)
        {
            let score = match names {
                Names::Known => KNOWN_HEADER,
                Names::AmongOtherWords => count_rows(&mut records, |it| it.cells().filter(|it| is_url(it)).count() > 1),
            };
            return Some(Reading { score, columns });
        }
        let filled = record.cells().filter(|cell| !cell.is_empty()).count();
        // A title may name the site, but in a sentence or alone in its row.
        let is_title = filled == 1 && !record.cell(first).starts_with('/');
        let source = match first_url {
            Some(source) if !is_title => source,
            _ => {
                odd_header = (filled > 1).then_some(row);
                continue;
            }
        };
        let score = usize::from(is_redirect(&record, source)) + count_rows(&mut records, |it| is_redirect(it, source));
        let help = "give the file a header row that names its columns `source`, `target` and, if wanted, `status`";
        let columns = match odd_header {
            Some(row) => {
                Err(Unclear { row, cause: "this row is neither a redirect nor a header that is known".into(), help })
            }
            None if source != first => {
                Err(Unclear { row, cause: "the first cell is not a path or a URL".into(), help })
            }
            None => Ok(Columns {
                delimiter,
                source,
                target: source + 1,
                status: Some(source + 2),
                header: Vec::new(),
                skipped,
            }),
        };
        return Some(Reading { score, columns });
    }
    None
}

/// The readings that fit best, by the names of their delimiters.
fn best_readings(text: &str) -> Vec<(&'static str, Reading<'_>)> {
    let mut readings: Vec<_> =
        DELIMITERS.iter().filter_map(|&(byte, name)| Some((name, read_with(text, byte)?))).collect();
    let best = readings.iter().map(|(_, reading)| reading.score).max();
    readings.retain(|(_, reading)| Some(reading.score) == best);
    readings
}

/// Whether the start of a file has a header, or rows of two URLs.
pub fn is_redirect_list(text: &str) -> bool {
    best_readings(text).first().is_some_and(|(_, reading)| reading.score > 0)
}

pub fn find(text: &str) -> Result<Columns, Unclear<'_>> {
    // Excel's way of naming the delimiter. The line then counts as a title.
    let named =
        DELIMITERS.iter().find(|(byte, _)| text.as_bytes().strip_prefix(b"sep=").and_then(<[u8]>::first) == Some(byte));
    let mut readings = match named {
        Some(&(byte, name)) => Vec::from_iter(read_with(text, byte).map(|reading| (name, reading))),
        None => best_readings(text),
    };
    let row = text.lines().find(|line| !line.trim().is_empty()).unwrap_or(text);
    match &readings[..] {
        [] => Err(Unclear {
            row,
            cause: "no row holds a redirect".into(),
            help: "a row is a source, a target and perhaps a status, such as `/old,/new,301`",
        }),
        [(one, first), (other, _), ..] if first.score > 0 => Err(Unclear {
            row,
            cause: format!("the cells could be separated by {one} or by {other}"),
            help: "add a header row, such as `source,target`",
        }),
        _ => {
            readings.sort_by_key(|(_, reading)| match &reading.columns {
                Ok(columns) if !columns.header.is_empty() => 0,
                Ok(columns) if !row.contains(char::from(columns.delimiter)) => 2,
                _ => 1,
            });
            readings.remove(0).1.columns
        }
    }
}
