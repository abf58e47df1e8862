//! The load test's own servers. Each is one monoio thread.
//!
//!     fixtures origin LISTEN             answers 128 bytes, or 1 MiB below /large, and names the target in `X-Target`
//!     fixtures relay LISTEN UPSTREAM     the floor for a proxy: one receive and one send each way, parsing nothing
//!     fixtures responder LISTEN          the floor for a redirect: one receive, and a fixed answer

#![expect(clippy::disallowed_methods, reason = "these servers show what bare monoio costs")]

use std::io;
use std::net::SocketAddr;

use monoio::io::{AsyncReadRent, AsyncWriteRentExt};
use monoio::net::{TcpListener, TcpStream};

const REDIRECT: &[u8] = b"HTTP/1.1 301 Moved Permanently\r\nLocation: http://www.example.com/new/0\r\n\
    Date: Sun, 20 Dec 2026 06:00:00 GMT\r\nContent-Length: 0\r\n\r\n";
static LARGE: [u8; 1 << 20] = [b'x'; 1 << 20];

fn main() -> io::Result<()> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let address = |place: usize| arguments.get(place).and_then(|text| text.parse::<SocketAddr>().ok());
    let (role, upstream) = (arguments.first().cloned().unwrap_or_default(), address(2));
    let listen =
        address(1).ok_or_else(|| io::Error::other("usage: fixtures origin|relay|responder LISTEN [UPSTREAM]"))?;
    let mut ring = io_uring::IoUring::builder();
    ring.setup_single_issuer().setup_coop_taskrun().setup_defer_taskrun();
    monoio::RuntimeBuilder::<monoio::FusionDriver>::new().uring_builder(ring).build()?.block_on(async {
        let listener = TcpListener::bind(listen)?;
        loop {
            let (client, _) = listener.accept().await?;
            client.set_nodelay(true)?;
            match (role.as_str(), upstream) {
                ("origin", _) => monoio::spawn(origin(client)),
                ("responder", _) => monoio::spawn(responder(client)),
                ("relay", Some(upstream)) => monoio::spawn(relay(client, upstream)),
                _ => return Err(io::Error::other("unknown role")),
            };
        }
    })
}

/// The end of the stream is an error, which ends the connection's task.
async fn receive(stream: &mut TcpStream, buffer: Vec<u8>) -> io::Result<Vec<u8>> {
    let (count, buffer) = stream.read(buffer).await;
    if count? == 0 { Err(io::ErrorKind::UnexpectedEof.into()) } else { Ok(buffer) }
}

async fn send<B: monoio::buf::IoBuf>(stream: &mut TcpStream, buffer: B) -> io::Result<B> {
    let (count, buffer) = stream.write_all(buffer).await;
    count.map(|_| buffer)
}

async fn relay(mut client: TcpStream, upstream: SocketAddr) -> io::Result<()> {
    let (mut upstream, mut buffer) = (TcpStream::connect_addr(upstream).await?, Vec::with_capacity(4096));
    upstream.set_nodelay(true)?;
    loop {
        buffer = send(&mut upstream, receive(&mut client, buffer).await?).await?;
        buffer = send(&mut client, receive(&mut upstream, buffer).await?).await?;
    }
}

async fn responder(mut client: TcpStream) -> io::Result<()> {
    let mut buffer = Vec::with_capacity(4096);
    loop {
        buffer = receive(&mut client, buffer).await?;
        send(&mut client, REDIRECT).await?;
    }
}

/// Proxies write a head in one piece and do not pipeline, which is all that this copes with.
async fn origin(mut client: TcpStream) -> io::Result<()> {
    let (mut input, mut output) = (Vec::with_capacity(256 * 1024), Vec::new());
    loop {
        input = receive(&mut client, input).await?;
        let (mut unread, is_large) = answer(&input, &mut output).ok_or(io::ErrorKind::InvalidData)?;
        while unread > 0 {
            input = receive(&mut client, input).await?;
            unread = unread.saturating_sub(input.len());
        }
        output = send(&mut client, output).await?;
        if is_large {
            send(&mut client, &LARGE[..]).await?;
        }
    }
}

/// Returns how much of the request's body is still to come, and whether `LARGE` must follow.
fn answer(input: &[u8], output: &mut Vec<u8>) -> Option<(usize, bool)> {
    let mut fields = [httparse::EMPTY_HEADER; 32];
    let mut request = httparse::Request::new(&mut fields);
    let httparse::Status::Complete(head) = request.parse(input).ok()? else { return None };
    let declared = request.headers.iter().find(|field| field.name.eq_ignore_ascii_case("content-length"));
    let length = declared.map_or(Some(0), |field| std::str::from_utf8(field.value).ok()?.parse().ok())?;
    let is_large = request.path?.starts_with("/large");
    output.clear();
    output.extend(b"HTTP/1.1 200 OK\r\nDate: Sun, 20 Dec 2026 06:00:00 GMT\r\nContent-Type: text/html\r\nX-Target: ");
    output.extend(request.path?.as_bytes());
    output.extend(
        if is_large { "\r\nContent-Length: 1048576\r\n\r\n" } else { "\r\nContent-Length: 128\r\n\r\n" }.as_bytes(),
    );
    output.extend(&LARGE[..if is_large { 0 } else { 128 }]);
    Some(((head + length).saturating_sub(input.len()), is_large))
}
