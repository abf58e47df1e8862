//! Verifies JWTs with jsonwebtoken, on the ring that rustls already brings.

use jsonwebtoken::crypto::{CryptoProvider, JwtVerifier, KeyUtils};
use jsonwebtoken::errors::ErrorKind;
use jsonwebtoken::signature::{self, Verifier};
use jsonwebtoken::{Algorithm, DecodingKey, Validation};
use ring::hmac;
use ring::signature::{self as asymmetric, UnparsedPublicKey};
use serde_json::{Map, Value};

use super::driver::Stop;
use crate::dialect::common::encoding::decode_base64;

const NOT_AUTHORIZED: Stop = Stop::Error(403, "Key not authorized");

pub struct JwtCheck {
    key: DecodingKey,
    validation: Validation,
    /// The claims that can name the subject besides `sub`.
    pub identity_claims: Vec<String>,
    /// The seconds allowed for `exp`, `nbf` and `iat`.
    pub skews: [i64; 3],
}

impl JwtCheck {
    /// The error says what `source` must be.
    pub fn new(method: &str, source: &str) -> Result<Self, &'static str> {
        // This fails only if it is installed already.
        _ = RING.install_default();
        let mut bytes = Vec::new();
        if !decode_base64(source.split_whitespace().collect::<String>().as_bytes(), &mut bytes) {
            return Err("it must be Base64");
        }
        let key = match method {
            "" | "hmac" => DecodingKey::from_secret(&bytes).or(Err("it must be the Base64 of a secret"))?,
            "rsa" => DecodingKey::from_rsa_pem(&bytes).or(Err("it must be the Base64 of an RSA public key in PEM"))?,
            "ecdsa" => DecodingKey::from_ec_pem(&bytes).or(Err("it must be the Base64 of an EC public key in PEM"))?,
            _ => return Err("its signing method must be `hmac`, `rsa` or `ecdsa`"),
        };
        // ring would refuse every signature made with such a key.
        match (method, key.try_get_as_bytes().map_or(0, <[u8]>::len)) {
            ("rsa" | "ecdsa", _) if memchr::memmem::find(&bytes, b"PRIVATE KEY").is_some() => {
                return Err("it must be the public key, and is the private one");
            }
            ("rsa", ..256) => return Err("an RSA key must have at least 2048 bits"),
            ("ecdsa", length) if length != 65 && length != 97 => return Err("an EC key must be on P-256 or P-384"),
            _ => {}
        }
        // Times are checked against the request's arrival instead, each with its own skew.
        let mut validation = Validation::new_for_family(key.family());
        validation.required_spec_claims.clear();
        validation.validate_exp = false;
        validation.validate_aud = false;
        Ok(Self { key, validation, identity_claims: Vec::new(), skews: [0; 3] })
    }

    /// The claims and header fields of a token that is valid at `now`.
    pub fn claims(&self, token: &[u8], now: i64) -> Result<Map<String, Value>, Stop> {
        let verified = jsonwebtoken::decode::<Map<_, _>>(token, &self.key, &self.validation).or(Err(NOT_AUTHORIZED))?;
        let mut claims = verified.claims;
        let checks = [
            ("exp", -1.0, "Key not authorized: token has expired"),
            ("nbf", 1.0, "Key not authorized: token is not valid yet"),
            ("iat", 1.0, "Key not authorized: token used before issued"),
        ];
        for ((name, direction, message), skew) in checks.into_iter().zip(self.skews) {
            let time = claims.get(name).map(|time| time.as_f64().ok_or(NOT_AUTHORIZED)).transpose()?;
            if time.is_some_and(|time| (time - now as f64) * direction > skew as f64) {
                return Err(Stop::Error(401, message));
            }
        }
        let is_given = |name: &str| claims.get(name).and_then(Value::as_str).is_some_and(|value| !value.is_empty());
        if !is_given("sub") && !self.identity_claims.iter().any(|name| is_given(name)) {
            return Err(NOT_AUTHORIZED);
        }
        if let Ok(Value::Object(fields)) = serde_json::to_value(verified.header) {
            fields.into_iter().for_each(|(name, value)| _ = claims.entry(name).or_insert(value));
        }
        Ok(claims)
    }
}

static RING: CryptoProvider = CryptoProvider {
    signer_factory: |_, _| Err(ErrorKind::InvalidAlgorithm.into()),
    verifier_factory: |&algorithm, key| Ok(Box::new(RingVerifier { algorithm, key: key.try_get_as_bytes()?.to_vec() })),
    key_utils: KeyUtils::new_unimplemented(),
};

struct RingVerifier {
    algorithm: Algorithm,
    key: Vec<u8>,
}

impl JwtVerifier for RingVerifier {
    fn algorithm(&self) -> Algorithm {
        self.algorithm
    }
}

impl Verifier<Vec<u8>> for RingVerifier {
    fn verify(&self, message: &[u8], signature: &Vec<u8>) -> Result<(), signature::Error> {
        let shared = |algorithm| hmac::verify(&hmac::Key::new(algorithm, &self.key), message, signature);
        let public = |algorithm: &'static dyn asymmetric::VerificationAlgorithm| {
            UnparsedPublicKey::new(algorithm, &self.key).verify(message, signature)
        };
        let verified = match self.algorithm {
            Algorithm::HS256 => shared(hmac::HMAC_SHA256),
            Algorithm::HS384 => shared(hmac::HMAC_SHA384),
            Algorithm::HS512 => shared(hmac::HMAC_SHA512),
            Algorithm::RS256 => public(&asymmetric::RSA_PKCS1_2048_8192_SHA256),
            Algorithm::RS384 => public(&asymmetric::RSA_PKCS1_2048_8192_SHA384),
            Algorithm::RS512 => public(&asymmetric::RSA_PKCS1_2048_8192_SHA512),
            Algorithm::PS256 => public(&asymmetric::RSA_PSS_2048_8192_SHA256),
            Algorithm::PS384 => public(&asymmetric::RSA_PSS_2048_8192_SHA384),
            Algorithm::PS512 => public(&asymmetric::RSA_PSS_2048_8192_SHA512),
            Algorithm::ES256 => public(&asymmetric::ECDSA_P256_SHA256_FIXED),
            Algorithm::ES384 => public(&asymmetric::ECDSA_P384_SHA384_FIXED),
            _ => Err(ring::error::Unspecified),
        };
        verified.map_err(|_| signature::Error::new())
    }
}
