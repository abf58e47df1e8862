#[test]
fn conformance() {
    crate::conformance::run_cases("tyk", 182);
}
