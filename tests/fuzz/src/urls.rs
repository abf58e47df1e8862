//! Escaping, dot segments and the parts of a URL.

use rerail::internals::escape::{Escaper, unescape, unescape_form};
use rerail::internals::url::{AbsoluteUrl, Authority, DotRules, resolve_dots};

pub fn check(input: &[u8]) {
    let (mut escaped, mut restored) = (Vec::new(), Vec::new());
    Escaper::PATH.escape(input, &mut escaped);
    assert!(escaped.iter().all(u8::is_ascii_graphic));
    assert!(!unescape(&escaped, &mut restored).malformed);
    assert_eq!(restored, input);
    restored.clear();
    unescape_form(input, &mut restored);
    assert!(restored.len() <= input.len());

    if let Some(url) = AbsoluteUrl::parse(input) {
        assert_eq!([url.scheme, b"://", url.authority, url.rest].concat(), input);
        assert_eq!(&input[url.authority_range()], url.authority);
    }
    if let Some(authority) = Authority::parse(input) {
        assert!(authority.host.iter().all(|byte| byte.is_ascii_graphic() && !b"/\\@?#%".contains(byte)));
    }
    for (merge_slashes, slash_after_final_dot) in [(false, false), (false, true), (true, false), (true, true)] {
        let (rules, mut path) = (DotRules { merge_slashes, slash_after_final_dot }, [b"/", input].concat());
        let inside = resolve_dots(&mut path, rules);
        assert_eq!((path, inside), resolved_with_a_stack(input, rules));
    }
}

fn resolved_with_a_stack(after_slash: &[u8], rules: DotRules) -> (Vec<u8>, bool) {
    let (mut kept, mut inside) = (Vec::<&[u8]>::new(), true);
    let mut segments = after_slash.split(|&byte| byte == b'/').peekable();
    while let Some(segment) = segments.next() {
        let is_last = segments.peek().is_none();
        match segment {
            b"" if rules.merge_slashes && !is_last => {}
            b"." | b".." => {
                inside &= segment == b"." || kept.pop().is_some();
                kept.extend((is_last && rules.slash_after_final_dot).then_some(&b""[..]));
            }
            _ => kept.push(segment),
        }
    }
    ([&b"/"[..], &kept.join(&b'/')].concat(), inside)
}
