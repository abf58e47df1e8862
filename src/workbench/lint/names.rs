//! The name of every kind of warning, so that a mistyped one on the command line can be told from one that did not
//! occur. A test holds this list, the source and `docs/lint.md` equal.

const NAMES: &str = "\
    address-list-without-switch address-never-matches cannot-run case-flag-ignored client-address \
    client-chooses-upstream code-may-guard-files code-without-redirect comment-in-value condition-is-text \
    condition-without-rule dropped-flags empty-list escape-in-pattern escape-read-as-group extended-paths-unused \
    fallback-scheme file-test-never-true flag-needs-substitution folder-closed foreign-handler front-controller \
    guard-skipped http-errors-ignored inactive-api last-condition-has-or leading-slash login-incomplete \
    mapping-never-applies misplaced-authorization misplaced-base-uri missing-slash needs-backtracking \
    no-context-path no-document-root no-routes no-sessions no-web-config open-redirect override-ignored \
    padded-map-value passthrough-without-cors php-setting-ignored query-doubled query-in-pattern query-not-discarded \
    quotes-are-literal redirect-chain redirect-loop redirect-never-matches redirect-shows-folder \
    redirect-without-path refused-by-iis rewrite-loop rule-fails rules-not-loaded runaway-backtracking \
    section-never-applies setting-ignored shadowed-rule slash-loop status-misread stricter-than-apache \
    transform-not-read unclosed-section undeclared-map undefined-variable unindexed-rule unindexed-run \
    unknown-loop-target unknown-mappings unknown-operation unknown-setting unknown-variable unreadable-expiry \
    unsupported-allowed url-as-path url-in-pattern variable-lacks-percent virtual-host-unused";

pub fn warning_names() -> impl Iterator<Item = &'static str> + Clone {
    NAMES.split_whitespace()
}
