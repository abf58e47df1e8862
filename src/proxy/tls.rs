//! Certificates and trust: rustls configurations for listeners and for upstreams.

use std::collections::HashMap;
use std::path::Path;
use std::sync::{Arc, LazyLock};

use rustls::crypto::{CryptoProvider, ring};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::{ClientHello, ProducesTickets, ResolvesServerCert};
use rustls::sign::CertifiedKey;
use rustls::{CipherSuite, ClientConfig, ProtocolVersion, RootCertStore, ServerConfig};

use crate::engine::load::{decode, read_file};
use crate::http::TlsFacts;

#[allow(deprecated, reason = "ring has no post-quantum key exchange, which docs/limits.md says")]
static PROVIDER: LazyLock<Arc<CryptoProvider>> = LazyLock::new(|| Arc::new(ring::default_provider()));

/// One for the process, so that a session resumes on any worker and after a reload. Its keys rotate by themselves.
static TICKETER: LazyLock<Option<Arc<dyn ProducesTickets>>> = LazyLock::new(|| ring::Ticketer::new().ok());

static SYSTEM_TRUST: LazyLock<Arc<ClientConfig>> = LazyLock::new(|| {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
    client_config(roots)
});

fn read_pem(path: &Path) -> Result<String, String> {
    Ok(read_file(path).and_then(decode).map_err(|cause| format!("cannot read {}: {cause}", path.display()))?.text)
}

fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let chain = CertificateDer::pem_slice_iter(read_pem(path)?.as_bytes()).collect::<Result<Vec<_>, _>>();
    chain.ok().filter(|chain| !chain.is_empty()).ok_or_else(|| format!("{} holds no PEM certificate", path.display()))
}

/// A certificate chain with its key.
#[derive(Debug)]
pub struct Identity {
    key: Arc<CertifiedKey>,
    names: Vec<String>,
}

impl Identity {
    pub fn load(chain_path: &Path, key_path: &Path) -> Result<Self, String> {
        let chain = read_certificates(chain_path)?;
        let chain_name = chain_path.display();
        let key_name = key_path.display();
        let leaf = webpki::EndEntityCert::try_from(&chain[0])
            .map_err(|error| format!("the certificate in {chain_name} is invalid: {error}"))?;
        let names = leaf.valid_dns_names().map(str::to_ascii_lowercase).collect();
        let key = PrivateKeyDer::from_pem_slice(read_pem(key_path)?.as_bytes())
            .map_err(|_| format!("{key_name} holds no PEM private key, or one that needs a passphrase"))?;
        let key = CertifiedKey::from_der(chain, key, &PROVIDER).map_err(|error| match error {
            rustls::Error::InconsistentKeys(_) => {
                format!("the key in {key_name} does not match the first certificate in {chain_name}")
            }
            _ => format!(
                "the key in {key_name} cannot be used: it must be RSA of 2048 to 4096 bits, P-256, P-384 or Ed25519"
            ),
        })?;
        Ok(Self { key: Arc::new(key), names })
    }
}

#[derive(Debug)]
struct ByName {
    /// By exact name, and by `.domain` for `*.domain`.
    named: HashMap<String, Vec<Arc<CertifiedKey>>>,
    fallback: Arc<CertifiedKey>,
}

impl ResolvesServerCert for ByName {
    fn resolve(&self, hello: ClientHello) -> Option<Arc<CertifiedKey>> {
        let name = hello.server_name().unwrap_or_default();
        let names = [Some(name), name.find('.').map(|dot| &name[dot..])].into_iter().flatten();
        let mut keys = names.filter_map(|name| self.named.get(name)).flatten();
        let usable = keys.find(|key| key.key.choose_scheme(hello.signature_schemes()).is_some());
        Some(Arc::clone(usable.unwrap_or(&self.fallback)))
    }
}

