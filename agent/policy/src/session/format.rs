//! The stored records. Each starts with one octet of format version, and its values are in
//! postcard.
//!
//! A session's record has the length of the [`Session`] in four octets, low first, then the
//! session, and then its [`IndexRecord`]. Every other record is one value. A record of format 1
//! stays as it is until its session changes.

use serde::{Deserialize, Serialize};

use super::{Head, IndexRecord, Session, format_1};
use crate::enforce::RuleId;

/// The version that this build writes.
pub const FORMAT: u8 = 2;

/// What a stored record holds. The top octet of its key in the store tells the kinds apart.
#[derive(Clone, Copy)]
pub(crate) enum Key {
    Session(u64),
    /// The last usage record of removed rules, by the first of them.
    Retiring(RuleId),
    /// A run of the digests of applied requests.
    Digests(u64),
    Servers,
}

impl Key {
    const SHIFT: u32 = 56;

    pub(crate) fn of(stored: u64) -> Option<Self> {
        let number = stored & ((1 << Self::SHIFT) - 1);
        match stored >> Self::SHIFT {
            0 => Some(Self::Session(number)),
            1 => Some(Self::Retiring(RuleId(number))),
            2 => Some(Self::Digests(number)),
            3 => Some(Self::Servers),
            _ => None,
        }
    }

    pub(crate) fn stored(self) -> u64 {
        match self {
            Self::Session(key) => key,
            Self::Retiring(RuleId(rule)) => 1 << Self::SHIFT | rule,
            Self::Digests(run) => 2 << Self::SHIFT | run,
            Self::Servers => 3 << Self::SHIFT,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FormatError {
    #[error("it has format {0}, and this version reads format {FORMAT}: run the newer rwgate")]
    Newer(u8),
    #[error("it is damaged: {0}")]
    Damaged(String),
}

pub(crate) fn encode(value: &impl Serialize) -> Vec<u8> {
    append(value, vec![FORMAT])
}

pub(crate) fn decode<'a, T: Deserialize<'a>>(record: &'a [u8]) -> Result<T, FormatError> {
    whole(body(record)?)
}

impl Session {
    pub(crate) fn to_record(&self, index_record: &IndexRecord) -> Vec<u8> {
        let mut record = Vec::with_capacity(256);
        record.extend([FORMAT, 0, 0, 0, 0]);
        let start = record.len();
        let mut record = append(self, record);
        let length = u32::try_from(record.len() - start).expect("a session is far below 4 GiB");
        record[1..start].copy_from_slice(&length.to_le_bytes());
        append(index_record, record)
    }

    pub(crate) fn from_record(record: &[u8]) -> Result<Self, FormatError> {
        let (session, _) = parts(record)?;
        if record[0] == 1 {
            whole::<format_1::Session>(session).map(Into::into)
        } else {
            whole(session)
        }
    }
}

/// Reads nothing of the session but its head, so damage further in is the store's to find.
pub(crate) fn skim(record: &[u8]) -> Result<(Head<'_>, IndexRecord), FormatError> {
    let (session, index_record) = parts(record)?;
    // In format 1 the index record lacks its last two fields, each of which is one 0 when absent.
    let index_record =
        if record[0] == 1 { whole(&[index_record, &[0, 0]].concat()) } else { whole(index_record) };
    Ok((postcard::from_bytes(session).map_err(damaged)?, index_record?))
}

fn append(value: &impl Serialize, record: Vec<u8>) -> Vec<u8> {
    postcard::to_extend(value, record).expect("every stored type has a known length")
}

fn body(record: &[u8]) -> Result<&[u8], FormatError> {
    match record.split_first() {
        Some((1..=FORMAT, body)) => Ok(body),
        Some((&format, _)) if format > FORMAT => Err(FormatError::Newer(format)),
        _ => Err(damaged("it has no format version")),
    }
}

fn parts(record: &[u8]) -> Result<(&[u8], &[u8]), FormatError> {
    body(record)?
        .split_first_chunk()
        .and_then(|(&length, rest)| rest.split_at_checked(u32::from_le_bytes(length) as usize))
        .ok_or_else(|| damaged("it is cut short"))
}

fn whole<'a, T: Deserialize<'a>>(octets: &'a [u8]) -> Result<T, FormatError> {
    match postcard::take_from_bytes(octets) {
        Ok((value, [])) => Ok(value),
        Ok(_) => Err(damaged("octets follow its end")),
        Err(error) => Err(damaged(error)),
    }
}

fn damaged(reason: impl std::fmt::Display) -> FormatError {
    FormatError::Damaged(reason.to_string())
}
