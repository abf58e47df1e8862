use std::cell::Cell;
use std::future::poll_fn;
use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::rc::Rc;
use std::time::Duration;

use super::buffers::Size;
use super::*;

pub fn on_each_driver<F: Future<Output = ()> + 'static>(test: fn() -> F) {
    for choice in [DriverChoice::Auto, DriverChoice::Epoll] {
        let worker = std::thread::spawn(move || {
            let doorbell = Doorbell::new().unwrap();
            Doorbell::start_clock(std::slice::from_ref(&doorbell)).unwrap();
            choice.settle(1).unwrap().0.run(&doorbell, test()).unwrap();
        });
        worker.join().unwrap();
    }
}

async fn connected() -> (Socket, TcpStream) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    let socket = Socket::connect(Address::Tcp(listener.local_addr().unwrap())).await.unwrap();
    (socket, listener.accept().unwrap().0)
}

#[test]
fn a_receive_that_timed_out_loses_nothing() {
    on_each_driver(|| async {
        let (mut socket, mut peer) = connected().await;
        assert!(timeout(Duration::ZERO, poll_fn(|context| socket.poll_fill(context, Size::Small))).await.is_none());
        peer.write_all(b"late").unwrap();
        next_ring().await;
        poll_fn(|context| socket.poll_fill(context, Size::Small)).await.unwrap();
        assert_eq!(socket.buffered(), b"late");
    });
}

/// Both arrive before the socket is asked, so on epoll one event announces them, and the receive is short.
#[test]
fn the_end_of_the_stream_is_seen_after_the_last_bytes() {
    on_each_driver(|| async {
        let (mut socket, mut peer) = connected().await;
        peer.write_all(b"last").unwrap();
        drop(peer);
        for expected in [&b"last"[..], b""] {
            poll_fn(|context| socket.poll_fill(context, Size::Small)).await.unwrap();
            assert_eq!(socket.buffered(), expected);
            socket.consume(expected.len());
        }
    });
}

#[test]
fn releasing_the_input_buffer_loses_nothing() {
    on_each_driver(|| async {
        let (mut socket, mut peer) = connected().await;
        for sent in [&b"one"[..], b"two"] {
            socket.release_input();
            peer.write_all(sent).unwrap();
            poll_fn(|context| socket.poll_fill(context, Size::Small)).await.unwrap();
            socket.release_input();
            assert_eq!(socket.buffered(), sent);
            socket.consume(sent.len());
        }
    });
}

#[test]
fn a_socket_dropped_while_receiving_is_closed() {
    on_each_driver(|| async {
        let (mut socket, mut peer) = connected().await;
        timeout(Duration::ZERO, poll_fn(|context| socket.poll_fill(context, Size::Small))).await;
        drop(socket);
        let reader = std::thread::spawn(move || peer.read(&mut [0]).unwrap());
        while !reader.is_finished() {
            next_ring().await;
        }
        assert_eq!(reader.join().unwrap(), 0);
    });
}

#[test]
fn a_panic_ends_its_task_and_not_the_worker() {
    on_each_driver(|| async {
        let survived = Rc::new(Cell::new(false));
        let flag = Rc::clone(&survived);
        spawn(async { panic!("on purpose") });
        spawn(async move { flag.set(true) });
        next_ring().await;
        assert!(survived.get());
    });
}

#[test]
fn names_are_resolved_off_the_worker() {
    on_each_driver(|| async {
        let addresses = Resolver::default().resolve("localhost").await.unwrap();
        assert!(!addresses.is_empty() && addresses.iter().all(|address| address.is_loopback()));
    });
}

#[test]
fn more_names_than_threads_wait_their_turn() {
    on_each_driver(|| async {
        let resolver = Rc::new(Resolver::default());
        let resolved = Rc::new(Cell::new(0));
        // The system's resolver reads these forms of an address by itself, with no name server.
        for last in 1..=40u8 {
            let resolver = Rc::clone(&resolver);
            let resolved = Rc::clone(&resolved);
            spawn(async move {
                let addresses = resolver.resolve(&format!("127.{last}")).await.unwrap();
                assert_eq!(addresses[..], [std::net::IpAddr::from([127, 0, 0, last])]);
                resolved.update(|count| count + 1);
            });
        }
        while Rc::strong_count(&resolver) > 1 {
            next_ring().await;
        }
        assert_eq!(resolved.get(), 40);
    });
}

#[test]
fn a_port_in_use_is_not_shared() {
    let first = bind("127.0.0.1:0".parse().unwrap(), 2, false).unwrap();
    assert_eq!(bind(first[1].local_addr().unwrap(), 1, false).unwrap_err().kind(), std::io::ErrorKind::AddrInUse);
}
