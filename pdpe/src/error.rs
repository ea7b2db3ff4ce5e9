use std::io;

use rwgate_diameter::{Failure, InvalidEndpoint, ResultCode, SetupError};
use rwgate_text::TextError;

use crate::Answer;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Setup(#[from] SetupError),
    #[error(transparent)]
    Endpoint(#[from] InvalidEndpoint),
    #[error("cannot start the background thread: {0}")]
    Thread(io::Error),
    #[error(transparent)]
    Text(#[from] TextError),
    #[error("{0}")]
    Invalid(String),
    /// With what was awaited, and what is known of why it did not come.
    #[error("gave up waiting for {0}")]
    GaveUp(String),
    #[error(transparent)]
    Failed(#[from] Failure),
    #[error("expected {expected}, but got {answer}")]
    Unexpected { expected: ResultCode, answer: Box<Answer> },
}
