//! Heads, chunks and PROXY headers: where the input is cut means nothing, and what is written reads back the same.

use rerail::internals::chunked::{Decoder, Malformed};
use rerail::internals::{Decision, Framing, Request, Response, parse_proxy_header};

/// The first byte says where to cut the rest, which every parser then reads.
pub fn check(input: &[u8]) {
    let Some((&cut, wire)) = input.split_first() else { return };
    let front = &wire[..wire.len() * usize::from(cut) / 256];
    request(wire, front);
    response(wire, front);
    assert_eq!(chunks(wire, usize::from(cut) + 1), chunks(wire, wire.len() + 1));
    if let Ok(Some(header)) = parse_proxy_header(wire) {
        assert_eq!(parse_proxy_header(front), Ok((front.len() >= header.0).then_some(header)));
    }
}

fn request(wire: &[u8], front: &[u8]) {
    let (mut request, mut again, mut head) = (Request::default(), Request::default(), Vec::new());
    let Ok(Some(length)) = request.parse(wire) else { return };
    assert_eq!(again.parse(front), Ok((front.len() >= length).then_some(length)));
    Decision::default().write_forwarded_head(&request, b"upstream.invalid", &mut head);
    request.framing.write(&mut head);
    head.extend(b"\r\n");
    match again.parse(&head) {
        Ok(length) => assert_eq!(length, Some(head.len())),
        // The fields that the proxy adds may take the head past a limit.
        Err(refusal) => return assert_eq!(refusal.status, 431, "{}", head.escape_ascii()),
    }
    assert_eq!((again.method(), again.path(), again.query()), (request.method(), request.path(), request.query()));
    assert_eq!(again.framing, request.framing);
}

fn response(wire: &[u8], front: &[u8]) {
    let (mut response, mut again, mut head) = (Response::default(), Response::default(), Vec::new());
    let Ok(Some(parsed)) = response.parse(wire) else { return };
    let length = again.parse(front).unwrap().map(|parsed| parsed.length);
    assert_eq!(length, (front.len() >= parsed.length).then_some(parsed.length));
    response.write_head(&mut head);
    head.extend(b"\r\n");
    let relayed = again.parse(&head).unwrap().unwrap();
    assert_eq!((again.status, relayed.length, relayed.framing), (response.status, head.len(), Framing::None));
}

/// The body, what follows it, and whether it ended.
fn chunks(wire: &[u8], step: usize) -> Result<(Vec<u8>, Vec<u8>, bool), Malformed> {
    let (mut decoder, mut body, mut surplus) = (Decoder::default(), Vec::new(), Vec::new());
    for mut piece in wire.chunks(step) {
        while let data @ [_, ..] = decoder.next(&mut piece)? {
            body.extend_from_slice(data);
        }
        surplus.extend_from_slice(piece);
    }
    Ok((body, surplus, decoder.is_done()))
}
