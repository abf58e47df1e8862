//! The password hashes that `htpasswd` writes.

use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use ring::digest::{SHA1_FOR_LEGACY_USE_ONLY, digest};
use subtle::ConstantTimeEq;

/// The highest that `htpasswd` takes. Each step doubles the time, and this one takes seconds.
const MAX_BCRYPT_COST: u64 = 17;
const MAX_SHA_ROUNDS: u64 = 10_000_000;

/// Whether any password could match this hash.
pub fn is_known_hash(hash: &[u8]) -> bool {
    hash.starts_with(b"{SHA}") || crypt_setting(hash).is_some()
}

pub(super) fn verify(password: &[u8], hash: &[u8]) -> bool {
    if let Some(stored) = hash.strip_prefix(b"{SHA}") {
        let computed = BASE64_STANDARD.encode(digest(&SHA1_FOR_LEGACY_USE_ONLY, password));
        return computed.as_bytes().ct_eq(stored).into();
    }
    let computed = crypt_setting(hash).and_then(|setting| setting.hash_with(password).ok());
    computed.is_some_and(|computed| computed.as_str().as_bytes().ct_eq(hash).into())
}

fn crypt_setting(hash: &[u8]) -> Option<crypt3_rs::Hash> {
    let text = str::from_utf8(hash).ok().filter(|text| text.is_ascii())?;
    let mut fields = text.split('$').skip(1);
    let is_bounded = match (fields.next(), fields.next()) {
        (Some(scheme), Some(cost)) if scheme.starts_with('2') => {
            cost.parse().is_ok_and(|it: u64| it <= MAX_BCRYPT_COST)
        }
        (_, Some(field)) if let Some(rounds) = field.strip_prefix("rounds=") => {
            rounds.parse().is_ok_and(|it: u64| it <= MAX_SHA_ROUNDS)
        }
        _ => true,
    };
    if is_bounded { crypt3_rs::Hash::try_from(text).ok() } else { None }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_hash_that_htpasswd_writes_is_verified() {
        for hash in [
            "$2y$05$82hOLIt5krJF9bP2cUTZzOCE6FIml9URJkhT/Z7plK31PExe8AQTC",
            "$apr1$zSf.nMTZ$RI3qrJLZ5.fS/ip5XYcpK1",
            "{SHA}CEo1Ae3vaEXy8eQZjsOiuBz1xrw=",
            "3AkboPPuZpB1M",
            "$1$m.Oo0nR5$Yn/oPtQcg07vSHJLbSeWo.",
            "$5$vrDz.mZikUNDrS2L$jfyGMt2NNglk49IBQafGiZ2RVCK/.yRs2.wJWe/0SyB",
            "$6$d4b5eoLkKI1A3z8S$e8R1evz2baxWozWdAMBV2ok0r/NiuicXCaxd.bJOlpkhrqKSnEYHftgxU2vQ8ZTcT4HgrY6afdyFNbLKK8XBP0",
        ] {
            assert!(verify(b"sesame", hash.as_bytes()), "{hash}");
            assert!(!verify(b"Sesame", hash.as_bytes()) && !verify(b"", hash.as_bytes()), "{hash}");
        }
    }

    #[test]
    fn plain_text_locked_accounts_and_endless_costs_admit_nobody() {
        for hash in ["", "*", "!", "sesame", "$2y$31$82hOLIt5krJF9bP2cUTZzOCE6FIml9URJkhT/Z7plK31PExe8AQTC"] {
            assert!(!verify(b"sesame", hash.as_bytes()) && !verify(hash.as_bytes(), hash.as_bytes()), "{hash}");
        }
    }
}
