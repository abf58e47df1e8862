//! Basic logins against password files and group files.
//!
//! A password hash is made to be slow, and a browser sends the password with every request. So each worker remembers
//! its verdicts for a minute, under a keyed digest of the user, the password and the stored hash. No password is kept,
//! and a verdict is never found again once its line in the file has changed.

mod hashes;
mod tables;

use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, SystemTime};

use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use foldhash::HashMap;
use ring::hmac;

pub use self::hashes::is_known_hash;
pub use self::tables::Table;
use super::Fault;
use super::lookup::{self, Lookups, Stamp, Version};
use crate::http::{split_once, strip_prefix_ignoring_case};

const VERDICT_LASTS: Duration = Duration::from_secs(60);
/// For each worker, of right and of wrong passwords each, so that guesses cannot push logins out.
const MAX_VERDICTS: usize = 4096;
/// `htpasswd` takes none that is longer, and the time that SHA-crypt takes grows with the square of the length.
const MAX_PASSWORD: usize = 256;
const UNREADABLE: Fault = Fault::new(500, "a password or group file is missing, unreadable or over 16 MiB");

/// The user and the password in an `Authorization` header, decoded into `buffer`.
pub fn basic_credentials<'a>(header: &[u8], buffer: &'a mut Vec<u8>) -> Option<(&'a [u8], &'a [u8])> {
    const BASE64: GeneralPurpose = GeneralPurpose::new(
        &base64::alphabet::STANDARD,
        GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
    );
    let encoded = strip_prefix_ignoring_case(header.trim_ascii(), b"Basic ")?.trim_ascii();
    buffer.clear();
    BASE64.decode_vec(encoded, buffer).ok()?;
    // The C functions behind these hashes would stop at a NUL.
    if buffer.contains(&0) {
        return None;
    }
    Some(split_once(buffer, b':').unwrap_or((buffer, b"")))
}

type Digest = [u8; 32];

fn digest(parts: [&[u8]; 3]) -> Digest {
    static KEY: LazyLock<hmac::Key> = LazyLock::new(|| {
        hmac::Key::generate(hmac::HMAC_SHA256, &ring::rand::SystemRandom::new()).expect("the kernel has randomness")
    });
    let mut context = hmac::Context::with_key(&KEY);
    for part in parts {
        context.update(&part.len().to_le_bytes());
        context.update(part);
    }
    context.sign().as_ref().try_into().expect("SHA-256 has 32 bytes")
}

pub(super) enum Query {
    Table { path: PathBuf, known: Option<(Version, Arc<Table>)> },
    Password { digest: Digest, hash: Box<[u8]>, password: Box<[u8]> },
}

pub(super) enum Answer {
    Table { path: PathBuf, version: Option<Version>, table: Option<Arc<Table>> },
    Password { digest: Digest, matches: bool },
}

impl Query {
    pub fn key(&self) -> (u8, &[u8]) {
        match self {
            Self::Table { path, .. } => (b't', path.as_os_str().as_bytes()),
            Self::Password { digest, .. } => (b'p', digest),
        }
    }

    pub fn run(self, now: SystemTime) -> Answer {
        match self {
            Self::Password { digest, hash, password } => {
                Answer::Password { digest, matches: hashes::verify(&password, &hash) }
            }
            Self::Table { path, known } => {
                let version = path.metadata().ok().and_then(|metadata| Version::of(&metadata, now));
                let table = match known {
                    Some((known, table)) if version == Some(known) => Some(table),
                    _ => Table::read(&path).map(Arc::new),
                };
                Answer::Table { path, version, table }
            }
        }
    }
}

struct KnownFile {
    stamp: Stamp,
    version: Option<Version>,
    table: Option<Arc<Table>>,
}

#[derive(Default)]
pub(super) struct LoginCache {
    files: HashMap<PathBuf, KnownFile>,
    right: HashMap<Digest, Stamp>,
    wrong: HashMap<Digest, Stamp>,
}

impl LoginCache {
    pub fn learn(&mut self, answer: Answer, stamp: Stamp) {
        match answer {
            Answer::Table { path, version, table } => {
                self.files.insert(path, KnownFile { stamp, version, table });
            }
            Answer::Password { digest, matches } => {
                let verdicts = if matches { &mut self.right } else { &mut self.wrong };
                if verdicts.len() >= MAX_VERDICTS {
                    verdicts.clear();
                }
                verdicts.insert(digest, stamp);
            }
        }
    }

    pub fn check_password(
        &mut self,
        lookups: &mut Lookups,
        file: &Path,
        user: &[u8],
        password: &[u8],
    ) -> Result<bool, Fault> {
        self.admits(lookups, file, |cache, lookups, table| {
            let own_hash = table.hash_of(user);
            // An unknown user costs as much time as a known one, so that the time does not tell who is known.
            let Some(hash) = own_hash.or(table.first_hash()) else { return false };
            password.len() <= MAX_PASSWORD && cache.matches(lookups, user, password, hash) && own_hash.is_some()
        })
    }

