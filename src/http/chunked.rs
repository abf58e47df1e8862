//! The chunked coding (RFC 9112 §7.1). Bodies are decoded and framed anew, so no peer's framing bytes reach the other.

use super::headers::is_control;

/// Ends a chunked body.
pub const LAST_CHUNK: &[u8] = b"0\r\n\r\n";

/// The most bytes between two pieces of data: a size line with its extensions, or the trailer section.
const MAX_OVERHEAD: u32 = 16 * 1024;

/// Appends the line that starts a chunk of `length` bytes.
pub fn write_size(out: &mut Vec<u8>, length: usize) {
    let digits = (usize::BITS - (length | 1).leading_zeros()).div_ceil(4);
    out.extend((0..digits).rev().map(|digit| b"0123456789abcdef"[length >> (4 * digit) & 15]));
    out.extend_from_slice(b"\r\n");
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum State {
    #[default]
    SizeStart,
    Size,
    AfterSize,
    Extension,
    SizeLf,
    Data,
    DataCr,
    DataLf,
    TrailerStart,
    Trailer,
    TrailerLf,
    EndLf,
    Done,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Malformed;

/// Takes a chunked body in pieces of any size. Extensions and trailers are checked and dropped.
#[derive(Clone, Copy, Debug, Default)]
pub struct Decoder {
    state: State,
    size: u64,
    overhead: u32,
}

impl Decoder {
    pub fn is_done(&self) -> bool {
        self.state == State::Done
    }

    /// Consumes `input` up to the end of the next piece of data, and returns that piece.
    /// It is empty when the input has run out or the body has ended.
    pub fn next<'a>(&mut self, input: &mut &'a [u8]) -> Result<&'a [u8], Malformed> {
        while !self.is_done() {
            let Some((&byte, rest)) = input.split_first() else { break };
            if self.state == State::Data {
                let (data, rest) = input.split_at(self.size.min(input.len() as u64) as usize);
                *input = rest;
                self.size -= data.len() as u64;
                self.overhead = 0;
                if self.size == 0 {
                    self.state = State::DataCr;
                }
                return Ok(data);
            }
            *input = rest;
            self.overhead += 1;
            if self.overhead > MAX_OVERHEAD {
                return Err(Malformed);
            }
            self.state = self.after(byte).ok_or(Malformed)?;
        }
        Ok(&[])
    }

    fn after(&mut self, byte: u8) -> Option<State> {
        use State::*;
        Some(match (self.state, byte) {
            (SizeStart | Size, _) if byte.is_ascii_hexdigit() => {
                self.size = self.size.checked_mul(16)? + u64::from(char::from(byte).to_digit(16)?);
                Size
            }
            (Size | AfterSize, b' ' | b'\t') => AfterSize,
            (Size | AfterSize, b';') => Extension,
            (Size | AfterSize | Extension, b'\r') => SizeLf,
            (Extension, _) if !is_control(byte) => Extension,
            (SizeLf, b'\n') if self.size == 0 => TrailerStart,
            (SizeLf, b'\n') => Data,
            (DataCr, b'\r') => DataLf,
            (DataLf, b'\n') => SizeStart,
            (TrailerStart, b'\r') => EndLf,
            (Trailer, b'\r') => TrailerLf,
            (TrailerStart | Trailer, _) if !is_control(byte) => Trailer,
            (TrailerLf, b'\n') => TrailerStart,
            (EndLf, b'\n') => Done,
            _ => return None,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The body and what follows it, with the input cut into pieces of `step` bytes.
    fn decoded(wire: &[u8], step: usize) -> Result<(Vec<u8>, Vec<u8>), Malformed> {
        let mut decoder = Decoder::default();
        let mut body = Vec::new();
        let mut surplus = Vec::new();
        for mut piece in wire.chunks(step) {
            while let data @ [_, ..] = decoder.next(&mut piece)? {
                body.extend_from_slice(data);
            }
            surplus.extend_from_slice(piece);
        }
        assert!(decoder.is_done());
        Ok((body, surplus))
    }

    #[test]
    fn where_the_input_is_cut_means_nothing() {
        let wire = b"3;a=\"b\"\r\none\r\n00A \r\n\r\n0\r\n\r\nxyz\r\n0\r\nSum: 1\r\n\r\nNEXT";
        for step in 1..=wire.len() {
            assert_eq!(decoded(wire, step), Ok((b"one\r\n0\r\n\r\nxyz".to_vec(), b"NEXT".to_vec())));
        }
    }

    #[test]
    fn loose_framing_is_refused() {
        let endless = format!("1;{}", "x".repeat(20_000));
        for wire in
            ["+1\r\n", "1 1\r\n", "\r\n", "1\nx", "1;a\nx", "1\r\nxy", "10000000000000000\r\n", "0\r\n\n", &endless]
        {
            assert_eq!(decoded(wire.as_bytes(), 64), Err(Malformed), "{wire:?}");
        }
    }

    #[test]
    fn sizes_are_written_in_hex() {
        let mut out = Vec::new();
        [0, 15, 16, 0xabcde].into_iter().for_each(|length| write_size(&mut out, length));
        assert_eq!(out, b"0\r\nf\r\n10\r\nabcde\r\n");
    }
}