/// The first identity also serves the clients that ask for no known name. `None` if there is none.
pub fn server_config(identities: &[Identity]) -> Option<Arc<ServerConfig>> {
    let mut resolver = ByName { named: HashMap::new(), fallback: Arc::clone(&identities.first()?.key) };
    for Identity { key, names } in identities {
        names.iter().for_each(|name| {
            resolver.named.entry(name.trim_start_matches('*').into()).or_default().push(Arc::clone(key))
        });
    }
    let builder =
        ServerConfig::builder_with_provider(Arc::clone(&PROVIDER)).with_safe_default_protocol_versions().ok()?;
    let mut config = builder.with_no_client_auth().with_cert_resolver(Arc::new(resolver));
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into(), b"http/1.0".into()];
    config.ticketer = TICKETER.clone().unwrap_or(config.ticketer);
    Some(Arc::new(config))
}

/// Whose signatures on an upstream's certificate are believed. The default is the system's roots.
#[derive(Clone, Debug, Default)]
pub struct Trust(Option<(u64, Arc<ClientConfig>)>);

impl Trust {
    pub fn from_file(path: &Path) -> Result<Self, String> {
        let certificates = read_certificates(path)?;
        let mut roots = RootCertStore::empty();
        let fingerprint = std::hash::BuildHasher::hash_one(&foldhash::quality::FixedState::default(), &certificates);
        for certificate in certificates {
            roots
                .add(certificate)
                .map_err(|error| format!("a certificate in {} is invalid: {error}", path.display()))?;
        }
        Ok(Self(Some((fingerprint, client_config(roots)))))
    }

    /// Reads the system's roots if they are needed, so that no worker has to.
    pub fn prepare(&self) {
        self.config();
    }

    pub fn config(&self) -> &Arc<ClientConfig> {
        self.0.as_ref().map_or_else(|| &*SYSTEM_TRUST, |(_, config)| config)
    }

    /// Equal for equal roots. A connection verified under one set is not reused under another.
    pub fn fingerprint(&self) -> u64 {
        self.0.as_ref().map_or(0, |&(fingerprint, _)| fingerprint)
    }
}

fn client_config(roots: RootCertStore) -> Arc<ClientConfig> {
    let builder = ClientConfig::builder_with_provider(Arc::clone(&PROVIDER)).with_safe_default_protocol_versions();
    let mut config =
        builder.expect("ring supports the default versions").with_root_certificates(roots).with_no_client_auth();
    config.alpn_protocols = vec![b"http/1.1".into()];
    Arc::new(config)
}

pub(super) fn facts(session: &rustls::Connection) -> TlsFacts {
    let (cipher, key_bits) = match session.negotiated_cipher_suite().map(|suite| suite.suite()) {
        Some(CipherSuite::TLS13_AES_128_GCM_SHA256) => ("TLS_AES_128_GCM_SHA256", 128),
        Some(CipherSuite::TLS13_AES_256_GCM_SHA384) => ("TLS_AES_256_GCM_SHA384", 256),
        Some(CipherSuite::TLS13_CHACHA20_POLY1305_SHA256) => ("TLS_CHACHA20_POLY1305_SHA256", 256),
        Some(CipherSuite::TLS_ECDHE_ECDSA_WITH_AES_128_GCM_SHA256) => ("ECDHE-ECDSA-AES128-GCM-SHA256", 128),
        Some(CipherSuite::TLS_ECDHE_ECDSA_WITH_AES_256_GCM_SHA384) => ("ECDHE-ECDSA-AES256-GCM-SHA384", 256),
        Some(CipherSuite::TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256) => ("ECDHE-ECDSA-CHACHA20-POLY1305", 256),
        Some(CipherSuite::TLS_ECDHE_RSA_WITH_AES_128_GCM_SHA256) => ("ECDHE-RSA-AES128-GCM-SHA256", 128),
        Some(CipherSuite::TLS_ECDHE_RSA_WITH_AES_256_GCM_SHA384) => ("ECDHE-RSA-AES256-GCM-SHA384", 256),
        Some(CipherSuite::TLS_ECDHE_RSA_WITH_CHACHA20_POLY1305_SHA256) => ("ECDHE-RSA-CHACHA20-POLY1305", 256),
        _ => ("", 0),
    };
    let protocol = if session.protocol_version() == Some(ProtocolVersion::TLSv1_2) { "TLSv1.2" } else { "TLSv1.3" };
    TlsFacts { protocol, cipher, key_bits }
}
