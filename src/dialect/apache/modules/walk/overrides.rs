//! `AllowOverride`: what a folder's `.htaccess` may hold.

use crate::dialect::apache::reading::Reading;
use crate::dialect::apache::section::Kind;
use crate::dialect::apache::syntax::problem::{Parsed, Problem, one_of};
use crate::dialect::apache::syntax::{Directive, keyword};

const CLASSES: [(&str, usize); 5] = [("AuthConfig", 0), ("FileInfo", 1), ("Indexes", 2), ("Limit", 3), ("Options", 4)];

#[derive(Clone, Debug, Default)]
pub struct Overrides {
    /// By place in `CLASSES`. Like `listed`, it is `None` where inherited.
    classes: Option<[bool; 5]>,
    listed: Option<Vec<String>>,
    ignores_forbidden: bool,
    pub ignores_unknown: bool,
}

/// Whether `AllowOverride` allows anything, and whether `AllowOverrideList` does. Each is inherited by itself.
#[derive(Clone, Copy, Default)]
pub struct Allowance {
    by_class: bool,
    by_name: bool,
}

impl Allowance {
    #[inline]
    pub fn after(self, later: &Overrides) -> Self {
        Self {
            by_class: later.classes.map_or(self.by_class, |classes| classes.contains(&true)),
            by_name: later.listed.as_ref().map_or(self.by_name, |listed| !listed.is_empty()),
        }
    }

    pub fn reads_file(self) -> bool {
        self.by_class || self.by_name
    }
}

impl Overrides {
    pub const ALL: Self =
        Self { classes: Some([true; 5]), listed: None, ignores_forbidden: false, ignores_unknown: false };

    pub fn allows_any(&self) -> bool {
        Allowance::default().after(self).reads_file()
    }

    pub fn merge(self, later: &Self) -> Self {
        let listed = later.listed.clone().or(self.listed);
        if later.classes.is_some() { Self { listed, ..*later } } else { Self { listed, ..self } }
    }

    /// Whether a directive of a class counts. It is an error if it does not, unless `Nonfatal` says otherwise.
    pub fn permit(&self, name: &str, class: &str) -> Parsed<bool> {
        let by_class =
            self.classes.is_some_and(|allowed| CLASSES.iter().any(|&(known, place)| known == class && allowed[place]));
        let is_permitted = by_class || self.listed.iter().flatten().any(|listed| listed.eq_ignore_ascii_case(name));
        if is_permitted || self.ignores_forbidden {
            Ok(is_permitted)
        } else {
            Err(Problem::from("it is not allowed here").help(format!("add `{class}` to this folder's AllowOverride")))
        }
    }

    pub fn read(&mut self, name: &str, directive: &Directive, reading: &mut Reading) -> Parsed<()> {
        let words: Vec<String> = directive.words().iter().map(|word| keyword(word)).collect();
        if reading.section.kind == Kind::Server {
            return Err("it belongs in a <Directory>".into());
        }
        if reading.section.kind != Kind::Directory && words != ["none"] {
            let message = "as in Apache, this works only in a <Directory> with no regex";
            reading.loader.warn("override-ignored", directive.span, message);
        }
        if name == "AllowOverrideList" {
            self.listed = Some(words.into_iter().filter(|word| word != "none").collect());
            return Ok(());
        }
        let classes = self.classes.insert([false; 5]);
        for word in &words {
            match word.split_once('=').unwrap_or((word, "")) {
                (all_or_none @ ("all" | "none"), _) => classes.fill(all_or_none == "all"),
                ("nonfatal", which) => {
                    self.ignores_forbidden |= matches!(which, "override" | "all");
                    self.ignores_unknown |= matches!(which, "unknown" | "all");
                }
                (class, _) => classes[one_of(class.as_bytes(), &CLASSES)?] = true,
            }
        }
        Ok(())
    }
}
