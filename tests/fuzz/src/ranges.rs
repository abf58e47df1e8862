//! `Range` headers. The input is eight bytes of file length, and then what follows `bytes=`.

use rerail::internals::Response;
use rerail::internals::ranges::{Selection, make_partial, select};

pub fn check(input: &[u8]) {
    let Some((length, list)) = input.split_first_chunk() else { return };
    let length = u64::from_le_bytes(*length) >> (1 + length[0] % 63);
    let Selection::Ranges(ranges) = select(&[b"bytes=", list].concat(), length) else { return };
    assert!(!ranges.is_empty() && ranges.iter().all(|range| range.start < range.end && range.end <= length));
    let parts = make_partial(Response::default().reset(200), &ranges, length);
    assert!(parts.iter().map(|part| part.range.end - part.range.start).sum::<u64>() <= length);

    let plainly: Vec<_> = ranges.iter().map(|range| format!("{}-{}", range.start, range.end - 1)).collect();
    assert_eq!(select(format!("bytes={}", plainly.join(",")).as_bytes(), length), Selection::Ranges(ranges));
}
