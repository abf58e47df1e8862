//! An upstream whose behaviour the request's path chooses.

use std::io::{Read, Write};
use std::net::TcpListener;
use std::os::unix::net::UnixListener;
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use super::Client;

/// Bytes that show any loss, repeat or swap.
pub fn pattern(length: usize) -> Vec<u8> {
    let period: Vec<u8> = (0..251).collect();
    let mut bytes = period.repeat(length / period.len() + 1);
    bytes.truncate(length);
    bytes
}

#[derive(Default)]
pub struct State {
    pub name: &'static str,
    pub connections: AtomicUsize,
    pub closed: AtomicUsize,
    pub hang_ups: AtomicUsize,
    /// `/held` is answered only once this is set.
    pub is_released: AtomicBool,
    pub is_ill: AtomicBool,
}

pub struct Origin {
    pub url: String,
    pub state: Arc<State>,
}

impl Origin {
    pub fn start(name: &'static str) -> Self {
        Self::on("127.0.0.1:0", name).unwrap()
    }

    pub fn on(address: &str, name: &'static str) -> Option<Self> {
        let listener = TcpListener::bind(address).ok()?;
        let url = format!("http://{}", listener.local_addr().unwrap());
        Some(Self::accepting(url, name, move || listener.accept().unwrap().0))
    }

    pub fn on_unix_socket(path: &Path, name: &'static str) -> Self {
        let listener = UnixListener::bind(path).unwrap();
        Self::accepting(format!("unix:{}", path.display()), name, move || listener.accept().unwrap().0)
    }

    fn accepting<S: Read + Write + Send + 'static>(
        url: String,
        name: &'static str,
        accept: impl Fn() -> S + Send + 'static,
    ) -> Self {
        let state = Arc::new(State { name, ..State::default() });
        let shared = Arc::clone(&state);
        std::thread::spawn(move || {
            loop {
                let (stream, state) = (accept(), Arc::clone(&shared));
                state.connections.fetch_add(1, Relaxed);
                std::thread::spawn(move || {
                    serve(Client::over(stream), &state);
                    state.closed.fetch_add(1, Relaxed);
                });
            }
        });
        Self { url, state }
    }
}

fn serve(mut peer: Client<impl Read + Write>, state: &State) -> Option<()> {
    let mut user = String::from("nobody");
    loop {
        let head = peer.read_head()?;
        let request = peer.read_body(head)?;
        let whole = |status: u16, body: &[u8]| {
            let head = format!(
                "HTTP/1.1 {status} X\r\nX-Origin: {}\r\nContent-Type: text/html\r\nContent-Length: {}\r\n\r\n",
                state.name,
                body.len()
            );
            [head.as_bytes(), body].concat()
        };
        let response = match request.second_word().split('/').skip(1).collect::<Vec<_>>()[..] {
            ["bytes", length] => whole(200, &pattern(length.parse().unwrap())),
            ["chunks", length] => {
                let body = pattern(length.parse().unwrap());
                let chunks = body
                    .chunks(70_001)
                    .chain([&[][..]])
                    .map(|chunk| [format!("{:x}\r\n", chunk.len()).as_bytes(), chunk, b"\r\n"].concat());
                [b"HTTP/1.1 200 OK\r\nTransfer-Encoding: chunked\r\n\r\n".to_vec(), chunks.collect::<Vec<_>>().concat()]
                    .concat()
            }
            // As with NTLM, the user is the connection's.
            ["me"] => {
                if let Some((_, name)) = request.header("Authorization").and_then(|value| value.split_once(' ')) {
                    user = name.to_owned();
                }
                whole(200, user.as_bytes())
            }
            ["held"] => {
                super::eventually("the request is released", || state.is_released.load(Relaxed));
                whole(200, b"released")
            }
            ["keep-alive", seconds] => {
                format!("HTTP/1.1 200 OK\r\nKeep-Alive: timeout={seconds}\r\nContent-Length: 0\r\n\r\n").into_bytes()
            }
            ["mirror"] => whole(200, &request.body),
            ["health"] => whole(if state.is_ill.load(Relaxed) { 503 } else { 200 }, b""),
            ["silence"] => continue,
            ["cut"] => return peer.0.get_mut().write_all(&whole(200, &pattern(1000))[..500]).ok(),
            ["hang-up"] => {
                state.hang_ups.fetch_add(1, Relaxed);
                return None;
            }
            ["tunnel"] => {
                peer.send("HTTP/1.1 101 Switching Protocols\r\nConnection: upgrade\r\nUpgrade: websocket\r\n\r\n");
                let mut piece = vec![0; 100_000];
                loop {
                    let length = peer.0.read(&mut piece).ok().filter(|&length| length > 0)?;
                    peer.0.get_mut().write_all(&piece[..length]).ok()?;
                }
            }
            _ => whole(200, &[request.head.as_bytes(), &request.body].concat()),
        };
        peer.0.get_mut().write_all(&response).ok()?;
    }
}
