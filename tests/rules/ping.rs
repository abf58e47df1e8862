#[test]
fn conformance() {
    crate::conformance::run_cases("ping", 110);
}
