//! A load generator and its origin on one ring, cheap enough to keep a one-core proxy busy from one other core.
//! wrk and an origin together cost more than the proxy does, which then sleeps between requests.
//!
//!     saturate PORT
//!
//! On that port of the loopback address it answers each request with 128 bytes, and names the target in `X-Target`.
//! A connection that sends the line `DRIVE PORT CONNECTIONS MILLISECONDS FILE` starts a burst at another loopback port,
//! and is answered with `RESPONSES SECONDS P50 P99 ERRORS`. In the file, a NUL ends each request.
//!
//! A head must arrive in one piece, a request has no body, and a response must state its length.

#![allow(unsafe_code)]

use std::collections::HashMap;
use std::io::{self, Write};
use std::net::{Ipv4Addr, Shutdown, TcpListener, TcpStream};
use std::os::fd::{AsRawFd, FromRawFd, RawFd};
use std::sync::atomic::{AtomicU16, Ordering};
use std::time::{Duration, Instant};

use io_uring::types::{BufRingEntry, Fd};
use io_uring::{IoUring, cqueue, opcode, squeue};
use memchr::memmem;

const BUFFERS: usize = 1024;
const BUFFER_SIZE: usize = 4096;
const LONGEST_BURST: Duration = Duration::from_secs(60);
/// The `user_data` of operations other than receives, for which it is the descriptor.
const ACCEPT: u64 = u64::MAX;
const SEND: u64 = u64::MAX - 1;
const HEAD: &[u8] = b"HTTP/1.1 200 OK\r\nDate: Sun, 20 Dec 2026 06:00:00 GMT\r\nContent-Type: text/html\r\n\
    Content-Length: 128\r\nX-Target: ";

#[repr(align(4096))]
struct BufferRing([BufRingEntry; BUFFERS]);

/// A ring with a pool of buffers from which the kernel takes one for each receive.
struct Ring {
    ring: IoUring,
    offered: &'static mut BufferRing,
    memory: *mut u8,
    tail: u16,
}

impl Ring {
    fn new() -> io::Result<Self> {
        let ring = IoUring::builder().setup_single_issuer().setup_defer_taskrun().setup_cqsize(8192).build(4096)?;
        // SAFETY: an entry is a few integers, which may all be zero.
        let offered: &mut BufferRing = Box::leak(Box::new(unsafe { std::mem::zeroed() }));
        // SAFETY: the entries are aligned to a page, and are never freed.
        unsafe { ring.submitter().register_buf_ring(offered.0.as_ptr() as u64, BUFFERS as u16, 0)? };
        let mut ring = Self { ring, offered, memory: vec![0; BUFFERS * BUFFER_SIZE].leak().as_mut_ptr(), tail: 0 };
        (0..BUFFERS as u16).for_each(|buffer| ring.offer(buffer));
        Ok(ring)
    }

    fn offer(&mut self, buffer: u16) {
        let entry = &mut self.offered.0[usize::from(self.tail) % BUFFERS];
        entry.set_addr(self.memory as u64 + (usize::from(buffer) * BUFFER_SIZE) as u64);
        entry.set_len(BUFFER_SIZE as u32);
        entry.set_bid(buffer);
        self.tail = self.tail.wrapping_add(1);
        // SAFETY: the tail is an aligned field of the first entry, and the kernel only reads it.
        let tail = unsafe { AtomicU16::from_ptr(BufRingEntry::tail(self.offered.0.as_ptr()).cast_mut()) };
        tail.store(self.tail, Ordering::Release);
    }

    fn push(&mut self, entry: squeue::Entry) {
        // SAFETY: only sends refer to memory of ours, and `send` says how long that must last.
        unsafe { self.ring.submission().push(&entry) }.expect("there are fewer connections than entries");
    }

    fn receive(&mut self, stream: &TcpStream) {
        self.push(opcode::RecvMulti::new(Fd(stream.as_raw_fd()), 0).build().user_data(stream.as_raw_fd() as u64));
    }

    /// `bytes` must stay as they are until the peer has answered or gone.
    fn send(&mut self, stream: &TcpStream, bytes: &[u8]) {
        let send = opcode::Send::new(Fd(stream.as_raw_fd()), bytes.as_ptr(), bytes.len() as u32);
        self.push(send.flags(libc::MSG_NOSIGNAL).build().flags(squeue::Flags::SKIP_SUCCESS).user_data(SEND));
    }
}

enum Role {
    Origin { response: Vec<u8> },
    Client { sent_at: Instant, unread: usize },
}

struct Burst {
    report_to: TcpStream,
    requests: Vec<Vec<u8>>,
    began: Instant,
    length: Duration,
    open: usize,
    latencies: Vec<Duration>,
    errors: usize,
}

struct Generator {
    ring: Ring,
    connections: HashMap<RawFd, (TcpStream, Role), foldhash::fast::RandomState>,
    burst: Option<Burst>,
}

fn main() -> io::Result<()> {
    let port = std::env::args().nth(1).and_then(|port| port.parse::<u16>().ok());
    let listener = TcpListener::bind((Ipv4Addr::LOCALHOST, port.ok_or(io::Error::other("usage: saturate PORT"))?))?;
    rustix::net::listen(&listener, 4096)?;
    let mut generator = Generator { ring: Ring::new()?, connections: HashMap::default(), burst: None };
    generator.ring.push(opcode::AcceptMulti::new(Fd(listener.as_raw_fd())).build().user_data(ACCEPT));
    let mut completed = Vec::new();
    loop {
        generator.ring.ring.submit_and_wait(1)?;
        completed.extend(generator.ring.ring.completion());
        let now = Instant::now();
        completed.drain(..).try_for_each(|completion| generator.handle(&completion, now))?;
    }
}

