//! Tells the dialect of a file or folder from its name and a bounded look at its content.
//!
//! Apache and Tomcat read the same lines differently, so where two dialects fit, neither is chosen.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use clap::ValueEnum;

use super::Dialect::{self, Apache, Csv, Iis, Ping, Sap, Tomcat, Tyk};
use super::csv::is_redirect_list;
use crate::engine::Loader;

/// How much is read from each end of a file. An OpenAPI document has its Tyk part last.
const SAMPLE: u64 = 256 * 1024;
/// How many names are looked at in a tree, shallow ones first, and how many of its files are opened.
const MAX_NAMES: usize = 20_000;
const MAX_OPENED: usize = 32;

const IIS_MARKS: &str = "<system.web <system.applicationHost <configSections <rewrite <rules <outboundRules";
const TYK_MARKS: &str = "x-tyk-api-gateway \"api_definition\" \"listen_path\" \"version_data\" \"api_id\"";
const PING_MARKS: &str = "\"handler\" 'handler' \"heap\" \"baseURI\" Filter\" Filter' Handler\"";
/// How directives start, in lower case. Tomcat's three are Apache's too.
const SHARED_DIRECTIVES: &str = "rewriterule rewritecond rewritemap";
const APACHE_DIRECTIVES: &str = "<if <virtualhost <directory <location <files <proxy <limit <require rewriteengine \
    rewritebase rewriteoptions redirect proxypass proxypreserve header requestheader setenvif browsermatch alias \
    servername serverroot documentroot include define loadmodule listen errordocument options require order allow \
    deny auth directoryindex fallbackresource";
const SAP_DIRECTIVES: &str = "regrewrite regirewrite regredirect regiredirect regforbidden regiforbidden reggone \
    regigone setheader removeheader removecookie setresponseheader removeresponseheader";

impl Dialect {
    /// The dialects of which a file or folder shows signs.
    pub fn candidates(path: &Path) -> io::Result<Vec<Self>> {
        if path.is_dir() { of_folder(path) } else { sample(path).map(|text| of_file(path, &text)) }
    }

    /// If the dialect is unclear, an error lists the candidates.
    pub fn detect(path: &Path, loader: &mut Loader) -> Option<Self> {
        let found = Self::candidates(path);
        let (candidates, why) = match found.as_deref() {
            Ok(&[only]) => return Some(only),
            Ok([]) if path.is_dir() => {
                (&[Apache, Iis, Tyk, Ping][..], "it holds no .htaccess, web.config, API or route")
            }
            Ok([]) => (Self::value_variants(), "nothing in it is particular to one"),
            Ok(several) => (several, "more than one fits, and they would behave differently"),
            Err(error) => {
                loader.error(None, format!("cannot read {}: {error}", path.display()));
                return None;
            }
        };
        let names: Vec<_> = candidates.iter().filter_map(ValueEnum::to_possible_value).collect();
        let names: Vec<_> = names.iter().map(|name| name.get_name()).collect();
        loader
            .error(None, format!("cannot tell the dialect of {}: {why}", path.display()))
            .help(format!("pass `--dialect` with one of: {}", names.join(", ")));
        None
    }
}

/// The text at both ends of a file.
fn sample(path: &Path) -> io::Result<String> {
    let metadata = fs::metadata(path)?;
    // Opening a pipe could wait for ever.
    if !metadata.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    let (mut file, mut bytes) = (File::open(path)?, Vec::new());
    file.by_ref().take(SAMPLE).read_to_end(&mut bytes)?;
    file.seek(SeekFrom::Start(SAMPLE.max(metadata.len().saturating_sub(SAMPLE))))?;
    file.take(SAMPLE).read_to_end(&mut bytes)?;
    // The cuts may split a character. All that is looked for is ASCII, so the rest can go, NULs of UTF-16 included.
    bytes.retain(|byte| (1..0x80).contains(byte));
    Ok(String::from_utf8_lossy(&bytes).replace('\r', "\n"))
}

fn has_any(text: &str, marks: &str) -> bool {
    marks.split_whitespace().any(|mark| text.contains(mark))
}

fn lower_name(path: &Path) -> String {
    path.file_name().unwrap_or_default().to_string_lossy().to_lowercase()
}

