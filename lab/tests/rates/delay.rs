//! A host behind the core, at the far end of a link that holds every packet back.
//!
//! ```text
//! core [far0] --- relay --- [far0] host
//! ```

use std::{
    collections::VecDeque,
    fs::{File, OpenOptions},
    io::{Read, Write},
    net::IpAddr,
    os::{fd::AsRawFd, unix::fs::OpenOptionsExt},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use rwgate_lab::{Lab, Namespace};

pub(crate) struct DistantHost {
    pub(crate) namespace: Namespace,
    stop: Arc<AtomicBool>,
    relays: Vec<JoinHandle<()>>,
}

impl DistantHost {
    pub(crate) const ADDRESS: IpAddr = IpAddr::V4(std::net::Ipv4Addr::new(198, 19, 1, 2));

    pub(crate) fn new(lab: &Lab, round_trip: Duration) -> Self {
        let namespace = Namespace::new();
        let near = Arc::new(tun(&lab.core, "198.19.1.1"));
        let far = Arc::new(tun(&namespace, "198.19.1.2"));
        namespace.ip("route add default dev far0");
        lab.core.sysctl("ipv4/ip_forward", "1");
        lab.gateway.ip("route add 198.19.1.0/24 via 198.19.0.2");
        let stop = Arc::new(AtomicBool::new(false));
        let relays = [(near.clone(), far.clone()), (far, near)].map(|(from, to)| {
            let stop = stop.clone();
            thread::spawn(move || relay(&from, &to, round_trip / 2, &stop))
        });
        Self { namespace, stop, relays: relays.into() }
    }
}

impl Drop for DistantHost {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        for relay in self.relays.drain(..) {
            relay.join().unwrap();
        }
    }
}

/// Each packet comes with a virtio header, so that merged frames cross the relay whole.
fn tun(namespace: &Namespace, address: &str) -> File {
    let open = || {
        OpenOptions::new()
            .read(true)
            .write(true)
            .custom_flags(libc::O_NONBLOCK)
            .open("/dev/net/tun")
    };
    let file = namespace.run(open).expect("CANNOT RUN: this test needs /dev/net/tun");
    // SAFETY: all zeros is a valid request.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    for (to, from) in request.ifr_name.iter_mut().zip(b"far0") {
        *to = (*from).try_into().unwrap();
    }
    let flags = libc::IFF_TUN | libc::IFF_NO_PI | libc::IFF_VNET_HDR;
    request.ifr_ifru.ifru_flags = flags.try_into().unwrap();
    // SAFETY: the request outlives the call.
    assert_eq!(unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETIFF, &raw mut request) }, 0);
    let offloads = libc::c_ulong::from(libc::TUN_F_CSUM | libc::TUN_F_TSO4);
    // SAFETY: the argument is a number.
    assert_eq!(unsafe { libc::ioctl(file.as_raw_fd(), libc::TUNSETOFFLOAD, offloads) }, 0);
    // The queue is long, so that a relay that waits for a CPU loses nothing.
    namespace.ip(&format!("address add {address}/24 dev far0\nlink set far0 txqueuelen 20000 up"));
    file
}

fn relay(mut from: &File, mut to: &File, delay: Duration, stop: &AtomicBool) {
    let mut held: VecDeque<(Instant, Vec<u8>)> = VecDeque::new();
    let mut buffer = vec![0; 70_000];
    while !stop.load(Ordering::Relaxed) {
        while let Ok(length) = from.read(&mut buffer) {
            held.push_back((Instant::now() + delay, buffer[..length].to_vec()));
        }
        let now = Instant::now();
        while let Some((_, packet)) = held.pop_front_if(|(due, _)| *due <= now) {
            assert_eq!(to.write(&packet).unwrap(), packet.len());
        }
        let wait = held.front().map_or(delay, |(due, _)| *due - now);
        let wait = libc::timespec { tv_sec: 0, tv_nsec: wait.subsec_nanos().into() };
        let mut readable = libc::pollfd { fd: from.as_raw_fd(), events: libc::POLLIN, revents: 0 };
        // SAFETY: both structures outlive the call.
        unsafe { libc::ppoll(&raw mut readable, 1, &raw const wait, std::ptr::null()) };
    }
}
