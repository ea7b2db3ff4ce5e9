//! Tells the programs what the stack would do that their route look-up does not show.

use std::{mem::offset_of, time::Duration};

use rwgate_layout::{Routing, Runtime};

use crate::{Dataplane, Error, clock, kernel::maps::Maps};

/// The key stays for as long as the map does, so that old and new programs understand each other.
pub(crate) fn choose_note_key(maps: &Maps) -> Result<(), Error> {
    let runtime = maps.runtime()?;
    let key = runtime.u32_at(0, offset_of!(Runtime, note_key));
    let chosen = u32::from(rand::random::<u16>() | 0x8000);
    // An error means that there is a key already.
    _ = key.compare_exchange(
        0,
        chosen,
        std::sync::atomic::Ordering::SeqCst,
        std::sync::atomic::Ordering::SeqCst,
    );
    Ok(())
}

impl Dataplane {
    /// Vouches for what the programs were told of the routing, for this long.
    pub fn trust_routing_for(&self, time: Duration) {
        let until = clock::monotonic_ns() + clock::nanoseconds(time);
        let word = self.tables.maps.routing.u64_at(0, offset_of!(Routing, trusted_until_ns));
        word.store(until, std::sync::atomic::Ordering::Release);
    }
}
