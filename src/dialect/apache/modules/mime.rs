//! mod_mime, with the core's `ForceType` and `AddDefaultCharset`: a file's type, charset, encoding and language.

use std::path::Path;

use crate::dialect::apache::reading::{Module, Reading, with_files};
use crate::dialect::apache::record::{Record, Resource};
use crate::dialect::apache::section::{Chain, PerSection};
use crate::dialect::apache::syntax::catalog::{Allowed, Directives};
use crate::dialect::apache::syntax::problem::{Parsed, Problem, only_word};
use crate::dialect::apache::syntax::{Directive, keyword};
use crate::dialect::apache::url::{ByExtension, extensions, media_type};
use crate::engine::{Deployment, media_types};
use crate::http::{Headers, assign};

const SYSTEM_TYPES: &str = "/etc/mime.types";

/// What a section says of one property of an extension.
#[derive(Default)]
enum Mapping {
    #[default]
    Inherited,
    /// As in Apache, this beats a line in the same section that adds it.
    Removed,
    To(Vec<u8>),
}

#[derive(Clone, Copy)]
enum Property {
    Type,
    Charset,
    Encoding,
    Language,
}

#[derive(Default)]
struct Settings {
    /// By `Property`.
    by_extension: ByExtension<[Mapping; 4]>,
    /// In these, the inner `None` is the keyword that switches the setting off.
    forced_type: Option<Option<Vec<u8>>>,
    default_charset: Option<Option<Vec<u8>>>,
    default_language: Option<Vec<u8>>,
}

#[derive(Default)]
pub struct Mime {
    sections: PerSection<Settings>,
    /// From `TypesConfig`. Where it is empty, rerail's own list is used.
    types: ByExtension<Vec<u8>>,
}

/// What a file's extensions say of it. Each property comes from the last extension that has it.
#[derive(Clone, Copy, Default)]
pub struct Description<'a> {
    pub media_type: Option<&'a [u8]>,
    pub charset: Option<&'a [u8]>,
    pub encoding: Option<&'a [u8]>,
    pub language: Option<&'a [u8]>,
}

impl Module for Mime {
    fn directives(&self, deployment: Deployment) -> Directives {
        const ALL: Directives = &[
            (Allowed::Servers, "TypesConfig"),
            (
                Allowed::Under("FileInfo"),
                "AddType AddCharset AddEncoding AddLanguage RemoveType RemoveCharset RemoveEncoding RemoveLanguage \
                 ForceType AddDefaultCharset DefaultLanguage",
            ),
        ];
        with_files(deployment, ALL)
    }

    fn read(&mut self, name: &str, directive: &Directive, reading: &mut Reading) -> Parsed<()> {
        let settings = self.sections.entry(reading.section.id);
        match name {
            "TypesConfig" => {
                let written = only_word(directive, "FILE")?;
                let unreadable = |error| Problem::about(&written, &format!("cannot be read: {error}"));
                self.types = read_types(&reading.path(&written, directive)?).map_err(unreadable)?;
            }
            "ForceType" => {
                let word = only_word(directive, "TYPE|None")?;
                settings.forced_type = Some((keyword(&word) != "none").then(|| word.to_ascii_lowercase()));
            }
            "AddDefaultCharset" => {
                let word = only_word(directive, "On|Off|CHARSET")?;
                settings.default_charset = Some(match &keyword(&word)[..] {
                    "off" => None,
                    "on" => Some(b"iso-8859-1".into()),
                    _ => Some(word),
                });
            }
            "DefaultLanguage" => {
                settings.default_language = Some(only_word(directive, "LANGUAGE")?.to_ascii_lowercase())
            }
            _ => settings.map_extensions(name, directive)?,
        }
        Ok(())
    }

    fn end_site(&mut self, reading: &mut Reading) {
        if reading.deployment().serves_files() && self.types.is_empty() {
            self.types = read_types(Path::new(SYSTEM_TYPES)).unwrap_or_default();
        }
    }
}

impl Settings {
    fn map_extensions(&mut self, name: &str, directive: &Directive) -> Parsed<()> {
        let property = match name.trim_start_matches("Add").trim_start_matches("Remove") {
            "Type" => Property::Type,
            "Charset" => Property::Charset,
            "Encoding" => Property::Encoding,
            _ => Property::Language,
        };
        let words = directive.words();
        let (value, extensions) = match (name.starts_with("Add"), &words[..]) {
            (true, [value, extensions @ ..]) if !extensions.is_empty() => (Some(value), extensions),
            (true, _) => return Err(Problem::usage(directive, "VALUE EXTENSION ...")),
            (false, extensions) => (None, extensions),
        };
        for extension in extensions {
            let mapping = &mut self.by_extension.entry(extension)[property as usize];
            if !matches!(mapping, Mapping::Removed) {
                *mapping = value.map_or(Mapping::Removed, |value| Mapping::To(value.to_ascii_lowercase()));
            }
        }
        Ok(())
    }
}

