//! Flag values that mean the same wherever they occur.

/// The status that a redirect flag's value stands for: a keyword, or a number of three digits.
pub fn redirect_status(value: &str) -> Option<u16> {
    let named = [("permanent", 301), ("temp", 302), ("seeother", 303)];
    let known = named.into_iter().find(|(name, _)| name.eq_ignore_ascii_case(value));
    known.map(|(_, status)| status).or_else(|| value.parse().ok().filter(|status| (100..1000).contains(status)))
}
