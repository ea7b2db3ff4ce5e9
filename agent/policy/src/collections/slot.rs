//! One session as the table holds it.

use std::num::NonZeroU64;
use std::sync::OnceLock;

use crate::enforce::Timestamp;
use crate::session::{Head, IndexRecord, Session, skim};

/// From this bulk on, decoding and encoding a session for each request would outweigh the request.
const LARGE: usize = 512;

pub(super) struct Slot {
    pub body: Body,
    pub wake: Wake,
}

pub(super) enum Body {
    /// The stored form, which is the smallest.
    Record(Box<[u8]>),
    Large(Box<Large>),
}

/// It is encoded once for a batch, when the store asks.
pub(super) struct Large {
    session: Session,
    index_record: IndexRecord,
    record: OnceLock<Vec<u8>>,
}

/// An `Option<Timestamp>` in half the room.
#[derive(Clone, Copy)]
pub(super) struct Wake(Option<NonZeroU64>);

impl Wake {
    pub(super) fn new(time: Option<Timestamp>) -> Self {
        Self(time.map(|time| NonZeroU64::MIN.saturating_add(time.0)))
    }

    pub(super) fn time(self) -> Option<Timestamp> {
        self.0.map(|time| Timestamp(time.get() - 1))
    }
}

impl Body {
    pub(super) fn of(session: Session) -> Self {
        let index_record = IndexRecord::of(&session);
        if session.bulk() >= LARGE {
            return Self::Large(Box::new(Large { session, index_record, record: OnceLock::new() }));
        }
        // Copying leaves no hole in the heap, as shrinking the buffer would.
        Self::Record(session.to_record(&index_record)[..].into())
    }

    pub(super) fn session(&self) -> Session {
        match self {
            Self::Record(record) => {
                Session::from_record(record).expect("the store gives records back as they were")
            }
            Self::Large(large) => large.session.clone(),
        }
    }

    pub(super) fn record(&self) -> &[u8] {
        match self {
            Self::Record(record) => record,
            Self::Large(it) => it.record.get_or_init(|| it.session.to_record(&it.index_record)),
        }
    }

    pub(super) fn skim(&self, read: impl FnOnce(&Head<'_>, &IndexRecord)) {
        match self {
            Self::Record(record) => {
                let (head, index_record) = skim(record)
                    .expect("a record is skimmed or written before it enters the table");
                read(&head, &index_record);
            }
            Self::Large(large) => read(&Head::of(&large.session), &large.index_record),
        }
    }

    pub(super) fn is_same(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Large(one), Self::Large(other)) => one.session == other.session,
            (Self::Record(one), Self::Record(other)) => one == other,
            _ => false,
        }
    }
}
