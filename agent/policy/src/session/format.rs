//! A stored record: one octet of format version, then the value in postcard.

use serde::Serialize;
use serde::de::DeserializeOwned;

/// The version that this build writes.
pub const FORMAT: u8 = 1;

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum FormatError {
    #[error("it has format {0}, and this version reads format {FORMAT}: run the newer rwgate")]
    Newer(u8),
    #[error("it is damaged: {0}")]
    Damaged(String),
}

pub(crate) fn encode(value: &impl Serialize) -> Vec<u8> {
    let mut record = Vec::with_capacity(256);
    record.push(FORMAT);
    postcard::to_extend(value, record).expect("every stored type has a known length")
}

pub(crate) fn decode<T: DeserializeOwned>(record: &[u8]) -> Result<T, FormatError> {
    match record.split_first() {
        Some((&FORMAT, body)) => match postcard::take_from_bytes(body) {
            Ok((value, [])) => Ok(value),
            Ok(_) => Err(FormatError::Damaged("octets follow its end".into())),
            Err(error) => Err(FormatError::Damaged(error.to_string())),
        },
        Some((&format, _)) if format > FORMAT => Err(FormatError::Newer(format)),
        _ => Err(FormatError::Damaged("it has no format version".into())),
    }
}
