//! A log as lines of bounded length, however it was compressed or saved.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use encoding_rs::{Encoding, UTF_8};
use encoding_rs_io::DecodeReaderBytesBuilder;
use flate2::read::MultiGzDecoder;

use crate::engine::load::evident_encoding;

/// Twice the longest head that is served.
pub const MAX_LINE: usize = 128 * 1024;
const BUFFER: usize = 256 * 1024;

pub struct Lines<'a> {
    reader: BufReader<Box<dyn Read + 'a>>,
    line: Vec<u8>,
}

/// The first few bytes, and a reader that still begins with them.
fn peek<'a>(mut reader: impl Read + 'a) -> io::Result<(Vec<u8>, Box<dyn Read + 'a>)> {
    let mut start = Vec::new();
    reader.by_ref().take(4).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(reader))))
}

impl<'a> Lines<'a> {
    /// `declared` counts unless the start shows an encoding.
    pub fn new(reader: impl Read + 'a, declared: Option<&'static Encoding>) -> io::Result<Self> {
        let (start, reader) = peek(reader)?;
        let (start, reader) = match start[..] {
            [0x1f, 0x8b, ..] => peek(MultiGzDecoder::new(reader))?,
            [0x28, 0xb5, 0x2f, 0xfd] | [0xfd, b'7', b'z', b'X'] | [b'B', b'Z', b'h', _] | [b'P', b'K', 3, 4] => {
                return Err(io::Error::other("only gzip is unpacked here; unpack it into a pipe, and name `-`"));
            }
            _ => (start, reader),
        };
        let reader = match evident_encoding(&start).map(|(encoding, _)| encoding).or(declared) {
            Some(encoding) if encoding != UTF_8 => {
                Box::new(DecodeReaderBytesBuilder::new().encoding(Some(encoding)).build(reader))
            }
            _ => reader,
        };
        Ok(Self { reader: BufReader::with_capacity(BUFFER, reader), line: Vec::new() })
    }

    /// A line that is longer than `MAX_LINE` is cut off, but is still longer than that.
    pub fn next(&mut self) -> io::Result<Option<&[u8]>> {
        self.line.clear();
        if self.reader.by_ref().take(MAX_LINE as u64 + 1).read_until(b'\n', &mut self.line)? == 0 {
            return Ok(None);
        }
        if self.line.pop_if(|last| *last == b'\n').is_none() && self.line.len() > MAX_LINE {
            self.reader.skip_until(b'\n')?;
        }
        Ok(Some(&self.line))
    }
}
