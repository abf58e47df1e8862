use std::io::Write;
use std::net::{SocketAddr, TcpListener, TcpStream};
use std::sync::Arc;

use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};
use rustix::process::Signal;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{
    ClientConfig, ClientConnection, HandshakeKind, RootCertStore, ServerConfig, ServerConnection, StreamOwned,
};

use crate::http2::Session;
use crate::support::{Client, DRIVERS, Folder, Origin, pattern};

struct Authority(CertifiedIssuer<'static, KeyPair>);

impl Authority {
    /// Writes `ca.pem`.
    fn new(folder: &Folder) -> Self {
        let mut parameters = CertificateParams::default();
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        parameters.distinguished_name.push(DnType::CommonName, "test authority");
        let issuer = CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap();
        folder.write("ca.pem", &issuer.pem());
        Self(issuer)
    }

    /// Writes `FILE.pem` and `FILE.key`.
    fn issue(&self, folder: &Folder, file: &str, name: &str) {
        let key = KeyPair::generate().unwrap();
        folder.write(
            &format!("{file}.pem"),
            &CertificateParams::new([name.into()]).unwrap().signed_by(&key, &self.0).unwrap().pem(),
        );
        folder.write(&format!("{file}.key"), &key.serialize_pem());
    }

    #[allow(deprecated, reason = "the only provider in the tree is the right one")]
    fn client_config(&self, protocol: &str) -> Arc<ClientConfig> {
        let mut roots = RootCertStore::empty();
        roots.add(self.0.der().clone()).unwrap();
        let mut config = ClientConfig::builder().with_root_certificates(roots).with_no_client_auth();
        config.alpn_protocols = vec![protocol.into()];
        Arc::new(config)
    }
}

/// `None` if the certificate is not good for `name`.
fn connect(
    address: SocketAddr,
    name: &str,
    config: &Arc<ClientConfig>,
) -> Option<Client<StreamOwned<ClientConnection, TcpStream>>> {
    let mut socket = Client::connect(address).0.into_inner();
    let mut session = ClientConnection::new(Arc::clone(config), name.to_owned().try_into().unwrap()).unwrap();
    session.complete_io(&mut socket).ok()?;
    Some(Client::over(StreamOwned::new(session, socket)))
}

const LISTEN: &str = "--listen-tls 127.0.0.1:0 --cert a.pem --key a.key";

fn site(rules: &str) -> (Folder, Authority) {
    let folder = Folder::with(&[("rewrite.config", rules)]);
    let authority = Authority::new(&folder);
    authority.issue(&folder, "a", "localhost");
    authority.issue(&folder, "b", "*.b.example");
    (folder, authority)
}

#[test]
fn both_versions_of_http_run_over_tls_and_rules_see_it() {
    for driver in DRIVERS {
        let ((folder, authority), origin) =
            (site("RewriteRule /tls /%{HTTPS}/%{SSL:SSL_PROTOCOL}/%{SERVER_PROTOCOL}"), Origin::start("a"));
        let proxy = folder
            .serve_exactly(&format!("{LISTEN} --driver {driver} --rules rewrite.config --upstream {}", origin.url));
        let mut client = connect(proxy.addresses[0], "localhost", &authority.client_config("http/1.1")).unwrap();
        let sent = client.get("/tls").echoed();
        assert_eq!((sent.second_word(), sent.header("X-Forwarded-Proto")), ("/on/TLSv1.3/HTTP/1.1", Some("https")));
        client.send("PUT /mirror HTTP/1.1\r\nHost: a\r\nContent-Length: 3000001\r\n\r\n").send(pattern(3_000_001));
        assert!(client.read().body == pattern(3_000_001));

        let mut session =
            Session::start(connect(proxy.addresses[0], "localhost", &authority.client_config("h2")).unwrap());
        assert_eq!(session.ask("GET /tls", &[], None).unwrap().echoed().second_word(), "/on/TLSv1.3/HTTP/2.0");
    }
}

#[test]
fn the_name_chooses_the_certificate_and_a_reload_replaces_it() {
    let (folder, authority) = site("");
    let proxy = folder.serve_exactly(&format!("{LISTEN} --cert b.pem --key b.key --upstream echo"));
    let is_served = |name| connect(proxy.addresses[0], name, &authority.client_config("http/1.1")).is_some();
    assert_eq!(["localhost", "x.b.example", "x.y.b.example", "c.example"].map(is_served), [true, true, false, false]);
    authority.issue(&folder, "b", "c.example");
    proxy.signal(Signal::HUP);
    proxy.await_log("reloaded", 1);
    assert_eq!(["x.b.example", "c.example"].map(is_served), [false, true]);
}

#[test]
fn a_session_resumes_on_any_worker_and_after_a_reload() {
    let (folder, authority) = site("");
    let (proxy, config) =
        (folder.serve_exactly(&format!("{LISTEN} --workers 4 --upstream echo")), authority.client_config("http/1.1"));
    let handshake = || {
        let mut client = connect(proxy.addresses[0], "localhost", &config).unwrap();
        client.get("/");
        client.0.get_ref().conn.handshake_kind().unwrap()
    };
    assert_eq!(handshake(), HandshakeKind::Full);
    proxy.signal(Signal::HUP);
    proxy.await_log("reloaded", 1);
    (0..16).for_each(|_| assert_eq!(handshake(), HandshakeKind::Resumed));
}

#[test]
fn a_wrong_key_is_a_clear_error_at_load() {
    let (folder, _) = site("");
    let error = |files| folder.run(&format!("serve --listen-tls 127.0.0.1:0 --upstream echo {files}"));
    assert_eq!(
        error("--cert a.pem --key b.key"),
        (1, "error: the key in b.key does not match the first certificate in a.pem\n".into())
    );
    assert!(error("--cert a.pem --key a.pem").1.contains("a.pem holds no PEM private key"));
    assert!(error("--cert a.key --key a.key").1.contains("a.key holds no PEM certificate"));
}

#[test]
fn an_upstreams_certificate_is_verified() {
    let (folder, _) = site("");
    let upstream = folder.serve_exactly(&format!("{LISTEN} --workers 1 --upstream echo"));
    let port = upstream.addresses[0].port();
    let status = |arguments: String| folder.serve(&arguments).client().get("/").status();
    assert_eq!(status(format!("--upstream https://localhost:{port} --upstream-ca ca.pem")), 200);
    assert_eq!(status(format!("--upstream https://localhost:{port}")), 502);
    assert_eq!(status(format!("--upstream https://127.0.0.1:{port} --upstream-ca ca.pem")), 502);

    let arguments = format!("serve --listen 127.0.0.1:0 --workers 1 --upstream https://localhost:{port}");
    let with_system_roots = crate::support::Proxy::start(folder.command("export SSL_CERT_FILE=ca.pem;", &arguments));
    assert_eq!(with_system_roots.client().get("/").status(), 200);
}

#[test]
fn each_scheme_has_its_own_fallback_and_https_sends_the_requests_host_as_sni() {
    let (folder, authority) = site("");
    let plain = Origin::start("plain");
    // Only the name `x.b.example` gets a certificate that is good for it.
    let secure = folder.serve_exactly(&format!("{LISTEN} --cert b.pem --key b.key --workers 1 --upstream echo"));
    let fallbacks = format!("--fallback {} --fallback https://{} --upstream-ca ca.pem", plain.url, secure.addresses[0]);
    let proxy = folder.serve(&format!("{LISTEN} {fallbacks}"));
    assert_eq!(proxy.client().get("/").header("X-Origin"), Some("plain"));
    let mut client = connect(proxy.addresses[1], "localhost", &authority.client_config("http/1.1")).unwrap();
    for host in ["x.b.example:8443", "localhost", "X.b.example"] {
        let response = client.ask("GET /", &[&format!("Host: {host}")]);
        assert_eq!(response.header("X-Origin"), None);
        assert_eq!(response.echoed().header("Host"), Some(host));
    }
    assert_eq!(client.ask("GET /", &["Host: other.example"]).status(), 502);
}

#[test]
fn a_stream_cut_inside_a_record_is_no_whole_body() {
    let (folder, _) = site("");
    let chain = vec![CertificateDer::from_pem_file(folder.path("a.pem")).unwrap()];
    let key = PrivateKeyDer::from_pem_file(folder.path("a.key")).unwrap();
    #[allow(deprecated, reason = "the only provider in the tree is the right one")]
    let config = Arc::new(ServerConfig::builder().with_no_client_auth().with_single_cert(chain, key).unwrap());
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let port = listener.local_addr().unwrap().port();
    let proxy = folder.serve(&format!("--upstream https://localhost:{port} --upstream-ca ca.pem"));
    // The last record has 26 bytes, of which five are its header.
    for (bytes_lost, expected) in [(0, Some("some more")), (1, None), (23, None)] {
        let mut client = proxy.client();
        client.send("GET / HTTP/1.1\r\nHost: a\r\n\r\n");
        let session = ServerConnection::new(Arc::clone(&config)).unwrap();
        let mut upstream = Client::over(StreamOwned::new(session, listener.accept().unwrap().0));
        upstream.read_head().unwrap();
        upstream.send("HTTP/1.1 200 OK\r\n\r\nsome ");
        let head = client.read_head().unwrap();
        let StreamOwned { mut conn, mut sock } = upstream.0.into_inner();
        let mut record = Vec::new();
        conn.writer().write_all(b"more").unwrap();
        conn.write_tls(&mut record).unwrap();
        sock.write_all(&record[..record.len() - bytes_lost]).unwrap();
        drop(sock);
        assert_eq!(client.read_body(head).map(|response| response.text()).as_deref(), expected);
    }
}
