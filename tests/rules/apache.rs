#[test]
fn conformance() {
    crate::conformance::run_cases("apache", 576);
}
