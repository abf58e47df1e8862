//! gzip and brotli, where the rules allow them and the client accepts them.

use std::io::Write;

use flate2::write::GzEncoder;

use crate::http::headers::members;
use crate::http::{Headers, Response, split_once, strip_prefix_ignoring_case};

/// A shorter file is sent as it is, and does not vary. The figure is Apache's.
pub const MIN_FILE: u64 = 68;
/// A longer file is sent as it is, since compressed files are kept in memory.
pub const MAX_FILE: u64 = 8 * 1024 * 1024;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Coding {
    Gzip,
    Brotli,
}

impl Coding {
    fn name(self) -> &'static [u8] {
        match self {
            Self::Gzip => b"gzip",
            Self::Brotli => b"br",
        }
    }

    /// Makes a head describe the compressed body, which needs a tag of its own.
    pub fn label(self, response: &mut Headers) {
        response.append(b"Content-Encoding", self.name());
        if let Some((place, tag)) = response.find_from(0, b"ETag")
            && let Some(unclosed) = tag.strip_suffix(b"\"")
        {
            let tag = [unclosed, b"-", self.name(), b"\""].concat();
            response.replace_at(place, &tag);
        }
    }
}

/// The coding to use, if any. Where the request had a say in that, `Vary` is made to tell so.
pub fn negotiate(request: &Headers, response: &mut Response) -> Option<Coding> {
    let allowed = response.codings;
    if !(allowed.gzip || allowed.brotli) || !response.status_allows_body() {
        return None;
    }
    let headers = &mut response.headers;
    if headers.first(b"Content-Encoding").is_some() || headers.first(b"Content-Range").is_some() {
        return None;
    }
    if !headers.all(b"Vary").flat_map(members).any(|name| name.eq_ignore_ascii_case(b"Accept-Encoding")) {
        headers.append(b"Vary", b"Accept-Encoding");
    }
    let gzip = if allowed.gzip { weight(request, Coding::Gzip) } else { 0.0 };
    let brotli = if allowed.brotli { weight(request, Coding::Brotli) } else { 0.0 };
    if brotli > 0.0 && brotli >= gzip { Some(Coding::Brotli) } else { (gzip > 0.0).then_some(Coding::Gzip) }
}

/// The `q` that the client gives a coding by name. As in Apache and nginx, `*` asks for none.
fn weight(request: &Headers, coding: Coding) -> f32 {
    for member in request.all(b"Accept-Encoding").flat_map(members) {
        let (name, parameter) = split_once(member, b';').unwrap_or((member, b""));
        if name.trim_ascii().eq_ignore_ascii_case(coding.name()) {
            let Some(number) = strip_prefix_ignoring_case(parameter.trim_ascii(), b"q=") else { return 1.0 };
            return str::from_utf8(number).ok().and_then(|number| number.parse().ok()).unwrap_or(0.0);
        }
    }
    0.0
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Effort {
    /// For output that is compressed on the worker, for one request.
    Quick,
    /// For a file, which is compressed once.
    Thorough,
}

pub enum Encoder {
    Gzip(Box<GzEncoder<Vec<u8>>>),
    Brotli(Box<brotli::CompressorWriter<Vec<u8>>>),
}

const INFALLIBLE: &str = "writing to a Vec cannot fail";

impl Encoder {
    pub fn new(coding: Coding, effort: Effort) -> Self {
        let gzip = |level| Self::Gzip(Box::new(GzEncoder::new(Vec::new(), flate2::Compression::new(level))));
        let brotli = |quality, window_bits| {
            Self::Brotli(Box::new(brotli::CompressorWriter::new(Vec::new(), 8192, quality, window_bits)))
        };
        match (coding, effort) {
            (Coding::Gzip, Effort::Quick) => gzip(2),
            (Coding::Gzip, Effort::Thorough) => gzip(6),
            (Coding::Brotli, Effort::Quick) => brotli(3, 18),
            (Coding::Brotli, Effort::Thorough) => brotli(6, 22),
        }
    }

    /// Compresses a piece that more may follow. The client can decode all of it at once.
    pub fn push(&mut self, piece: &[u8]) -> Vec<u8> {
        let writer = self.writer();
        writer.write_all(piece).and_then(|()| writer.flush()).expect(INFALLIBLE);
        std::mem::take(match self {
            Self::Gzip(encoder) => encoder.get_mut(),
            Self::Brotli(encoder) => encoder.get_mut(),
        })
    }

    pub fn finish(mut self, last_piece: &[u8]) -> Vec<u8> {
        self.writer().write_all(last_piece).expect(INFALLIBLE);
        match self {
            Self::Gzip(encoder) => encoder.finish().expect(INFALLIBLE),
            Self::Brotli(encoder) => encoder.into_inner(),
        }
    }

    fn writer(&mut self) -> &mut dyn Write {
        match self {
            Self::Gzip(encoder) => encoder,
            Self::Brotli(encoder) => encoder,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::io::Read;

    use super::*;
    use crate::http::Codings;

    #[test]
    fn the_clients_weights_choose_and_brotli_wins_a_tie() {
        for (accepted, expected) in [
            ("gzip, br", Some(Coding::Brotli)),
            ("GZIP ; q=0.5, br;q=0.4", Some(Coding::Gzip)),
            ("gzip;q=0, br;q=0.000", None),
            ("br;q=NaN, gzip;q=x", None),
            ("*", None),
        ] {
            let mut request = Headers::default();
            request.append(b"Accept-Encoding", accepted.as_bytes());
            let mut response = Response::default();
            response.reset(200).codings = Codings { gzip: true, brotli: true };
            assert_eq!(negotiate(&request, &mut response), expected, "{accepted}");
            assert_eq!(response.headers.first(b"Vary"), Some(&b"Accept-Encoding"[..]));
        }
    }

    #[test]
    fn a_pushed_piece_can_be_decoded_before_the_end() {
        fn decoder(coding: Coding, bytes: &[u8]) -> Box<dyn Read + '_> {
            match coding {
                Coding::Gzip => Box::new(flate2::read::GzDecoder::new(bytes)),
                Coding::Brotli => Box::new(brotli::Decompressor::new(bytes, 4096)),
            }
        }
        for coding in [Coding::Gzip, Coding::Brotli] {
            let mut encoder = Encoder::new(coding, Effort::Quick);
            let mut bytes = encoder.push(b"one");
            let mut early = [0; 3];
            decoder(coding, &bytes).read_exact(&mut early).unwrap();
            assert_eq!(&early, b"one");
            bytes.extend(encoder.finish(b"two"));
            assert_eq!(std::io::read_to_string(decoder(coding, &bytes)).unwrap(), "onetwo");
        }
    }
}
