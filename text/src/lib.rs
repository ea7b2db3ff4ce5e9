//! Text at the edges: files and units that people write, and a peer's bytes on a terminal.

mod escape;
mod file;
mod units;
mod words;

pub use escape::{Escaped, escape};
pub use file::{FileError, MAX_FILE_SIZE, TextError, decode, parse_toml, read_text, read_toml};
pub use units::{Interval, Rate, Size, UnitError, parse_duration, parse_rate, parse_size};
pub use words::any_case;
