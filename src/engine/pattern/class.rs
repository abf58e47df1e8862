//! The named character sets of the four syntaxes, and case folding.

use regex_syntax::hir::{Class, ClassUnicode, ClassUnicodeRange, HirKind};

use super::Syntax;

/// A set from the pairs of characters that bound its ranges: `"09az"`.
pub fn ranges(bounds: &str) -> ClassUnicode {
    let bounds: Vec<char> = bounds.chars().collect();
    ClassUnicode::new(bounds.chunks_exact(2).map(|pair| ClassUnicodeRange::new(pair[0], pair[1])))
}

pub fn range(first: char, last: char) -> ClassUnicode {
    ClassUnicode::new([ClassUnicodeRange::new(first, last)])
}

pub fn negated_if(negate: bool, mut set: ClassUnicode) -> ClassUnicode {
    if negate {
        set.negate();
    }
    set
}

pub fn intersection(set: &ClassUnicode, first: char, last: char) -> ClassUnicode {
    let mut part = range(first, last);
    part.intersect(set);
    part
}

/// The part of a set that one byte can hold.
pub fn byte_ranges(set: &ClassUnicode) -> impl Iterator<Item = (u8, u8)> {
    set.iter().map_while(|range| Some((range.start().try_into().ok()?, range.end().try_into().unwrap_or(u8::MAX))))
}

pub fn dot(syntax: Syntax, dot_all: bool) -> ClassUnicode {
    let line_ends = match syntax {
        _ if dot_all => "",
        Syntax::Pcre | Syntax::Go => "\n\n",
        Syntax::EcmaScript => "\n\n\r\r\u{2028}\u{2029}",
        Syntax::Java => "\n\n\r\r\u{85}\u{85}\u{2028}\u{2029}",
    };
    negated_if(true, ranges(line_ends))
}

/// `\d`, `\W` and their kin.
pub fn shorthand(letter: char, syntax: Syntax, unicode: bool) -> Option<ClassUnicode> {
    let set = match (letter.to_ascii_lowercase(), syntax) {
        (name @ ('d' | 'w' | 's'), _) if unicode => from_unicode_tables(&format!(r"\{name}"))?,
        ('d', _) => ranges("09"),
        ('w', _) => ranges("09AZ__az"),
        ('s', Syntax::Go) => ranges("\t\n\x0c\r  "),
        ('s', _) => ranges("\t\r  "),
        ('h', Syntax::Pcre | Syntax::Java) => ranges(
            "\t\t  \u{a0}\u{a0}\u{1680}\u{1680}\u{180e}\u{180e}\u{2000}\u{200a}\u{202f}\u{202f}\u{205f}\u{205f}\u{3000}\u{3000}",
        ),
        ('v', Syntax::Pcre | Syntax::Java) => ranges("\n\r\u{85}\u{85}\u{2028}\u{2029}"),
        _ => return None,
    };
    Some(negated_if(letter.is_ascii_uppercase(), set))
}

/// `[:name:]`.
pub fn posix(name: &str) -> Option<ClassUnicode> {
    Some(ranges(match name {
        "alnum" => "09AZaz",
        "alpha" => "AZaz",
        "ascii" => "\0\x7f",
        "blank" => "\t\t  ",
        "cntrl" => "\0\x1f\x7f\x7f",
        "digit" => "09",
        "graph" => "!~",
        "lower" => "az",
        "print" => " ~",
        "punct" => "!/:@[`{~",
        "space" => "\t\r  ",
        "upper" => "AZ",
        "word" => "09AZ__az",
        "xdigit" => "09AFaf",
        _ => return None,
    }))
}

/// `\p{name}`.
pub fn property(name: &str, syntax: Syntax, unicode: bool) -> Option<ClassUnicode> {
    if syntax == Syntax::Java {
        let lower = name.to_ascii_lowercase();
        let wide = match name {
            "javaLowerCase" => Some("Lowercase"),
            "javaUpperCase" => Some("Uppercase"),
            "javaWhitespace" => Some("White_Space"),
            "javaLetter" => Some("L"),
            "javaDigit" => Some("Nd"),
            "Alnum" if unicode => return from_unicode_tables(r"[\p{Alphabetic}\d]"),
            "Alpha" | "Lower" | "Upper" | "Digit" | "Punct" | "Space" if unicode => Some(name),
            _ => None,
        };
        if let Some(wide) = wide {
            return from_unicode_tables(&format!(r"\p{{{wide}}}"));
        }
        if let Some(set) = posix(&lower).filter(|_| lower != name) {
            return Some(set);
        }
    }
    let is_name = name.chars().all(|char| char.is_ascii_alphanumeric() || "_= ".contains(char));
    if is_name { from_unicode_tables(&format!(r"\p{{{name}}}")) } else { None }
}

fn from_unicode_tables(pattern: &str) -> Option<ClassUnicode> {
    match regex_syntax::parse(pattern).ok()?.into_kind() {
        HirKind::Class(Class::Unicode(set)) => Some(set),
        HirKind::Literal(literal) => std::str::from_utf8(&literal.0).ok()?.chars().next().map(|only| range(only, only)),
        _ => None,
    }
}

/// Adds the other case of each letter. ASCII and the rest never fold into one another (no Kelvin
/// sign for `k`), which lets the index fold subjects byte by byte.
pub fn fold_case(set: &mut ClassUnicode, unicode: bool) {
    let mut ascii = intersection(set, 'A', 'z');
    ascii.case_fold_simple();
    set.union(&intersection(&ascii, 'A', 'z'));
    if unicode {
        let mut wide = intersection(set, '\u{80}', char::MAX);
        if wide != range('\u{80}', char::MAX) {
            wide.case_fold_simple();
            set.union(&intersection(&wide, '\u{80}', char::MAX));
        }
    }
}
