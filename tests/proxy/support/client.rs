//! A blocking HTTP/1.1 peer, for both ends.

use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};

#[derive(Debug, Default)]
pub struct Message {
    pub head: String,
    pub body: Vec<u8>,
}

impl Message {
    /// A response's status, or a request's target.
    pub fn second_word(&self) -> &str {
        self.head.split(' ').nth(1).unwrap()
    }

    pub fn status(&self) -> u16 {
        self.second_word().parse().unwrap()
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.head
            .lines()
            .filter_map(|line| line.split_once(": "))
            .find(|(own, _)| own.eq_ignore_ascii_case(name))
            .map(|it| it.1)
    }

    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.body).into_owned()
    }

    /// The request that an echoing upstream got.
    pub fn echoed(&self) -> Self {
        assert_eq!(self.status(), 200, "{}", self.text());
        let text = self.text();
        let (head, body) = text.split_once("\r\n\r\n").unwrap();
        Self { head: head.into(), body: body.into() }
    }
}

pub struct SocketState {
    pub is_established: bool,
    /// Bytes that are unsent or unacknowledged.
    pub queued: usize,
}

pub struct Client<S = TcpStream>(pub BufReader<S>);

impl Client {
    pub fn connect(address: SocketAddr) -> Self {
        Self::with_patience(TcpStream::connect(address).unwrap())
    }

    /// With a small receive buffer. As on a slow link, what it has not read waits in the proxy's socket.
    pub fn narrow(address: SocketAddr) -> Self {
        let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None).unwrap();
        socket.set_recv_buffer_size(8 * 1024).unwrap();
        socket.set_tcp_mss(4 * 1024).unwrap();
        socket.connect(&address.into()).unwrap();
        Self::with_patience(socket.into())
    }

    /// The other end of this connection, as the kernel lists it.
    pub fn proxy_socket(&self) -> Option<SocketState> {
        let stream = self.0.get_ref();
        let local = format!(":{:04X}", stream.peer_addr().ok()?.port());
        let remote = format!(":{:04X}", stream.local_addr().ok()?.port());
        let table = std::fs::read_to_string("/proc/net/tcp").unwrap();
        let mut rows = table.lines().map(|line| line.split_whitespace().collect::<Vec<_>>());
        let row = rows.find(|row| row[1].ends_with(&local) && row[2].ends_with(&remote))?;
        let queued = usize::from_str_radix(row[4].split_once(':')?.0, 16).ok()?;
        Some(SocketState { is_established: matches!(row[3], "01" | "03"), queued })
    }

    /// Waits, reading nothing, until the proxy has closed or has ended its own direction.
    pub fn await_proxy_closing(&self) {
        super::eventually("the proxy closes", || self.proxy_socket().is_some_and(|socket| !socket.is_established));
    }

    fn with_patience(stream: TcpStream) -> Self {
        stream.set_read_timeout(Some(super::PATIENCE)).unwrap();
        stream.set_nodelay(true).unwrap();
        Self::over(stream)
    }
}

impl<S: Read + Write> Client<S> {
    pub fn over(stream: S) -> Self {
        Self(BufReader::new(stream))
    }

    pub fn send(&mut self, bytes: impl AsRef<[u8]>) -> &mut Self {
        self.0.get_mut().write_all(bytes.as_ref()).unwrap();
        self
    }

    pub fn get(&mut self, target: &str) -> Message {
        self.ask(&format!("GET {target}"), &[])
    }

    pub fn ask(&mut self, request: &str, headers: &[&str]) -> Message {
        let host = (!headers.iter().any(|line| line.starts_with("Host:"))).then_some("Host: localhost");
        let fields: String = host.iter().chain(headers).map(|line| format!("{line}\r\n")).collect();
        self.send(format!("{request} HTTP/1.1\r\n{fields}\r\n")).read()
    }

    pub fn read(&mut self) -> Message {
        let head = self.read_head().expect("the connection was closed");
        self.read_body(head).expect("the body was cut")
    }

    /// `None` if the connection ends first.
    pub fn read_head(&mut self) -> Option<Message> {
        let mut head = String::new();
        while !head.ends_with("\r\n\r\n") {
            self.0.read_line(&mut head).ok().filter(|&count| count > 0)?;
        }
        Some(Message { head, body: Vec::new() })
    }

    pub fn read_body(&mut self, mut message: Message) -> Option<Message> {
        if message.header("Transfer-Encoding").is_none() {
            message.body = self.take(message.header("Content-Length").map_or(0, |length| length.parse().unwrap()))?;
            return Some(message);
        }
        loop {
            let mut line = String::new();
            self.0.read_line(&mut line).ok()?;
            let length = usize::from_str_radix(line.trim(), 16).ok()?;
            message.body.extend(&self.take(length + 2)?[..length]);
            if length == 0 {
                return Some(message);
            }
        }
    }

    pub fn take(&mut self, length: usize) -> Option<Vec<u8>> {
        let mut bytes = vec![0; length];
        self.0.read_exact(&mut bytes).ok().map(|()| bytes)
    }

    pub fn is_closed(&mut self) -> bool {
        match self.0.fill_buf() {
            Ok(rest) => rest.is_empty(),
            Err(error) => error.kind() != std::io::ErrorKind::WouldBlock,
        }
    }
}
