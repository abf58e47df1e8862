//! `AllowOverride` and `Options`: what a folder's `.htaccess` may do.

use super::problem::{Parsed, Problem, one_of};
use super::syntax::{Directive, keyword};
use crate::dialect::apache::context::{Draft, Kind, LinkOptions};
use crate::engine::Loader;

const CLASSES: [&str; 5] = ["AuthConfig", "FileInfo", "Indexes", "Limit", "Options"];

#[derive(Clone, Debug, Default)]
pub struct Overrides {
    /// By place in `CLASSES`. Like `listed`, it is `None` where inherited.
    classes: Option<[bool; 5]>,
    listed: Option<Vec<String>>,
    ignores_forbidden: bool,
    pub ignores_unknown: bool,
}

impl Overrides {
    pub const ALL: Self =
        Self { classes: Some([true; 5]), listed: None, ignores_forbidden: false, ignores_unknown: false };

    /// Whether `AllowOverride` allows anything, and whether `AllowOverrideList` does, where they are set.
    pub fn allow_any(&self) -> [Option<bool>; 2] {
        [self.classes.map(|classes| classes.contains(&true)), self.listed.as_ref().map(|listed| !listed.is_empty())]
    }

    pub fn merge(self, later: &Self) -> Self {
        let listed = later.listed.clone().or(self.listed);
        if later.classes.is_some() { Self { listed, ..*later } } else { Self { listed, ..self } }
    }

    /// Whether a directive of a class counts. It is an error if it does not, unless `Nonfatal` says otherwise.
    pub fn permit(&self, name: &str, class: &str) -> Parsed<bool> {
        let by_class = CLASSES.into_iter().zip(self.classes.unwrap_or_default()).any(|entry| entry == (class, true));
        match by_class || self.listed.iter().flatten().any(|listed| listed.eq_ignore_ascii_case(name)) {
            false if !self.ignores_forbidden => {
                Err(Problem::from("it is not allowed here")
                    .help(format!("add `{class}` to this folder's AllowOverride")))
            }
            permitted => Ok(permitted),
        }
    }
}

pub fn read(name: &str, directive: &Directive, draft: &mut Draft, loader: &mut Loader) -> Parsed<()> {
    let words: Vec<String> = directive.words().iter().map(|word| keyword(word)).collect();
    if draft.kind == Kind::Server {
        return Err("it belongs in a <Directory>".into());
    }
    if draft.kind != Kind::Directory && words != ["none"] {
        loader.warn("override-ignored", directive.span, "as in Apache, this works only in a <Directory> with no regex");
    }
    let overrides = draft.context.overrides.get_or_insert_default();
    if name == "AllowOverrideList" {
        overrides.listed = Some(words.into_iter().filter(|word| word != "none").collect());
        return Ok(());
    }
    let classes = overrides.classes.insert([false; 5]);
    for word in &words {
        match word.split_once('=').unwrap_or((word, "")) {
            (all_or_none @ ("all" | "none"), _) => classes.fill(all_or_none == "all"),
            ("nonfatal", which) => {
                overrides.ignores_forbidden |= matches!(which, "override" | "all");
                overrides.ignores_unknown |= matches!(which, "unknown" | "all");
            }
            (class, _) => classes[one_of(class.as_bytes(), &Vec::from_iter(CLASSES.into_iter().zip(0..)))?] = true,
        }
    }
    Ok(())
}

pub fn read_options(directive: &Directive, draft: &mut Draft, loader: &mut Loader) -> Parsed<()> {
    const OPTIONS: [(&str, u8); 10] = [
        ("FollowSymLinks", LinkOptions::FOLLOW),
        ("SymLinksIfOwnerMatch", LinkOptions::OWNER),
        ("All", LinkOptions::FOLLOW),
        ("None", 0),
        ("Indexes", 0),
        ("Includes", 0),
        ("IncludesNOEXEC", 0),
        ("ExecCGI", 0),
        ("MultiViews", 0),
        ("RunScripts", 0),
    ];
    let (words, links) = (directive.words(), &mut draft.context.links);
    let is_signed = |word: &[u8]| matches!(word, [b'+' | b'-', ..]);
    for (place, word) in words.iter().enumerate() {
        let bits = one_of(&word[usize::from(is_signed(word))..], &OPTIONS)?;
        let after_all_or_none = matches!(&keyword(&words[0])[..], "all" | "none") && is_signed(word);
        if is_signed(word) != is_signed(&words[0]) && !after_all_or_none {
            return Err("either every option has a `+` or `-`, or none has".into());
        }
        *links = match word[0] {
            b'-' => LinkOptions { off: links.off | bits, on: links.on & !bits },
            _ if place > 0 || is_signed(word) => LinkOptions { on: links.on | bits, ..*links },
            _ => LinkOptions { off: u8::MAX, on: bits },
        };
    }
    if words.iter().any(|word| !keyword(word).contains("symlinks")) {
        loader.no_effect("Options");
    }
    Ok(())
}
