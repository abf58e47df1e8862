//! The functions from text to text, which expressions and `int:` maps share.

use std::io::Write;

use base64::Engine;
use base64::engine::general_purpose::{STANDARD, STANDARD_NO_PAD};

use crate::dialect::apache::url::LOCATION;
use crate::engine::{Fault, Map, Origin, Text};
use crate::http::escape::{ByteSet, unescape, unescape_except};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Function {
    Lower,
    Upper,
    Escape,
    Unescape,
    UnescapeButSlash,
    Base64,
    Unbase64,
    Md5,
    Sha1,
}

type Code = fn(&Text, &mut Text) -> Result<(), Fault>;

impl Function {
    /// By its name in expressions.
    pub fn from_name(name: &str) -> Option<Self> {
        Some(match name {
            "tolower" => Self::Lower,
            "toupper" => Self::Upper,
            "escape" => Self::Escape,
            "unescape" => Self::UnescapeButSlash,
            "base64" => Self::Base64,
            "unbase64" => Self::Unbase64,
            "md5" => Self::Md5,
            "sha1" => Self::Sha1,
            _ => return None,
        })
    }

    pub const fn code(self) -> Code {
        macro_rules! converting {
            ($convert:expr) => {
                |key, out| {
                    let convert: fn(&[u8], &mut Vec<u8>) = $convert;
                    convert(key.bytes(), out.piece(key.origin_of(0..key.len()) | Origin::INSERTED));
                    Ok(())
                }
            };
        }
        match self {
            Self::Lower => converting!(|key, out| out.extend(key.iter().map(u8::to_ascii_lowercase))),
            Self::Upper => converting!(|key, out| out.extend(key.iter().map(u8::to_ascii_uppercase))),
            Self::Escape => converting!(|key, out| LOCATION.escape(key, out)),
            Self::Unescape => converting!(|key, out| as_c_string(out, |out| _ = unescape(key, out))),
            Self::UnescapeButSlash => converting!(unescape_but_slash),
            Self::Base64 => converting!(base64),
            Self::Unbase64 => converting!(unbase64),
            Self::Md5 => converting!(|key, out| _ = write!(out, "{:x}", md5::compute(key))),
            Self::Sha1 => converting!(sha1),
        }
    }

    pub fn as_map(self) -> &'static Map {
        use Function::*;
        static MAPS: [Map; 9] = [
            Map::Function(Lower.code()),
            Map::Function(Upper.code()),
            Map::Function(Escape.code()),
            Map::Function(Unescape.code()),
            Map::Function(UnescapeButSlash.code()),
            Map::Function(Base64.code()),
            Map::Function(Unbase64.code()),
            Map::Function(Md5.code()),
            Map::Function(Sha1.code()),
        ];
        &MAPS[self as usize]
    }
}

/// Keeps what `append` adds up to its first NUL, where Apache's strings end.
fn as_c_string(out: &mut Vec<u8>, append: impl FnOnce(&mut Vec<u8>)) {
    let start = out.len();
    append(out);
    out.truncate(memchr::memchr(0, &out[start..]).map_or(out.len(), |at| start + at));
}

fn unescape_but_slash(key: &[u8], out: &mut Vec<u8>) {
    let start = out.len();
    let met = unescape_except(key, &ByteSet::EMPTY.with(b"/"), out);
    if met.malformed || met.nul {
        out.truncate(start);
    }
}

fn sha1(key: &[u8], out: &mut Vec<u8>) {
    let digest = ring::digest::digest(&ring::digest::SHA1_FOR_LEGACY_USE_ONLY, key);
    digest.as_ref().iter().for_each(|byte| _ = write!(out, "{byte:02x}"));
}

fn base64(key: &[u8], out: &mut Vec<u8>) {
    let start = out.len();
    out.resize(start + key.len().div_ceil(3) * 4, 0);
    _ = STANDARD.encode_slice(key, &mut out[start..]);
}

/// Decodes as far as the text is Base64.
fn unbase64(key: &[u8], out: &mut Vec<u8>) {
    let length = key.iter().take_while(|byte| byte.is_ascii_alphanumeric() || b"+/".contains(byte)).count();
    as_c_string(out, |out| {
        let start = out.len();
        if STANDARD_NO_PAD.decode_vec(&key[..length - usize::from(length % 4 == 1)], out).is_err() {
            out.truncate(start);
        }
    });
}
