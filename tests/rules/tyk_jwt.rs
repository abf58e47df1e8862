use std::time::{SystemTime, UNIX_EPOCH};

use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use ring::hmac;
use ring::rand::SystemRandom;
use ring::signature::{ECDSA_P256_SHA256_FIXED_SIGNING, EcdsaKeyPair, KeyPair};
use serde_json::{Value, json};

use crate::tyk::{rewriting, site};

fn api(method: &str, key: &[u8]) -> Value {
    let mut api = rewriting("/", "/$tyk_context.jwt_claims_alg/$tyk_context.jwt_claims_n", Value::Null);
    (api["use_keyless"], api["enable_jwt"]) = (false.into(), true.into());
    (api["jwt_signing_method"], api["jwt_source"]) = (method.into(), BASE64_STANDARD.encode(key).into());
    api
}

fn outcome(api: &Value, algorithm: &str, claims: Value, sign: impl Fn(&[u8]) -> Vec<u8>) -> String {
    let message =
        [json!({"alg": algorithm}), claims].map(|part| BASE64_URL_SAFE_NO_PAD.encode(part.to_string())).join(".");
    let header = format!("Authorization: Bearer {message}.{}", BASE64_URL_SAFE_NO_PAD.encode(sign(message.as_bytes())));
    site(std::slice::from_ref(api)).outcome("GET /", &[&header])
}

fn shared(algorithm: hmac::Algorithm, secret: &[u8]) -> impl Fn(&[u8]) -> Vec<u8> {
    let key = hmac::Key::new(algorithm, secret);
    move |message| hmac::sign(&key, message).as_ref().to_vec()
}

#[test]
fn times_have_their_own_skews_and_a_subject_is_needed() {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap().as_secs();
    let mut api = api("hmac", b"secret");
    (api["jwt_expires_at_validation_skew"], api["jwt_identity_base_field"]) = (1000.into(), "user".into());
    for (claims, expected) in [
        (json!({"sub": "a", "exp": now - 500, "aud": "any", "n": 1e21}), "forward /HS512/1000000000000000000000"),
        (json!({"user": "a", "iat": now, "n": [1, "a b"]}), "forward /HS512/1%2Ca%2Bb"),
        (json!({"sub": "a", "exp": now - 1500}), "401"),
        (json!({"sub": "a", "nbf": now + 500}), "401"),
        (json!({"sub": "a", "iat": now + 500}), "401"),
        (json!({"sub": "a", "exp": "never"}), "403"),
        (json!({"name": "a"}), "403"),
    ] {
        assert_eq!(outcome(&api, "HS512", claims.clone(), shared(hmac::HMAC_SHA512, b"secret")), expected, "{claims}");
    }
}

#[test]
fn a_public_key_verifies_its_own_family_only() {
    const P256_KEY_INFO: &[u8] =
        b"\x30\x59\x30\x13\x06\x07\x2a\x86\x48\xce\x3d\x02\x01\x06\x08\x2a\x86\x48\xce\x3d\x03\x01\x07\x03\x42\x00";
    let (algorithm, random) = (&ECDSA_P256_SHA256_FIXED_SIGNING, SystemRandom::new());
    let document = EcdsaKeyPair::generate_pkcs8(algorithm, &random).unwrap();
    let pair = EcdsaKeyPair::from_pkcs8(algorithm, document.as_ref(), &random).unwrap();
    let encoded = BASE64_STANDARD.encode([P256_KEY_INFO, pair.public_key().as_ref()].concat());
    let pem = format!("-----BEGIN PUBLIC KEY-----\n{encoded}\n-----END PUBLIC KEY-----\n");
    let (api, claims) = (api("ecdsa", pem.as_bytes()), json!({"sub": "a"}));
    let sign = |message: &[u8]| pair.sign(&random, message).unwrap().as_ref().to_vec();

    assert_eq!(outcome(&api, "ES256", claims.clone(), sign), "forward /ES256/");
    assert_eq!(outcome(&api, "ES256", claims.clone(), |_| sign(b"another message")), "403");
    for public in [pem.as_bytes(), pair.public_key().as_ref()] {
        assert_eq!(outcome(&api, "HS256", claims.clone(), shared(hmac::HMAC_SHA256, public)), "403");
    }
}

#[test]
fn a_key_that_is_missing_or_behind_a_url_is_refused() {
    for key in ["", "https://login.example/jwks.json"] {
        let loaded = site(&[api("hmac", key.as_bytes())]).load();
        assert!(loaded.rules.is_none() && loaded.diagnostics(false).contains("`jwt_source` is not supported"), "{key}");
    }
}