fn read_types(path: &Path) -> std::io::Result<ByExtension<Vec<u8>>> {
    let mut types = ByExtension::<Vec<u8>>::default();
    for line in std::fs::read(path)?.split(|&byte| byte == b'\n').filter(|line| !line.starts_with(b"#")) {
        let mut words = line.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty());
        let Some(media_type) = words.next() else { continue };
        for extension in words {
            assign(types.entry(extension), media_type);
        }
    }
    Ok(types)
}

impl Mime {
    #[inline]
    pub fn describe(&self, name: &[u8], chain: &Chain) -> Description<'_> {
        let mut description = Description::default();
        for extension in extensions(name) {
            let own = self.describe_extension(extension, chain);
            description = Description {
                media_type: own.media_type.or(description.media_type),
                charset: own.charset.or(description.charset),
                encoding: own.encoding.or(description.encoding),
                language: own.language.or(description.language),
            };
        }
        let default_language = || self.sections.last(chain.all(), |settings| settings.default_language.as_deref());
        Description { language: description.language.or_else(default_language), ..description }
    }

    /// Whether an extension says anything of a file.
    pub fn knows(&self, extension: &[u8], chain: &Chain) -> bool {
        let Description { media_type, charset, encoding, language } = self.describe_extension(extension, chain);
        media_type.or(charset).or(encoding).or(language).is_some()
    }

    fn describe_extension(&self, extension: &[u8], chain: &Chain) -> Description<'_> {
        let listed = if self.types.is_empty() {
            media_types::by_extension(extension).map(str::as_bytes)
        } else {
            self.types.get(extension).map(Vec::as_slice)
        };
        let mut values = [listed, None, None, None];
        for mappings in self.sections.along(chain.all()).filter_map(|settings| settings.by_extension.get(extension)) {
            for (value, mapping) in values.iter_mut().zip(mappings) {
                match mapping {
                    Mapping::Inherited => {}
                    Mapping::Removed => *value = None,
                    Mapping::To(new) => *value = Some(new),
                }
            }
        }
        let [media_type, charset, encoding, language] = values;
        Description { media_type, charset, encoding, language }
    }

    /// Gives a file's response the headers that describe it.
    #[inline]
    pub fn add_headers(&self, chain: &Chain, record: &mut Record, headers: &mut Headers) {
        let description = self.describe(record.resource.name(), chain);
        let content_type = &mut record.shared.buffer;
        self.write_type(&description, chain, record.resource, content_type);
        if !content_type.is_empty() {
            self.add_default_charset(content_type, chain);
            headers.append(b"Content-Type", content_type);
        }
        if let Some(encoding) = description.encoding {
            headers.append(b"Content-Encoding", encoding);
        }
        if let Some(language) = description.language {
            headers.append(b"Content-Language", language);
        }
    }

    fn write_type(&self, description: &Description, chain: &Chain, resource: &Resource, out: &mut Vec<u8>) {
        let forced = self.sections.last(chain.all(), |settings| settings.forced_type.as_ref());
        match (forced, description.media_type, description.charset) {
            _ if !resource.forced_type.is_empty() => assign(out, &resource.forced_type),
            (Some(Some(forced)), ..) => assign(out, forced),
            (_, Some(written), Some(charset)) => {
                assign(out, media_type(written));
                out.extend_from_slice(b"; charset=");
                out.extend_from_slice(charset);
            }
            (_, written, _) => assign(out, written.unwrap_or_default()),
        }
    }

    fn add_default_charset(&self, content_type: &mut Vec<u8>, chain: &Chain) {
        let Some(Some(charset)) = self.sections.last(chain.all(), |settings| settings.default_charset.as_ref()) else {
            return;
        };
        let is_text = matches!(media_type(content_type), b"text/plain" | b"text/html");
        if is_text && memchr::memmem::find(content_type, b"charset=").is_none() {
            content_type.extend_from_slice(b"; charset=");
            content_type.extend_from_slice(charset);
        }
    }
}
