//! Tells the dialect of a file or folder from its name and a bounded look at its content.
//!
//! JSON and YAML are parsed and judged by their top-level keys, since sites are full of other documents whose strings
//! look like a gateway's. Where two dialects fit, neither is chosen: Apache and Tomcat read the same lines differently,
//! and to take a site for Apache's when it runs on IIS would drop its guards.

use std::collections::VecDeque;
use std::fs::{self, File};
use std::io::{self, Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use clap::ValueEnum;

use super::Dialect::{self, Apache, Csv, Iis, Ping, Sap, Tomcat, Tyk};
use super::common::document::{self, Node};
use super::csv::is_redirect_list;
use super::tyk;
use crate::engine::Loader;
use crate::engine::load::{Sources, decode, read_file};

/// How much is read from each end of a file. An OpenAPI document has its Tyk part last.
const SAMPLE: u64 = 256 * 1024;
/// How many names are looked at in a tree, shallow ones first, and how many of its files are opened.
const MAX_NAMES: usize = 20_000;
const MAX_OPENED: usize = 32;
/// The largest document that is parsed.
const MAX_DOCUMENT: u64 = 16 * 1024 * 1024;

const IIS_MARKS: &str = "<system.web <system.applicationHost <configSections <rewrite <rules <outboundRules";
/// For a document that is too large to parse, or does not parse. Its own dialect will then say what is wrong with it.
const TYK_MARKS: &str = "x-tyk-api-gateway \"api_definition\" \"listen_path\" \"version_data\" \"api_id\"";
const PING_MARKS: &str = "\"handler\" 'handler' \"heap\"";
/// How directives start, in lower case. Tomcat's three are Apache's too.
const SHARED_DIRECTIVES: &str = "rewriterule rewritecond rewritemap";
const APACHE_DIRECTIVES: &str = "<if <virtualhost <directory <location <files <proxy <limit <require rewriteengine \
    rewritebase rewriteoptions redirect proxypass proxypreserve header requestheader setenvif browsermatch alias \
    servername serverroot documentroot include define loadmodule listen errordocument options require order allow \
    deny auth directoryindex fallbackresource";
const SAP_DIRECTIVES: &str = "regrewrite regirewrite regredirect regiredirect regforbidden regiforbidden reggone \
    regigone setheader removeheader removecookie setresponseheader removeresponseheader";

/// A file that speaks for a dialect.
struct Sign {
    dialect: Dialect,
    path: PathBuf,
}

#[derive(Default)]
struct Signs {
    /// The shallowest for each dialect that fits.
    counted: Vec<Sign>,
    /// A file of one web server below the top folder, which has a file of the other.
    stray: Option<Sign>,
}

impl Signs {
    fn of(path: &Path) -> io::Result<Self> {
        if path.is_dir() {
            return of_folder(path);
        }
        let dialects = of_file(path, &sample(path)?);
        let counted = dialects.into_iter().map(|dialect| Sign { dialect, path: path.into() }).collect();
        Ok(Self { counted, stray: None })
    }

    fn dialects(&self) -> Vec<Dialect> {
        self.counted.iter().map(|sign| sign.dialect).collect()
    }
}

impl Dialect {
    /// The dialects of which a file or folder shows signs.
    pub fn candidates(path: &Path) -> io::Result<Vec<Self>> {
        Signs::of(path).map(|signs| signs.dialects())
    }

    /// If the dialect is unclear, an error lists the candidates.
    pub fn detect(path: &Path, loader: &mut Loader) -> Option<Self> {
        let signs = Signs::of(path);
        let signs =
            signs.map_err(|error| loader.error(None, format!("cannot read {}: {error}", path.display()))).ok()?;
        let dialects = signs.dialects();
        let (candidates, why) = match dialects[..] {
            [only] => {
                if let Some(stray) = &signs.stray {
                    loader.report.notes.push(format!(
                        "the top folder makes this site's dialect {}, so {} and its like are not read",
                        only.name(),
                        stray.path.display()
                    ));
                }
                return Some(only);
            }
            [] if path.is_dir() => {
                (&[Apache, Iis, Tyk, Ping][..], "it holds no .htaccess, web.config, API or route".into())
            }
            [] => (Self::value_variants(), "nothing in it is particular to one".into()),
            _ if path.is_dir() => {
                let files: Vec<_> = signs.counted.iter().map(|sign| sign.path.display().to_string()).collect();
                (&dialects[..], format!("it holds {}, and a guess could drop the other's guards", files.join(" and ")))
            }
            _ => (&dialects[..], "more than one fits, and they would behave differently".into()),
        };
        let names: Vec<_> = candidates.iter().map(|dialect| dialect.name()).collect();
        loader
            .error(None, format!("cannot tell the dialect of {}: {why}", path.display()))
            .help(format!("pass `--dialect` with one of: {}", names.join(", ")));
        None
    }

    fn name(self) -> String {
        self.to_possible_value().map(|value| value.get_name().into()).unwrap_or_default()
    }
}

/// The text at both ends of a file.
fn sample(path: &Path) -> io::Result<String> {
    let metadata = fs::metadata(path)?;
    // Opening a pipe could wait for ever.
    if !metadata.is_file() {
        return Err(io::Error::other("it is not a regular file"));
    }
    let mut file = File::open(path)?;
    let mut bytes = Vec::new();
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
    let name = lower_name(path);
    let start = text.trim_start();
    let is_xml = ["<?xml", "<!", "<configuration", "<rewrite", "<rules"].iter().any(|it| start.starts_with(it));
    let is_commented = start.starts_with("//") || start.starts_with("/*");
    let is_json = start.starts_with('{') || (is_commented && text.lines().any(|line| line.starts_with('{')));
    let is_list = start.strip_prefix('[').is_some_and(|rest| rest.trim_start().starts_with('{'));
    let is_yaml = text.lines().any(|line| line.starts_with("x-tyk-api-gateway:") || line.starts_with("apiVersion:"));
    let of_gateway = || of_document(path).map_or(vec![Tyk, Ping], |only| vec![only]);
    match (name.as_str(), name.rsplit('.').next()) {
        ("web.config" | "applicationhost.config" | "applicationhost.xdt", _) => vec![Iis],
        (".tyk.json", _) => vec![Tyk],
        (_, Some("htaccess")) => vec![Apache],
        (_, Some("csv" | "tsv")) => vec![Csv],
        // That reader says how to save a workbook as a list.
        (_, Some("xlsx" | "ods" | "xls")) => vec![Csv],
        // IIS's configSource files are often called rewrite.config, as Tomcat's is.
        _ if is_xml => Vec::from_iter(has_any(text, IIS_MARKS).then_some(Iis)),
        (_, Some("json" | "yaml" | "yml")) => of_gateway(),
        _ if is_json || is_list || is_yaml => of_gateway(),
        _ => of_lines(&name, text),
    }
}

fn of_document(path: &Path) -> Option<Dialect> {
    if let Some(roots) = parse_document(path) {
        return if roots.iter().any(tyk::is_export) { Some(Tyk) } else { roots.iter().any(is_route).then_some(Ping) };
    }
    let text = sample(path).ok()?;
    if has_any(&text, TYK_MARKS) { Some(Tyk) } else { has_any(&text, PING_MARKS).then_some(Ping) }
}

fn parse_document(path: &Path) -> Option<Vec<Node>> {
    if fs::metadata(path).ok()?.len() > MAX_DOCUMENT {
        return None;
    }
    let source = Sources::default().add(path, read_file(path).and_then(decode).ok()?);
    document::parse_quietly(&source).1.ok()
}

/// A route, a config.json or a bare filter.
fn is_route(root: &Node) -> bool {
    let is_filter = root.get("type").as_text().is_some_and(|kind| kind.contains("Filter"));
    is_filter || root.get("handler").present().is_some() || root.get("heap").present().is_some()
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
    let is_apache = has(APACHE_DIRECTIVES);
    let has_shared = has(SHARED_DIRECTIVES);
    let has_tomcats_name = name == "rewrite.config";
    let fitting = [
        // With no RewriteEngine, the rules are Tomcat's, or a part of an Apache file that has one.
        (Apache, is_apache || (has_shared && !has_tomcats_name)),
        (Tomcat, has_tomcats_name || (has_shared && !is_apache)),
        (Sap, is_sap),
        (Csv, is_redirect_list(text)),
    ];
    fitting.into_iter().filter(|(_, fits)| *fits).map(|(dialect, _)| dialect).collect()
}

fn of_folder(root: &Path) -> io::Result<Signs> {
    fs::read_dir(root)?;
    let mut counted: Vec<Sign> = Vec::new();
    let mut pending = VecDeque::from([PathBuf::from(root)]);
    let mut names_left = MAX_NAMES;
    let mut opens_left = MAX_OPENED;
    while let Some(folder) = pending.pop_front() {
        let holds_documents = folder == root || folder.ends_with("routes") || folder.ends_with("config");
        for entry in fs::read_dir(&folder).into_iter().flatten().flatten().take(names_left) {
            names_left -= 1;
            let path = entry.path();
            if entry.file_type().is_ok_and(|kind| kind.is_dir()) {
                pending.push_back(path);
                continue;
            }
            let name = lower_name(&path);
            let dialect = match (name.as_str(), name.rsplit('.').next()) {
                (".htaccess", _) => Some(Apache),
                ("web.config" | "applicationhost.xdt", _) => Some(Iis),
                (".tyk.json", _) if folder == root => Some(Tyk),
                (_, Some("json" | "yaml" | "yml")) if holds_documents && opens_left > 0 => {
                    opens_left -= 1;
                    of_document(&path)
                }
                _ => None,
            };
            if let Some(dialect) = dialect
                && !counted.iter().any(|sign| sign.dialect == dialect)
            {
                counted.push(Sign { dialect, path });
            }
        }
        if names_left == 0 {
            break;
        }
    }

    // Packages ship a file for each web server in their own folders, so the site's own, at the top, decides.
    let is_web_servers = |sign: &Sign| matches!(sign.dialect, Apache | Iis);
    let is_at_top = |sign: &Sign| sign.path.parent() == Some(root);
    let mut stray = None;
    if counted.iter().any(|sign| is_web_servers(sign) && is_at_top(sign)) {
        stray = counted.extract_if(.., |sign| is_web_servers(sign) && !is_at_top(sign)).last();
    }
    counted.sort_by_key(|sign| sign.dialect as u8);
    Ok(Signs { counted, stray })
}
