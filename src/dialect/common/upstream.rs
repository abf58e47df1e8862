//! Finding, at load, the rules that let a request name the upstream.

use crate::engine::{Loader, Part, Span, Template, Variable};

/// Warns if text for which `is_from_client` holds can stand in the host or port of `url`.
/// What a table gives is the operator's text; what a function gives is its argument's.
pub fn warn_if_client_chooses_host<V: Variable>(
    url: &Template<V>,
    is_from_client: impl Fn(&Part<V>) -> bool,
    span: Span,
    loader: &mut Loader,
) {
    if authority_references(url).any(is_from_client) {
        warn_of_client_host(span, loader);
    }
}

pub fn warn_of_client_host(span: Span, loader: &mut Loader) {
    loader
        .warn("client-chooses-upstream", span, "the upstream's host or port can come from the request")
        .help("such requests get 403 unless `--allow-upstream HOST` covers the host; or write the host in the rule");
}

/// The parts between a written `://` and the next written `/`, `?` or `#`.
pub fn authority_references<V: Variable>(url: &Template<V>) -> impl Iterator<Item = &Part<V>> {
    let delimiter = |text: &[u8]| memchr::memchr3(b'/', b'?', b'#', text);
    let delimited = move |part: &Part<V>| matches!(part, Part::Text(text) if delimiter(text).is_some());
    let mut parts = url.parts().iter().skip_while(move |part| !delimited(part));
    let is_open = matches!(parts.next(), Some(Part::Text(text)) if delimiter(text).is_some_and(|at| {
        text[..at].ends_with(b":") && text[at..].strip_prefix(b"//").is_some_and(|host| delimiter(host).is_none())
    }));
    parts.take_while(move |part| is_open && !delimited(part))
}
