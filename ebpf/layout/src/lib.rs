//! The map layouts that the eBPF programs and the agent share, and the arithmetic that both must
//! agree on or that is easier to test on the host.
//!
//! Index 0 of every slot array is never used, so that 0 can mean "none".

#![cfg_attr(not(test), no_std)]
#![expect(clippy::inline_always, reason = "the verifier must see these bodies in their callers")]

/// Declares a map record: C layout, no implicit padding, valid when all zero.
macro_rules! record {
    ($(#[$meta:meta])* pub struct $name:ident {
        $($(#[$field_meta:meta])* pub $field:ident: $type:ty,)+
    }) => {
        $(#[$meta])*
        #[repr(C)]
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
        pub struct $name {
            $($(#[$field_meta])* pub $field: $type,)+
        }

        const _: () = assert!(size_of::<$name>() == 0 $(+ size_of::<$type>())+, "implicit padding");

        impl Default for $name {
            #[inline(always)]
            fn default() -> Self {
                // SAFETY: fields are integers, booleans, records, or enums with a variant 0.
                unsafe { core::mem::zeroed() }
            }
        }

        #[cfg(feature = "aya")]
        // SAFETY: there is no padding, and only our own code writes the maps.
        unsafe impl aya::Pod for $name {}
    };
}

pub mod bucket;
pub mod checksum;
mod classifier;
mod event;
mod hash_bucket;
mod host;
mod interface;
mod pool;
mod routing;
mod rule;
mod state;
mod tuple;
mod verdict;

pub use classifier::*;
pub use event::*;
pub use hash_bucket::*;
pub use host::*;
pub use interface::*;
pub use pool::*;
pub use routing::*;
pub use rule::*;
pub use state::*;
pub use tuple::*;
pub use verdict::*;

/// Changes whenever a record, or the meaning of one, does.
pub const LAYOUT_VERSION: u32 = 2;

/// The entries in each part of an array that grows as it is used.
pub const CHUNK: u32 = 1 << 14;
