//! The guest's NICs. Each leads through a tap to a namespace of its own, with no route out.
//!
//! Link N is 198.18.N.0/24 and 2001:db8:N::/64. The gateway is host 1 on it, and the namespace host 2.

use std::{
    fs::File,
    io::ErrorKind,
    net::{IpAddr, SocketAddr, TcpStream},
    os::fd::AsRawFd,
    time::Duration,
};

use rwgate_lab::{Ip, Mac, Namespace, mac_text};

pub(crate) const TAP: &str = "eth0";

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Nic {
    /// virtio_net with two queues.
    Virtio,
    /// The same, but absent until it is plugged in.
    HotPlugged,
    /// It has no XDP.
    E1000,
}

pub(crate) struct Link {
    pub(crate) namespace: Namespace,
    pub(crate) nic: Nic,
    number: u8,
}

/// `lab/guest` names the NICs by their numbers.
pub(crate) struct Links {
    /// `acc0`.
    pub(crate) access: Link,
    /// `core0`.
    pub(crate) core: Link,
    /// `late0`.
    pub(crate) late: Link,
    /// `spare0`, which is not listed.
    pub(crate) spare: Link,
    /// `old0`, which is not listed.
    pub(crate) old: Link,
}

impl Links {
    pub(crate) fn new() -> Self {
        Self {
            access: Link::new(0, Nic::Virtio),
            core: Link::new(1, Nic::Virtio),
            late: Link::new(2, Nic::HotPlugged),
            spare: Link::new(3, Nic::Virtio),
            old: Link::new(4, Nic::E1000),
        }
    }

    pub(crate) fn all(&self) -> [&Link; 5] {
        [&self.access, &self.core, &self.late, &self.spare, &self.old]
    }
}

impl Link {
    fn new(number: u8, nic: Nic) -> Self {
        let link = Self { namespace: Namespace::new(), nic, number };
        // The tap is persistent, so that it outlives a QEMU that loses power.
        link.namespace.ip(&format!(
            "tuntap add mode tap name {TAP} multi_queue vnet_hdr
             link set {TAP} address {} mtu 9000 up",
            mac_text(link.mac(2))
        ));
        for (ip, length) in [(Ip::V4, 24), (Ip::V6, 64)] {
            let gateway = link.address(ip, 1);
            // With a static neighbour, packets are sent from the first instant of a boot.
            link.namespace.ip(&format!(
                "address add {}/{length} dev {TAP}
                 neighbour add {gateway} lladdr {} dev {TAP}
                 route add default via {gateway}",
                link.address(ip, 2),
                mac_text(link.mac(1)),
            ));
        }
        link
    }

    pub(crate) fn mac(&self, host: u8) -> Mac {
        [2, 0, 0, 0, self.number, host]
    }

    pub(crate) fn address(&self, ip: Ip, host: u8) -> IpAddr {
        match ip {
            Ip::V4 => [198, 18, self.number, host].into(),
            Ip::V6 => [0x2001, 0xdb8, self.number.into(), 0, 0, 0, 0, host.into()].into(),
        }
    }

    /// Whether the gateway itself answers on this link, as it does by refusing a connection.
    pub(crate) fn reaches_the_host(&self) -> bool {
        let discard = SocketAddr::new(self.address(Ip::V4, 1), 9);
        let outcome =
            self.namespace.run(|| TcpStream::connect_timeout(&discard, Duration::from_millis(500)));
        outcome.is_err_and(|error| error.kind() == ErrorKind::ConnectionRefused)
    }

    /// The name of QEMU's end.
    pub(crate) fn netdev(&self) -> String {
        format!("link{}", self.number)
    }

    /// For QEMU's `-device` and `device_add`.
    pub(crate) fn device(&self) -> String {
        let model = if self.nic == Nic::E1000 { "e1000" } else { "virtio-net-pci,mq=on,vectors=6" };
        format!("{model},netdev={},mac={},romfile=", self.netdev(), mac_text(self.mac(1)))
    }

    pub(crate) fn open_queues(&self) -> Vec<File> {
        let count = if self.nic == Nic::E1000 { 1 } else { 2 };
        self.namespace.run(|| (0..count).map(|_| open_queue()).collect())
    }
}

fn open_queue() -> File {
    let tun = File::options().read(true).write(true).open("/dev/net/tun").expect("root can");
    let flags = libc::IFF_TAP | libc::IFF_NO_PI | libc::IFF_VNET_HDR | libc::IFF_MULTI_QUEUE;
    // SAFETY: all zeros is a valid `ifreq`.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    request.ifr_ifru.ifru_flags = flags.try_into().expect("these flags fit");
    for (place, octet) in request.ifr_name.iter_mut().zip(TAP.bytes()) {
        *place = libc::c_char::from_ne_bytes([octet]);
    }
    // SAFETY: this call takes an `ifreq`, which outlives it.
    let result = unsafe { libc::ioctl(tun.as_raw_fd(), libc::TUNSETIFF, &raw mut request) };
    assert_eq!(result, 0, "cannot open the tap: {}", std::io::Error::last_os_error());
    tun
}