impl Generator {
    fn handle(&mut self, completion: &cqueue::Entry, now: Instant) -> io::Result<()> {
        let result = completion.result();
        match (completion.user_data(), cqueue::buffer_select(completion.flags())) {
            // The receive on the same connection fails too.
            (SEND, _) => {}
            (ACCEPT, _) if result < 0 => return Err(io::Error::from_raw_os_error(-result)),
            (ACCEPT, _) => {
                // SAFETY: the kernel has just made this descriptor, and nothing else owns it.
                let stream = unsafe { TcpStream::from_raw_fd(result) };
                self.add(stream, Role::Origin { response: Vec::new() })?;
            }
            (descriptor, Some(buffer)) if result > 0 => {
                // SAFETY: the kernel has filled so much of this buffer, and leaves it alone until it is offered again.
                let data = unsafe {
                    std::slice::from_raw_parts(self.ring.memory.add(usize::from(buffer) * BUFFER_SIZE), result as usize)
                };
                self.received(descriptor as RawFd, data, now)?;
                self.ring.offer(buffer);
                if !cqueue::more(completion.flags()) {
                    self.ring.receive(&self.connections[&(descriptor as RawFd)].0);
                }
            }
            (descriptor, _) => self.ended(descriptor as RawFd, now)?,
        }
        Ok(())
    }

    fn add(&mut self, stream: TcpStream, role: Role) -> io::Result<()> {
        stream.set_nodelay(true)?;
        self.ring.receive(&stream);
        self.connections.insert(stream.as_raw_fd(), (stream, role));
        Ok(())
    }

    fn received(&mut self, descriptor: RawFd, data: &[u8], now: Instant) -> io::Result<()> {
        let (stream, role) = self.connections.get_mut(&descriptor).expect("only open connections receive");
        match (role, &mut self.burst) {
            (Role::Origin { .. }, None) if data.starts_with(b"DRIVE ") => {
                let report_to = stream.try_clone()?;
                self.start(&String::from_utf8_lossy(data), report_to).map_err(io::Error::other)?;
            }
            (Role::Origin { response }, _) => {
                let target = data.split(|&byte| byte == b' ').nth(1).unwrap_or_default();
                response.clear();
                [HEAD, target, b"\r\n\r\n", &[b'x'; 128]].iter().for_each(|part| response.extend_from_slice(part));
                self.ring.send(stream, response);
            }
            (Role::Client { sent_at, unread }, Some(burst)) => {
                if *unread == 0 {
                    let length = length_of_good_response(data);
                    burst.errors += usize::from(length.is_none());
                    *unread = length.unwrap_or(0);
                }
                *unread = unread.saturating_sub(data.len());
                if *unread > 0 {
                    return Ok(());
                }
                burst.latencies.push(now.saturating_duration_since(*sent_at));
                *sent_at = now;
                if now < burst.began + burst.length {
                    self.ring.send(stream, &burst.requests[burst.latencies.len() % burst.requests.len()]);
                } else {
                    _ = stream.shutdown(Shutdown::Both);
                }
            }
            (Role::Client { .. }, None) => unreachable!("a burst ends with its last client"),
        }
        Ok(())
    }

    fn start(&mut self, order: &str, report_to: TcpStream) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
        let ["DRIVE", port, connections, milliseconds, file] = Vec::from_iter(order.trim_end().splitn(5, ' '))[..]
        else {
            return Err("an order is DRIVE PORT CONNECTIONS MILLISECONDS FILE".into());
        };
        let requests: Vec<Vec<u8>> = std::fs::read(file)?.split(|&byte| byte == 0).map(Vec::from).collect();
        let open = connections.parse()?;
        for request in requests.iter().cycle().take(open) {
            let stream = TcpStream::connect((Ipv4Addr::LOCALHOST, port.parse()?))?;
            self.ring.send(&stream, request);
            self.add(stream, Role::Client { sent_at: Instant::now(), unread: 0 })?;
        }
        let length = Duration::from_millis(milliseconds.parse()?).min(LONGEST_BURST);
        let began = Instant::now();
        self.burst = Some(Burst { report_to, requests, began, length, open, latencies: Vec::new(), errors: 0 });
        Ok(())
    }

    fn ended(&mut self, descriptor: RawFd, now: Instant) -> io::Result<()> {
        let (Some((_, Role::Client { .. })), Some(burst)) = (self.connections.remove(&descriptor), &mut self.burst)
        else {
            return Ok(());
        };
        burst.errors += usize::from(now < burst.began + burst.length);
        burst.open -= 1;
        let Some(mut burst) = self.burst.take_if(|burst| burst.open == 0) else { return Ok(()) };
        burst.latencies.sort_unstable();
        let count = burst.latencies.len();
        let [p50, p99] =
            [50, 99].map(|share| burst.latencies.get(count * share / 100).map_or(0.0, Duration::as_secs_f64));
        let seconds = (now - burst.began).as_secs_f64();
        burst.report_to.write_all(format!("{count} {seconds} {p50} {p99} {}\n", burst.errors).as_bytes())
    }
}

/// The length of head and body together, if the status is 2xx or 3xx.
fn length_of_good_response(data: &[u8]) -> Option<usize> {
    if !matches!(data.strip_prefix(b"HTTP/1.1 ")?, [b'2' | b'3', ..]) {
        return None;
    }
    // Some servers write header names in lower case.
    let value = &data[memmem::find(data, b"ength: ")? + 7..];
    let body: usize = std::str::from_utf8(&value[..memchr::memchr(b'\r', value)?]).ok()?.parse().ok()?;
    Some(memmem::find(data, b"\r\n\r\n")? + 4 + body)
}
