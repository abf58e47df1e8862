//! FastCGI's records (FastCGI 1.0 §3), as bytes. Each connection carries one request.

const VERSION: u8 = 1;
const REQUEST_ID: [u8; 2] = [0, 1];
const HEADER: usize = 8;
const MAX_CONTENT: usize = u16::MAX as usize;

const BEGIN_REQUEST: u8 = 1;
const END_REQUEST: u8 = 3;
const PARAMS: u8 = 4;
const STDIN: u8 = 5;
const STDOUT: u8 = 6;
const STDERR: u8 = 7;

fn header(kind: u8, length: usize) -> [u8; HEADER] {
    let [high, low] = (length as u16).to_be_bytes();
    [VERSION, kind, REQUEST_ID[0], REQUEST_ID[1], high, low, 0, 0]
}

/// A variable that does not fit into one record.
#[derive(Debug, PartialEq, Eq)]
pub struct TooLong;

/// Appends all of a request but its body. PHP-FPM cannot read a variable that spans two records, so none does.
pub fn write_start<'a>(
    out: &mut Vec<u8>,
    variables: impl Iterator<Item = (&'a [u8], &'a [u8])>,
) -> Result<(), TooLong> {
    const RESPONDER_THAT_CLOSES: [u8; 8] = [0, 1, 0, 0, 0, 0, 0, 0];
    out.extend(header(BEGIN_REQUEST, RESPONDER_THAT_CLOSES.len()));
    out.extend(RESPONDER_THAT_CLOSES);
    // A record is left empty until its length is known. The last one stays so, and ends the variables.
    let open = |out: &mut Vec<u8>| {
        out.extend(header(PARAMS, 0));
        out.len()
    };
    let close = |out: &mut Vec<u8>, start: usize| {
        let header = header(PARAMS, out.len() - start);
        out[start - HEADER..start].copy_from_slice(&header);
    };
    let mut start = open(out);
    for (name, value) in variables {
        let most = 8 + name.len() + value.len();
        if most > MAX_CONTENT {
            return Err(TooLong);
        }
        if out.len() - start + most > MAX_CONTENT {
            close(out, start);
            start = open(out);
        }
        for length in [name.len(), value.len()] {
            if length < 0x80 {
                out.push(length as u8);
            } else {
                out.extend((length as u32 | 1 << 31).to_be_bytes());
            }
        }
        out.extend_from_slice(name);
        out.extend_from_slice(value);
    }
    if out.len() > start {
        close(out, start);
        open(out);
    }
    Ok(())
}

pub fn write_body(out: &mut Vec<u8>, piece: &[u8]) {
    for content in piece.chunks(MAX_CONTENT) {
        out.extend(header(STDIN, content.len()));
        out.extend_from_slice(content);
    }
}

pub fn write_end_of_body(out: &mut Vec<u8>) {
    out.extend(header(STDIN, 0));
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Event<'a> {
    Output(&'a [u8]),
    Log(&'a [u8]),
    Complete,
    /// The server is overloaded, or does not play this part.
    Refused,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Malformed;

/// Reads a server's records, however they are split. It holds on to no more than eight bytes.
#[derive(Default)]
pub struct Decoder {
    /// A header, or the content of the last record, as far as it has come.
    gathered: [u8; HEADER],
    gathered_length: usize,
    /// What is left of the present record.
    kind: u8,
    content: usize,
    padding: usize,
}

impl Decoder {
    /// Takes the next event from the front of `input`. `None` means that `input` is used up.
    pub fn next<'a>(&mut self, input: &mut &'a [u8]) -> Result<Option<Event<'a>>, Malformed> {
        while !input.is_empty() {
            if self.kind == END_REQUEST {
                let ended = self.gather(input);
                return Ok(
                    ended.map(|[.., status, _, _, _]| if status == 0 { Event::Complete } else { Event::Refused })
                );
            } else if self.content > 0 {
                let piece = take(input, self.content);
                self.content -= piece.len();
                return Ok(Some(if self.kind == STDOUT { Event::Output(piece) } else { Event::Log(piece) }));
            } else if self.padding > 0 {
                self.padding -= take(input, self.padding).len();
            } else if let Some(header) = self.gather(input) {
                self.begin(header)?;
            }
        }
        Ok(None)
    }

    fn begin(&mut self, header: [u8; HEADER]) -> Result<(), Malformed> {
        let [version, kind, id @ .., high, low, padding, _] = header;
        self.kind = kind;
        self.content = u16::from_be_bytes([high, low]).into();
        self.padding = padding.into();
        let is_known = matches!((kind, self.content), (STDOUT | STDERR, _) | (END_REQUEST, 8));
        if version == VERSION && id == REQUEST_ID && is_known { Ok(()) } else { Err(Malformed) }
    }

    fn gather(&mut self, input: &mut &[u8]) -> Option<[u8; HEADER]> {
        let piece = take(input, HEADER - self.gathered_length);
        self.gathered[self.gathered_length..][..piece.len()].copy_from_slice(piece);
        self.gathered_length = (self.gathered_length + piece.len()) % HEADER;
        (self.gathered_length == 0).then_some(self.gathered)
    }
}

fn take<'a>(input: &mut &'a [u8], most: usize) -> &'a [u8] {
    let (piece, rest) = input.split_at(most.min(input.len()));
    *input = rest;
    piece
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn records_are_read_alike_however_they_are_split() {
        let bytes = b"\x01\x06\0\x01\0\x03\x02\0abc..\x01\x07\0\x01\0\x01\0\0!\x01\x06\0\x01\0\0\0\0\
                      \x01\x03\0\x01\0\x08\0\0\0\0\0\x07\0\0\0\0";
        for size in 1..=bytes.len() {
            let mut decoder = Decoder::default();
            let mut seen = Vec::new();
            for mut piece in bytes.chunks(size) {
                while let Some(event) = decoder.next(&mut piece).unwrap() {
                    match event {
                        Event::Output(text) | Event::Log(text) => seen.extend(text),
                        Event::Complete => seen.push(b'.'),
                        Event::Refused => seen.push(b'?'),
                    }
                }
            }
            assert_eq!(seen, b"abc!.", "{size}");
        }
    }

    #[test]
    fn another_protocol_request_or_kind_is_malformed() {
        for header in [b"HTTP/1.1", b"\x01\x06\0\x02\0\0\0\0", b"\x01\x05\0\x01\0\0\0\0", b"\x01\x03\0\x01\0\x07\0\0"] {
            assert_eq!(Decoder::default().next(&mut &header[..]), Err(Malformed));
        }
    }

    #[test]
    fn no_variable_spans_two_records() {
        let long = vec![b'x'; 40_000];
        let mut out = Vec::new();
        write_start(&mut out, [(&b"A"[..], &long[..]), (b"B", &long)].into_iter()).unwrap();
        let record = |name| [&header(PARAMS, 40_006)[..], b"\x01\x80\0\x9c\x40", name, &long].concat();
        assert!(out[16..] == [record(b"A"), record(b"B"), header(PARAMS, 0).to_vec()].concat());
        assert_eq!(write_start(&mut out, [(&long[..], &long[..])].into_iter()), Err(TooLong));
    }
}
