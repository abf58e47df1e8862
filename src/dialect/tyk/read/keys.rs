//! Every key of a definition that Tyk 5.14 knows, and what rerail does with it.

use super::schema::Keys;
use super::schema::Treatment::{Named, NoEffect, Object, Read, Refused, RefusedUpstream, Warned};
use crate::engine::Purpose::{self, Guard, Handler, Harmless};

pub const OTHER_AUTH: &str = "rerail checks only auth tokens and JWTs";
pub const NO_PLUGINS: &str = "rerail runs no plugins";
pub const NO_LIMITS: &str = "rerail does not limit an API's requests";
pub const NO_CACHE: &str = "rerail has no cache";
pub const NO_POOLS: &str = "rerail sends an API's requests to its one upstream URL";
pub const OWN_CONNECTIONS: &str = "rerail connects to upstreams directly, with its own TLS settings and no credentials";
pub const NOT_REWRITING: &str = "rerail runs only what routes, rewrites, allows, blocks, mocks and edits headers";
const OWN_LISTENERS: &str = "rerail serves all APIs on its own listeners";
const OWN_TLS: &str = "rerail's own TLS settings apply";
const NO_BATCHES: &str = "`/tyk/batch/` is forwarded like any other path";

/// What an endpoint's middleware is for, by its Classic or OAS name. Whatever is not known may be a guard.
pub fn purpose_at_endpoint(key: &str) -> Purpose {
    const HANDLERS: &str = "virtual virtualEndpoint go_plugin postPlugins persist_graphql";
    const HARMLESS: &str = "cache advance_cache_config transform transformRequestBody transform_response \
        transformResponseBody transform_jq transform_jq_response method_transforms transformRequestMethod hard_timeouts \
        enforceTimeout circuit_breakers circuitBreaker";
    let lists = |names: &str| names.split_whitespace().any(|name| name == key);
    match (lists(HANDLERS), lists(HARMLESS)) {
        (true, _) => Handler,
        (_, true) => Harmless,
        _ => Guard,
    }
}

pub const CLASSIC: Keys = &[
    ("id api_id name active internal is_oas domain domain_disabled expiration enable_context_vars protocol", Read),
    ("use_keyless use_standard_auth strip_auth_data use_oauth2 external_oauth use_openid use_basic_auth", Read),
    ("enable_signature_checking use_go_plugin_auth enable_coprocess_auth custom_plugin_auth_enabled", Read),
    ("enable_jwt jwt_source jwt_jwks_uris jwt_signing_method jwt_identity_base_field", Read),
    ("jwt_expires_at_validation_skew jwt_not_before_validation_skew jwt_issued_at_validation_skew", Read),
    ("allowed_ips blacklisted_ips enable_ip_whitelisting enable_ip_blacklisting ip_access_control_disabled", Read),
    ("pinned_public_keys pinned_public_keys_refs certificate_pinning_disabled", Read),
    ("upstream_certificates upstream_certificate_refs upstream_certificates_disabled", Read),
    ("custom_middleware_bundle custom_middleware_bundle_disabled error_overrides error_overrides_disabled", Read),
    ("graphql disable_rate_limit", Read),
    (
        "slug org_id tags tags_disabled tag_headers do_not_track enable_detailed_recording expire_analytics_after",
        NoEffect,
    ),
    (
        "analytics_plugin detailed_tracing uptime_tests event_handlers notifications config_data config_data_disabled",
        NoEffect,
    ),
    ("session_lifetime session_lifetime_respects_key_expiration session_provider auth_provider", NoEffect),
    ("disable_quota dont_set_quota_on_create certificates certificate_secret_names contextRef version_name", NoEffect),
    ("oauth_meta openid_options basic_auth hmac_allowed_clock_skew hmac_allowed_algorithms", NoEffect),
    ("client_certificates client_certificate_refs base_identity_provided_by security_requirements", NoEffect),
    ("jwt_default_policies jwt_policy_field_name jwt_client_base_field jwt_skip_kid scopes", NoEffect),
    ("jwt_scope_to_policy_mapping jwt_scope_claim_name idp_client_id_mapping_disabled", NoEffect),
    ("enable_batch_request_support", Warned(NO_BATCHES)),
    ("use_mutual_tls_auth", Refused(Guard, "rerail does not ask for client certificates")),
    ("ip_access_control json_rpc_version application_protocol", Refused(Guard, NOT_REWRITING)),
    ("request_signing upstream_auth", Refused(Harmless, OWN_CONNECTIONS)),
    ("listen_port enable_proxy_protocol", Refused(Harmless, OWN_LISTENERS)),
    ("auth", Object(AUTH)),
    ("auth_configs", Named(AUTH)),
    ("proxy", Object(PROXY)),
    ("definition", Object(SELECTOR)),
    ("version_data", Object(&[("not_versioned default_version", Read), ("versions", Named(VERSION))])),
    ("CORS", Object(CORS)),
    ("global_rate_limit", Object(&[("rate per disabled", Read)])),
    ("response_processors", Object(&[("name options", Read)])),
    ("cache_options", Object(CACHE)),
    ("custom_middleware", Object(PLUGINS)),
];