fn of_file(path: &Path, text: &str) -> Vec<Dialect> {
    let (name, start) = (lower_name(path), text.trim_start());
    let is_xml = ["<?xml", "<!", "<configuration", "<rewrite", "<rules"].iter().any(|it| start.starts_with(it));
    let is_commented = start.starts_with("//") || start.starts_with("/*");
    match (name.as_str(), name.rsplit('.').next()) {
        ("web.config" | "applicationhost.config", _) => vec![Iis],
        (_, Some("htaccess")) => vec![Apache],
        (_, Some("csv" | "tsv")) => vec![Csv],
        // IIS's configSource files are often called rewrite.config, as Tomcat's is.
        _ if is_xml => Vec::from_iter(has_any(text, IIS_MARKS).then_some(Iis)),
        (_, Some("json" | "yaml" | "yml")) => of_document(text).map_or(vec![Tyk, Ping], |only| vec![only]),
        _ if start.starts_with('{') || (is_commented && text.lines().any(|line| line.starts_with('{'))) => {
            of_document(text).map_or(vec![Tyk, Ping], |only| vec![only])
        }
        _ => of_lines(&name, text),
    }
}

fn of_document(text: &str) -> Option<Dialect> {
    let is_open_api = has_any(text, "\"openapi\" openapi: \"swagger\"");
    if has_any(text, TYK_MARKS) { Some(Tyk) } else { (has_any(text, PING_MARKS) && !is_open_api).then_some(Ping) }
}

fn of_lines(name: &str, text: &str) -> Vec<Dialect> {
    // A directive has arguments. A separator in its name is a spreadsheet's, and a final `;` or `{` is nginx's.
    let directives: Vec<_> = text.lines().filter_map(|line| line.trim().split_once([' ', '\t'])).collect();
    let has = |known: &str| {
        let names = directives
            .iter()
            .filter(|(name, rest)| !name.contains([',', ';']) && !rest.ends_with([';', '{']))
            .map(|(name, _)| name.to_lowercase());
        names.into_iter().any(|name| known.split_whitespace().any(|start| name.starts_with(start)))
    };
    let is_sap = has(SAP_DIRECTIVES)
        || directives.iter().any(|(name, rest)| name.eq_ignore_ascii_case("if") && rest.contains("%{"));
    let (is_apache, has_shared, has_tomcats_name) =
        (has(APACHE_DIRECTIVES), has(SHARED_DIRECTIVES), name == "rewrite.config");
    let fitting = [
        // With no RewriteEngine, the rules are Tomcat's, or a part of an Apache file that has one.
        (Apache, is_apache || (has_shared && !has_tomcats_name)),
        (Tomcat, has_tomcats_name || (has_shared && !is_apache)),
        (Sap, is_sap),
        (Csv, is_redirect_list(text)),
        (Tyk, text.lines().any(|line| line.starts_with("x-tyk-api-gateway:"))),
    ];
    fitting.into_iter().filter(|(_, fits)| *fits).map(|(dialect, _)| dialect).collect()
}

fn of_folder(root: &Path) -> io::Result<Vec<Dialect>> {
    fs::read_dir(root)?;
    let (mut found, mut pending) = (Vec::new(), VecDeque::from([PathBuf::from(root)]));
    let (mut names_left, mut opens_left) = (MAX_NAMES, MAX_OPENED);
    while let Some(folder) = pending.pop_front().filter(|_| names_left > 0) {
        let holds_documents = folder == root || folder.ends_with("routes") || folder.ends_with("config");
        for entry in fs::read_dir(&folder).into_iter().flatten().flatten().take(names_left) {
            names_left -= 1;
            let (path, name) = (entry.path(), lower_name(&entry.path()));
            match name.rsplit('.').next() {
                _ if entry.file_type().is_ok_and(|kind| kind.is_dir()) => pending.push_back(path),
                _ if name == ".htaccess" => found.push(Apache),
                _ if name == "web.config" => found.push(Iis),
                Some("json" | "yaml" | "yml") if holds_documents && opens_left > 0 => {
                    opens_left -= 1;
                    found.extend(sample(&path).ok().and_then(|text| of_document(&text)));
                }
                _ => {}
            }
        }
    }
    Ok(Dialect::value_variants().iter().copied().filter(|dialect| found.contains(dialect)).collect())
}
