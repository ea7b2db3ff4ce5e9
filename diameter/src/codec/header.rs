use std::ops::BitOr;

/// The command flags (RFC 6733, 3).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Flags(pub u8);

impl Flags {
    pub const NONE: Self = Self(0);
    pub const REQUEST: Self = Self(0x80);
    pub const PROXIABLE: Self = Self(0x40);
    pub const ERROR: Self = Self(0x20);
    pub const RETRANSMITTED: Self = Self(0x10);

    pub const fn contains(self, other: Self) -> bool {
        self.0 & other.0 == other.0
    }
}

impl BitOr for Flags {
    type Output = Self;

    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

/// A message header, less the version and the length.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Header {
    pub flags: Flags,
    pub command: u32,
    pub application: u32,
    pub hop_by_hop: u32,
    pub end_to_end: u32,
}

impl Header {
    /// The size on the wire.
    pub const SIZE: usize = 20;
    pub(super) const VERSION: u8 = 1;

    pub const fn is_request(&self) -> bool {
        self.flags.contains(Flags::REQUEST)
    }

    pub(super) fn decode(bytes: &[u8; Self::SIZE]) -> Self {
        let (words, _) = bytes.as_chunks();
        let word = |index: usize| u32::from_be_bytes(words[index]);
        Self {
            flags: Flags(bytes[4]),
            command: word(1) & 0x00ff_ffff,
            application: word(2),
            hop_by_hop: word(3),
            end_to_end: word(4),
        }
    }

    /// Writes everything but the version and the length over the start of `frame`.
    pub(super) fn write_over(&self, frame: &mut [u8]) {
        frame[4..8].copy_from_slice(&self.command.to_be_bytes());
        frame[4] = self.flags.0;
        frame[8..12].copy_from_slice(&self.application.to_be_bytes());
        frame[12..16].copy_from_slice(&self.hop_by_hop.to_be_bytes());
        frame[16..20].copy_from_slice(&self.end_to_end.to_be_bytes());
    }
}