const AUTH: Keys = &[
    (
        "auth_header_name disable_header use_param param_name use_cookie cookie_name use_certificate validate_signature",
        Read,
    ),
    ("name signature", NoEffect),
];

const PROXY: Keys = &[
    ("listen_path target_url target_internal strip_listen_path preserve_host_header disable_strip_slash", Read),
    ("target_list check_host_against_uptime_tests", NoEffect),
    ("enable_load_balancing", RefusedUpstream(Harmless, NO_POOLS)),
    ("service_discovery", Object(&[("use_discovery_service", RefusedUpstream(Handler, NO_POOLS)), ("*", NoEffect)])),
    ("transport", Object(TRANSPORT)),
];

const TRANSPORT: Keys = &[
    (
        "ssl_insecure_skip_verify ssl_ciphers ssl_min_version ssl_max_version ssl_force_common_name_check",
        Warned(OWN_TLS),
    ),
    ("proxy_url", Refused(Harmless, OWN_CONNECTIONS)),
];

const SELECTOR: Keys = &[
    ("enabled name default location key versions strip_path strip_versioning_data url_versioning_pattern", Read),
    ("fallback_to_default stripVersioningData urlVersioningPattern fallbackToDefault", Read),
    ("base_id", NoEffect),
];

const CORS: Keys = &[
    ("enable allowed_origins allowed_methods allowed_headers exposed_headers allow_credentials max_age", Read),
    ("enabled allowedOrigins allowedMethods allowedHeaders exposedHeaders allowCredentials maxAge", Read),
    ("options_passthrough optionsPassthrough", Read),
    ("debug", NoEffect),
];

const CACHE: Keys = &[
    ("enable_cache cache_all_safe_requests", Read),
    (
        "cache_timeout cache_response_codes enable_upstream_cache_control cache_control_ttl_header cache_by_headers",
        NoEffect,
    ),
];

const PLUGINS: Keys = &[
    ("pre post post_key_auth auth_check response", Object(&[("name disabled", Read), ("*", NoEffect)])),
    ("driver id_extractor traffic_logs", NoEffect),
];

const VERSION: Keys = &[
    (
        "expires override_target use_extended_paths ignore_endpoint_case global_size_limit global_size_limit_disabled",
        Read,
    ),
    ("global_headers global_headers_remove global_headers_disabled", Read),
    ("global_response_headers global_response_headers_remove global_response_headers_disabled", Read),
    ("global_enforce_timeout global_enforce_timeout_disabled", Read),
    ("name", NoEffect),
    ("paths", Refused(Guard, "only `extended_paths` is read")),
    ("extended_paths", Object(EXTENDED_PATHS)),
];

/// The reader refuses all other lists, each entry for its own endpoint.
pub const EXTENDED_PATHS: Keys = &[
    ("white_list black_list ignored internal mock_response", Object(GATE)),
    (
        "transform_headers transform_response_headers",
        Object(&[(ENDPOINT, Read), ("add_headers delete_headers", Read), ("act_on", NoEffect)]),
    ),
    ("url_rewrites", Object(REWRITE)),
    ("track_endpoints do_not_track_endpoints", NoEffect),
    ("*", Read),
];

const ENDPOINT: &str = "path method disabled";

const GATE: Keys = &[
    (ENDPOINT, Read),
    ("ignore_case code body headers", Read),
    ("method_actions", Named(&[("action code data headers", Read)])),
];

const REWRITE: Keys = &[
    (ENDPOINT, Read),
    ("match_pattern rewrite_to rewrite_to_internal", Read),
    ("triggers", Object(&[("on rewrite_to rewrite_to_internal", Read), ("options", Object(TRIGGER_OPTIONS))])),
    ("MatchRegexp", NoEffect),
];

const TRIGGER_OPTIONS: Keys = &[
    ("header_matches query_val_matches path_part_matches session_meta_matches request_context_matches", Named(RULE)),
    ("payload_matches", Object(RULE)),
];

const RULE: Keys = &[("match_rx reverse", Read)];

