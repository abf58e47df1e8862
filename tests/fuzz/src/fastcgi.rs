//! A FastCGI server's records, and the script's head in them. The first byte is the size of the pieces that they come in.

use rerail::internals::records::{Decoder, Event};
use rerail::internals::{Response, script_head};

pub fn check(input: &[u8]) {
    let Some((&size, records)) = input.split_first() else { return };
    let whole = decode(records, usize::MAX);
    assert_eq!(decode(records, usize::from(size) + 1), whole);
    check_head(&whole.output);
    check_head(records);
}

#[derive(Debug, Default, PartialEq)]
struct Decoded {
    output: Vec<u8>,
    log: Vec<u8>,
    ending: &'static str,
}

fn decode(records: &[u8], size: usize) -> Decoded {
    let mut decoder = Decoder::default();
    let mut decoded = Decoded::default();
    for mut piece in records.chunks(size) {
        while let Some(event) = decoder.next(&mut piece).transpose() {
            match event {
                Ok(Event::Output(bytes)) => decoded.output.extend(bytes),
                Ok(Event::Log(bytes)) => decoded.log.extend(bytes),
                Ok(Event::Complete) => return Decoded { ending: "complete", ..decoded },
                Ok(Event::Refused) => return Decoded { ending: "refused", ..decoded },
                Err(_) => return Decoded { ending: "malformed", ..decoded },
            }
        }
        assert!(piece.is_empty());
    }
    decoded
}

/// Whatever the script wrote, the client gets one final head with as many lines as there are fields.
fn check_head(output: &[u8]) {
    let mut response = Response::default();
    let Ok(Some(head)) = script_head::parse(output, 200, &mut response) else { return };
    assert!((200..1000).contains(&response.status));
    let mut written = Vec::new();
    response.write_head(&mut written);
    let fields = response.headers.iter().filter(|field| !field.role.is_per_hop()).count();
    assert_eq!(written.iter().filter(|byte| b"\r\n\0".contains(byte)).count(), 2 * (1 + fields));
    assert_eq!(script_head::parse(&output[..head.length - 1], 200, &mut response), Ok(None));
}
