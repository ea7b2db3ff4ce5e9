//! The programs' events and log.

use std::os::fd::{AsRawFd, RawFd};

use aya::maps::{Map, MapData, RingBuf};
use rwgate_layout::Event;

use crate::{Error, error::During};

/// `flush` hands the programs' log records to the `log` crate, and so to `tracing`.
pub type Diagnostics = aya_log::EbpfLogger<&'static dyn log::Log>;

/// Yields the events that are waiting. Its descriptor is readable when there are some.
pub struct Events(RingBuf<MapData>);

impl Events {
    pub(crate) fn new(map: MapData) -> Result<Self, Error> {
        Map::RingBuf(map).try_into().map(Self).during("open `events`")
    }
}

impl Iterator for Events {
    type Item = Event;

    fn next(&mut self) -> Option<Event> {
        let record = self.0.next()?;
        let bytes = record.first_chunk::<{ size_of::<Event>() }>()?;
        // SAFETY: only our programs write to this buffer, and only events.
        Some(unsafe { bytes.as_ptr().cast::<Event>().read_unaligned() })
    }
}

impl AsRawFd for Events {
    fn as_raw_fd(&self) -> RawFd {
        self.0.as_raw_fd()
    }
}
