//! Builds frames that no socket would send. Checksums come from `etherparse`, not from our code.

use std::net::{IpAddr, SocketAddr};

use etherparse::checksum::Sum16BitWords;

use crate::{ACCESS_PORT_MAC, CORE_MAC, CORE_PORT_MAC, Mac, SUBSCRIBER_MAC};

pub const TCP: u8 = 6;
pub const UDP: u8 = 17;

/// An IP packet.
#[derive(Clone, Debug)]
pub struct Packet {
    pub source: IpAddr,
    pub destination: IpAddr,
    /// The header that follows the IP header.
    pub protocol: u8,
    pub tos: u8,
    pub ttl: u8,
    pub id: u16,
    /// IPv4's flags and offset.
    pub fragment: u16,
    pub options: Vec<u8>,
    pub payload: Vec<u8>,
}

pub fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

pub fn checksum(bytes: &[u8]) -> [u8; 2] {
    Sum16BitWords::new().add_slice(bytes).ones_complement().to_ne_bytes()
}

fn length(octets: usize) -> [u8; 2] {
    u16::try_from(octets).expect("it fits a packet").to_be_bytes()
}

impl Packet {
    pub fn raw(source: IpAddr, destination: IpAddr, protocol: u8, payload: Vec<u8>) -> Self {
        Self {
            source,
            destination,
            protocol,
            tos: 0,
            ttl: 64,
            id: 0,
            fragment: 0,
            options: Vec::new(),
            payload,
        }
    }

    pub fn udp(from: SocketAddr, to: SocketAddr, data: &[u8]) -> Self {
        let header =
            [from.port().to_be_bytes(), to.port().to_be_bytes(), length(8 + data.len()), [0; 2]]
                .concat();
        let mut packet =
            Self::raw(from.ip(), to.ip(), UDP, [&header, data].concat()).with_checksum_at(6);
        if packet.payload[6..8] == [0, 0] {
            packet.payload[6..8].fill(0xff);
        }
        packet
    }

    pub fn tcp(from: SocketAddr, to: SocketAddr, flags: u8, data: &[u8]) -> Self {
        let ports = [from.port().to_be_bytes(), to.port().to_be_bytes()].concat();
        let rest = [0, 0, 0, 1, 0, 0, 0, 0, 0x50, flags, 0xff, 0xff, 0, 0, 0, 0];
        Self::raw(from.ip(), to.ip(), TCP, [&ports, &rest[..], data].concat()).with_checksum_at(16)
    }

    /// ICMP or ICMPv6, by the addresses.
    pub fn icmp(
        source: IpAddr,
        destination: IpAddr,
        [kind, code]: [u8; 2],
        rest: u32,
        body: &[u8],
    ) -> Self {
        let payload = [&[kind, code, 0, 0][..], &rest.to_be_bytes(), body].concat();
        Self::raw(source, destination, if source.is_ipv4() { 1 } else { 58 }, payload)
            .with_checksum_at(2)
    }

    /// Fills in the transport checksum, over a pseudo-header but for ICMP and IGMP.
    pub fn with_checksum_at(mut self, offset: usize) -> Self {
        let mut covered = Vec::new();
        if self.protocol > 2 {
            covered =
                [octets(self.source), octets(self.destination), vec![0, self.protocol]].concat();
            covered.extend(length(self.payload.len()));
        }
        covered.extend(&self.payload);
        self.payload[offset..offset + 2].copy_from_slice(&checksum(&covered));
        self
    }

    /// Puts an IPv6 extension header in front. `body` is all but its first octet.
    pub fn behind(mut self, header: u8, body: &[u8]) -> Self {
        self.payload = [&[self.protocol], body, &self.payload].concat();
        self.protocol = header;
        self
    }

    /// Cuts the packet in two, `at` octets into its payload.
    pub fn fragments(&self, at: usize) -> [Self; 2] {
        let id = rand::random();
        let part = |payload: &[u8], offset: usize, more: u16| {
            let offset = u16::try_from(offset).expect("it fits a packet");
            let piece = Self { payload: payload.into(), id, ..self.clone() };
            if self.source.is_ipv4() {
                return Self { fragment: (more << 13) | (offset / 8), ..piece };
            }
            piece.behind(
                44,
                &[&[0][..], &(offset | more).to_be_bytes(), &u32::from(id).to_be_bytes()].concat(),
            )
        };
        [part(&self.payload[..at], 0, 1), part(&self.payload[at..], at, 0)]
    }

    pub fn bytes(&self) -> Vec<u8> {
        let addresses = [octets(self.source), octets(self.destination)].concat();
        if self.source.is_ipv6() {
            let first = (6 << 28 | u32::from(self.tos) << 20).to_be_bytes();
            return [
                &first[..],
                &length(self.payload.len()),
                &[self.protocol, self.ttl],
                &addresses,
                &self.payload,
            ]
            .concat();
        }
        let size = 20 + self.options.len();
        let mut header = [
            [0x40 | length(size / 4)[1], self.tos],
            length(size + self.payload.len()),
            self.id.to_be_bytes(),
            self.fragment.to_be_bytes(),
            [self.ttl, self.protocol],
            [0, 0],
        ]
        .concat();
        header.extend(addresses.iter().chain(&self.options));
        let sum = checksum(&header);
        header[10..12].copy_from_slice(&sum);
        [header, self.payload.clone()].concat()
    }

    /// `tags` are VLAN ids, the outermost first.
    pub fn frame(&self, to: Mac, from: Mac, tags: &[u16]) -> Vec<u8> {
        let mut frame = [to, from].concat();
        for (depth, tag) in tags.iter().enumerate() {
            frame.extend(if depth + 1 < tags.len() { [0x88, 0xa8] } else { [0x81, 0] });
            frame.extend(tag.to_be_bytes());
        }
        frame.extend(if self.source.is_ipv4() { [8, 0] } else { [0x86, 0xdd] });
        frame.extend(self.bytes());
        frame
    }

    /// As the subscriber sends it to the gateway.
    pub fn uplink(&self) -> Vec<u8> {
        self.frame(ACCESS_PORT_MAC, SUBSCRIBER_MAC, &[])
    }

    pub fn downlink(&self) -> Vec<u8> {
        self.frame(CORE_PORT_MAC, CORE_MAC, &[])
    }
}
