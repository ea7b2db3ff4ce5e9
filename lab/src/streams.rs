//! TCP connections of the real stack.

use std::{
    io::{Read, Write},
    net::{Shutdown, SocketAddr, TcpListener, TcpStream},
    thread,
};

use socket2::{Domain, Socket, Type};

use crate::{Namespace, PATIENCE};

pub fn listen(namespace: &Namespace, address: SocketAddr) -> TcpListener {
    namespace.run(|| TcpListener::bind(address)).unwrap()
}

/// Sends the first SYN, and does not wait for the answer.
pub fn knock(namespace: &Namespace, from: SocketAddr, to: SocketAddr) -> Socket {
    let socket = bound(namespace, from);
    socket.set_nonblocking(true).unwrap();
    assert_eq!(socket.connect(&to.into()).unwrap_err().raw_os_error(), Some(libc::EINPROGRESS));
    socket
}

fn bound(namespace: &Namespace, from: SocketAddr) -> Socket {
    let socket =
        namespace.run(|| Socket::new(Domain::for_address(from), Type::STREAM, None)).unwrap();
    socket.bind(&from.into()).unwrap();
    socket
}

/// Returns the client's end and the server's.
#[track_caller]
pub fn connect(
    namespace: &Namespace,
    from: SocketAddr,
    to: SocketAddr,
    listener: &TcpListener,
) -> [TcpStream; 2] {
    let socket = bound(namespace, from);
    socket.connect_timeout(&to.into(), PATIENCE).unwrap();
    let ends = [socket.into(), listener.accept().unwrap().0];
    for end in &ends {
        TcpStream::set_read_timeout(end, Some(PATIENCE)).unwrap();
        end.set_write_timeout(Some(PATIENCE)).unwrap();
    }
    ends
}

/// Sends `data`, and checks that exactly that arrives.
#[track_caller]
pub fn pour(mut from: &TcpStream, mut to: &TcpStream, data: &[u8]) {
    let mut arrived = vec![0; data.len()];
    thread::scope(|scope| {
        scope.spawn(move || from.write_all(data).unwrap());
        to.read_exact(&mut arrived).unwrap();
    });
    assert!(arrived == data, "the stream was changed on its way");
}

pub fn close(ends: &[TcpStream; 2]) {
    for end in ends {
        end.shutdown(Shutdown::Write).unwrap();
    }
    for mut end in ends {
        assert_eq!(end.read(&mut [0]).unwrap(), 0);
    }
}

pub fn noise(length: usize) -> Vec<u8> {
    let block = rand::random::<[u8; 251]>();
    let mut noise = block.repeat(length / block.len() + 1);
    noise.truncate(length);
    noise
}

/// A counter of `/proc/net/snmp`, such as `Tcp` and `InCsumErrors`.
pub fn snmp(namespace: &Namespace, group: &str, name: &str) -> u64 {
    let text = namespace.read("snmp");
    let mut lines = text
        .lines()
        .filter(|line| line.starts_with(&format!("{group}:")))
        .map(str::split_whitespace);
    let mut counters = lines.next().unwrap().zip(lines.next().unwrap());
    counters.find(|&(counter, _)| counter == name).unwrap().1.parse().unwrap()
}

/// Has the gateway finish checksums in software, so that the receivers really verify them, and
/// merge what it receives.
pub fn verify_checksums_and_merge(lab: &crate::Lab) {
    for link in ["acc0", "core0"] {
        lab.gateway.exec(&format!("ethtool -K {link} tx off gro on"));
    }
    for host in [&lab.subscriber, &lab.core] {
        host.exec("ethtool -K eth0 rx off");
    }
}