/// Below `x-tyk-api-gateway`.
pub const OAS: Keys = &[
    ("info", Object(INFO)),
    ("upstream", Object(UPSTREAM)),
    ("server", Object(SERVER)),
    ("middleware", Object(MIDDLEWARE)),
    ("errorOverrides", Refused(Harmless, NOT_REWRITING)),
];

const INFO: Keys = &[
    ("id dbId name expiration", Read),
    ("orgId", NoEffect),
    ("state", Object(&[("active internal", Read)])),
    ("versioning", Object(SELECTOR)),
];

const UPSTREAM: Keys = &[
    ("url preserveHostHeader preserveTrailingSlash", Read),
    ("uptimeTests test", NoEffect),
    ("tlsTransport", Warned(OWN_TLS)),
    ("loadBalancing", RefusedUpstream(Harmless, NO_POOLS)),
    ("serviceDiscovery", RefusedUpstream(Handler, NO_POOLS)),
    ("rateLimit", Refused(Guard, NO_LIMITS)),
    ("authentication certificatePinning mutualTLS proxy", Refused(Harmless, OWN_CONNECTIONS)),
    ("enforceTimeout", Refused(Harmless, NOT_REWRITING)),
];

const SERVER: Keys = &[
    ("authentication protocol", Read),
    ("slug gatewayTags detailedActivityLogs detailedTracing eventHandlers", NoEffect),
    ("listenPath", Object(&[("value strip", Read)])),
    ("customDomain", Object(&[("enabled name", Read), ("certificates", NoEffect)])),
    ("ipAccessControl", Object(&[("enabled allow block", Read)])),
    ("batchProcessing", Warned(NO_BATCHES)),
    ("clientCertificates", Refused(Guard, "rerail does not ask for client certificates")),
    ("port", Refused(Harmless, OWN_LISTENERS)),
];

const MIDDLEWARE: Keys = &[
    ("global", Object(GLOBAL)),
    ("operations", Named(OPERATION)),
    ("mcpTools mcpResources mcpPrompts", Refused(Guard, NOT_REWRITING)),
];

const GLOBAL: Keys = &[
    ("contextVariables ignoreCase", Read),
    ("trafficLogs skipRateLimit skipQuota skipQuotaReset", NoEffect),
    ("cors", Object(CORS)),
    ("transformRequestHeaders transformResponseHeaders", Object(HEADER_EDITS)),
    ("cache", Object(&[("cacheAllSafeRequests", Refused(Harmless, NO_CACHE)), ("*", Read)])),
    ("pluginConfig", Object(&[("bundle", Refused(Guard, NO_PLUGINS)), ("driver data", NoEffect)])),
    ("prePlugin prePlugins postAuthenticationPlugin postAuthenticationPlugins", Refused(Guard, NO_PLUGINS)),
    ("postPlugin postPlugins responsePlugin responsePlugins", Refused(Guard, NO_PLUGINS)),
    ("requestSizeLimit", Refused(Guard, NO_LIMITS)),
];

const HEADER_EDITS: Keys = &[("enabled add remove", Read)];

/// The reader refuses all other middleware, for its own operation.
pub const OPERATION: Keys = &[
    ("allow block ignoreAuthentication internal", Object(&[("enabled ignoreCase", Read)])),
    ("transformRequestHeaders transformResponseHeaders", Object(HEADER_EDITS)),
    ("mockResponse", Object(&[("enabled code body headers fromOASExamples", Read)])),
    ("urlRewrite", Object(&[("enabled pattern rewriteTo", Read), ("triggers", Object(OAS_TRIGGER))])),
    ("trackEndpoint doNotTrackEndpoint", NoEffect),
    ("*", Read),
];

const OAS_TRIGGER: Keys = &[("condition rewriteTo", Read), ("rules", Object(&[("in name pattern negate", Read)]))];

/// Below `server.authentication.securitySchemes.NAME`, for a token or a JWT.
pub const SECURITY_SCHEME: Keys = &[
    ("enabled header query cookie source signingMethod jwksURIs identityBaseField subjectClaims", Read),
    ("expiresAtValidationSkew notBeforeValidationSkew issuedAtValidationSkew", Read),
    (
        "skipKid policyFieldName basePolicyClaims defaultPolicies clientBaseField scopes idpClientIdMappingDisabled",
        NoEffect,
    ),
    ("enableClientCertificate signatureValidation signature", Refused(Guard, OTHER_AUTH)),
    (
        "allowedIssuers allowedAudiences allowedSubjects jtiValidation customClaimValidation",
        Refused(Guard, "rerail checks a JWT's signature, times and subject only"),
    ),
];

/// Whether `keys` has this very name.
pub fn lists(keys: Keys, name: &str) -> bool {
    keys.iter().any(|(names, _)| names.split_whitespace().any(|own| own == name))
}