    pub fn is_in_group(
        &mut self,
        lookups: &mut Lookups,
        file: &Path,
        user: &[u8],
        group: &[u8],
    ) -> Result<bool, Fault> {
        self.admits(lookups, file, |_, _, table| table.has_member(group, user))
    }

    /// Nobody is refused by an old copy of the file, so a user who was just added gets in at once.
    fn admits(
        &mut self,
        lookups: &mut Lookups,
        file: &Path,
        test: impl Fn(&mut Self, &mut Lookups, &Table) -> bool,
    ) -> Result<bool, Fault> {
        if !self.files.get(file).is_some_and(|known| lookups.is_fresh(known.stamp)) {
            self.read(lookups, file);
        }
        loop {
            // A decision that will be made again has no use for a hash.
            if !lookups.wanted.is_empty() {
                return Ok(false);
            }
            let known = self.files.get(file).ok_or(UNREADABLE)?;
            let is_current = lookups.is_current(known.stamp);
            let verdict = known.table.clone().map(|table| test(self, lookups, &table));
            if verdict == Some(true) || is_current || !lookups.wanted.is_empty() {
                return verdict.ok_or(UNREADABLE);
            }
            self.read(lookups, file);
        }
    }

    fn read(&mut self, lookups: &mut Lookups, file: &Path) {
        let known = self.files.get(file).and_then(|known| known.version.zip(known.table.clone()));
        self.ask(lookups, Query::Table { path: file.into(), known });
    }

    fn matches(&mut self, lookups: &mut Lookups, user: &[u8], password: &[u8], hash: &[u8]) -> bool {
        let digest = digest([user, password, hash]);
        let lasts = |stamp: &Stamp| {
            lookups.is_fresh(*stamp) || lookups.now.duration_since(stamp.time).is_ok_and(|age| age < VERDICT_LASTS)
        };
        if self.right.get(&digest).is_some_and(lasts) {
            return true;
        }
        if self.wrong.get(&digest).is_some_and(lasts) {
            return false;
        }
        self.right.remove(&digest);
        self.ask(lookups, Query::Password { digest, hash: hash.into(), password: password.into() });
        self.right.contains_key(&digest)
    }

    fn ask(&mut self, lookups: &mut Lookups, query: Query) {
        if let Some(finding) = lookups.ask(lookup::Query::Logins(query))
            && let lookup::Answer::Logins(answer) = finding.answer
        {
            self.learn(answer, finding.stamp);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const ANN: &str = "ann:$apr1$zSf.nMTZ$RI3qrJLZ5.fS/ip5XYcpK1\n";

    fn check(cache: &mut LoginCache, lookups: &mut Lookups, file: &Path, login: &str) -> Result<bool, Fault> {
        let (user, password) = login.split_once(':').unwrap();
        lookups.begin_blocking();
        cache.check_password(lookups, file, user.as_bytes(), password.as_bytes())
    }

    #[test]
    fn credentials_end_the_user_at_the_first_colon() {
        let mut buffer = Vec::new();
        assert_eq!(basic_credentials(b"basic  YTpiOmM=", &mut buffer), Some((&b"a"[..], &b"b:c"[..])));
        for refused in [&b"Bearer YTpi"[..], b"Basic !", b"Basic", b"Basic YQA6Yg=="] {
            assert_eq!(basic_credentials(refused, &mut buffer), None);
        }
    }

    #[test]
    fn an_added_user_gets_in_at_once_and_a_removed_one_is_out_within_a_second() {
        let folder = tempfile::tempdir().unwrap();
        let file = folder.path().join("users");
        let mut cache = LoginCache::default();
        let mut lookups = Lookups::default();
        assert_eq!(check(&mut cache, &mut lookups, &file, "ann:sesame"), Err(UNREADABLE));
        std::fs::write(&file, ANN).unwrap();
        assert_eq!(check(&mut cache, &mut lookups, &file, "ann:sesame"), Ok(true));
        assert_eq!(check(&mut cache, &mut lookups, &file, "ann:other"), Ok(false));
        assert_eq!(check(&mut cache, &mut lookups, &file, "bob:sesame"), Ok(false));
        std::fs::write(&file, ANN.replace("ann", "bob")).unwrap();
        lookups.now += lookup::FRESH_FOR;
        assert_eq!(check(&mut cache, &mut lookups, &file, "ann:sesame"), Ok(false));
        assert_eq!(check(&mut cache, &mut lookups, &file, "bob:sesame"), Ok(true));
    }
}
