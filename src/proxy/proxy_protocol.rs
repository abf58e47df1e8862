//! The PROXY protocol, versions 1 and 2: a balancer's note of who really connected.

use std::future::poll_fn;
use std::net::SocketAddr;

use ppp::{v1, v2};

use super::stream::Stream;
use crate::runtime::buffers::Size;

const V1_START: &[u8] = b"PROXY ";
const V1_MAX: usize = 107;
const V2_FIXED: usize = 16;
/// The byte of the version and the command.
const V2_LOCAL: u8 = 0x20;

/// The client's address and the one that it connected to. `None` for the balancer's own connections.
pub type Ends = Option<(SocketAddr, SocketAddr)>;

#[derive(Debug, PartialEq, Eq)]
pub struct Invalid;

/// Consumes the header and no more.
pub async fn read(stream: &mut Stream) -> Result<Ends, Invalid> {
    let mut header = Vec::new();
    loop {
        poll_fn(|context| stream.poll_fill(context, Size::Small)).await.map_err(|_| Invalid)?;
        let before = header.len();
        header.extend_from_slice(stream.buffered());
        match parse(&header)? {
            Some((length, ends)) => {
                stream.consume(length - before);
                return Ok(ends);
            }
            None if header.len() == before => return Err(Invalid),
            None => stream.consume(header.len() - before),
        }
    }
}

/// The header at the front of `input` and its length, or `None` if more is needed.
pub fn parse(input: &[u8]) -> Result<Option<(usize, Ends)>, Invalid> {
    let could_start = |start: &[u8]| input.iter().zip(start).all(|(a, b)| a == b);
    if could_start(V1_START) {
        let Some(line_feed) = memchr::memchr(b'\n', &input[..input.len().min(V1_MAX)]) else {
            return if input.len() < V1_MAX { Ok(None) } else { Err(Invalid) };
        };
        let ends = match v1::Header::try_from(&input[..=line_feed]).map_err(|_| Invalid)?.addresses {
            v1::Addresses::Tcp4(ends) => Some(from_v4(ends)),
            v1::Addresses::Tcp6(ends) => Some(from_v6(ends)),
            v1::Addresses::Unknown => None,
        };
        return Ok(Some((line_feed + 1, ends)));
    }
    if !could_start(v2::PROTOCOL_PREFIX) {
        return Err(Invalid);
    }
    let Some(&[.., high, low]) = input.first_chunk::<V2_FIXED>() else { return Ok(None) };
    let Some(whole) = input.get(..V2_FIXED + usize::from(u16::from_be_bytes([high, low]))) else { return Ok(None) };
    // With LOCAL, the family is to be ignored, and no addresses need follow.
    if whole[v2::PROTOCOL_PREFIX.len()] == V2_LOCAL {
        return Ok(Some((whole.len(), None)));
    }
    let header = v2::Header::try_from(whole).map_err(|_| Invalid)?;
    let ends = match (header.command, header.addresses) {
        (v2::Command::Proxy, v2::Addresses::IPv4(ends)) => Some(from_v4(ends)),
        (v2::Command::Proxy, v2::Addresses::IPv6(ends)) => Some(from_v6(ends)),
        _ => None,
    };
    Ok(Some((whole.len(), ends)))
}

fn from_v4(ends: v1::IPv4) -> (SocketAddr, SocketAddr) {
    ((ends.source_address, ends.source_port).into(), (ends.destination_address, ends.destination_port).into())
}

fn from_v6(ends: v1::IPv6) -> (SocketAddr, SocketAddr) {
    ((ends.source_address, ends.source_port).into(), (ends.destination_address, ends.destination_port).into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_versions_are_read_wherever_they_are_cut() {
        let ends = Some(("192.0.2.1:4711".parse().unwrap(), "192.0.2.2:443".parse().unwrap()));
        let binary =
            [v2::PROTOCOL_PREFIX, b"\x21\x11\x00\x0c\xc0\x00\x02\x01\xc0\x00\x02\x02\x12\x67\x01\xbb"].concat();
        for header in [&b"PROXY TCP4 192.0.2.1 192.0.2.2 4711 443\r\n"[..], &binary] {
            (0..header.len()).for_each(|end| assert_eq!(parse(&header[..end]), Ok(None)));
            assert_eq!(parse(&[header, b"GET"].concat()), Ok(Some((header.len(), ends))));
        }
    }

    #[test]
    fn a_local_header_has_no_addresses_whatever_its_family() {
        for rest in [&b"\x20\x00\x00\x00"[..], b"\x20\x11\x00\x00", b"\x20\xff\x00\x02ab"] {
            let header = [v2::PROTOCOL_PREFIX, rest].concat();
            assert_eq!(parse(&header), Ok(Some((header.len(), None))));
        }
    }

    #[test]
    fn anything_else_is_invalid() {
        assert_eq!(parse(b"PROXY UNKNOWN\r\n"), Ok(Some((15, None))));
        for input in ["GET / HTTP/1.1\r\n", "PROXY TCP4 a b 1 2\r\n", &format!("PROXY {}", " ".repeat(200))] {
            assert_eq!(parse(input.as_bytes()), Err(Invalid), "{input}");
        }
    }
}
