use std::fs::File;
use std::io::{self, Read};
use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;

use crate::escape;

/// The largest file that is read, in octets.
pub const MAX_FILE_SIZE: u64 = 64 << 20;

/// What is wrong with a text, and where.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {reason}")]
pub struct TextError {
    /// Counted from 1.
    pub line: usize,
    pub reason: String,
}

impl TextError {
    /// An error at byte `offset` of `text`.
    pub fn at(text: impl AsRef<[u8]>, offset: usize, reason: impl Into<String>) -> Self {
        let breaks = text.as_ref().iter().take(offset).filter(|&&byte| byte == b'\n').count();
        Self { line: breaks + 1, reason: reason.into() }
    }

    /// The same error, naming the file that the text came from.
    pub fn in_file(self, path: &Path) -> FileError {
        FileError::Text { path: path.to_owned(), error: self }
    }
}

/// Why a file could not be used. The message is complete without a source chain.
#[derive(Debug, thiserror::Error)]
pub enum FileError {
    #[error("cannot read {}: {error}", path.display())]
    Read { path: PathBuf, error: io::Error },
    #[error("{} is larger than {} MiB", path.display(), MAX_FILE_SIZE >> 20)]
    TooLarge { path: PathBuf },
    #[error("{}, {error}", path.display())]
    Text { path: PathBuf, error: TextError },
}

/// Reads a text file as [`decode`] describes.
pub fn read_text(path: &Path) -> Result<String, FileError> {
    let mut bytes = Vec::new();
    let size = File::open(path)
        .and_then(|file| file.take(MAX_FILE_SIZE + 1).read_to_end(&mut bytes))
        .map_err(|error| FileError::Read { path: path.to_owned(), error })?;
    if size as u64 > MAX_FILE_SIZE {
        return Err(FileError::TooLarge { path: path.to_owned() });
    }
    decode(&bytes).map_err(|error| error.in_file(path))
}

/// Reads a TOML file. An error names the file and the line.
pub fn read_toml<T: DeserializeOwned>(path: &Path) -> Result<T, FileError> {
    parse_toml(&read_text(path)?).map_err(|error| error.in_file(path))
}

/// Parses TOML. An error names the line, and quotes it.
pub fn parse_toml<T: DeserializeOwned>(text: &str) -> Result<T, TextError> {
    toml::from_str(text).map_err(|cause| {
        let message = cause.message().trim().replace(char::is_control, " ");
        let mut error = TextError::at(text, cause.span().map_or(0, |span| span.start), message);
        let line = text.lines().nth(error.line - 1).unwrap_or_default().trim();
        if !line.is_empty() {
            error.reason = format!("{} (in `{:.100}`)", error.reason, escape(line));
        }
        error
    })
}

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and ends every line with LF.
pub fn decode(bytes: &[u8]) -> Result<String, TextError> {
    let text = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [0, 0, 0xfe, 0xff, ..] => {
            return Err(TextError::at("", 0, "the text is UTF-32; save it as UTF-8"));
        }
        // Without a mark, the zero half of the first ASCII character gives the order away.
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => utf16(bytes, u16::from_be_bytes)?,
        _ => str::from_utf8(bytes).map(str::to_owned).map_err(|error| {
            let reason = "the text is neither UTF-8 nor UTF-16; save it as UTF-8";
            TextError::at(bytes, error.valid_up_to(), reason)
        })?,
    };
    Ok(text.trim_start_matches('\u{feff}').replace("\r\n", "\n").replace('\r', "\n"))
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, TextError> {
    let broken = |text: &str| TextError::at(text, text.len(), "the UTF-16 text is damaged");
    let (pairs, rest) = bytes.as_chunks();
    let mut text = String::with_capacity(pairs.len());
    for character in char::decode_utf16(pairs.iter().copied().map(unit)) {
        text.push(character.map_err(|_| broken(&text))?);
    }
    if rest.is_empty() { Ok(text) } else { Err(broken(&text)) }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_way_of_saving_a_text_reads_the_same() {
        for saved in ["a = \"é\"\n", "\u{feff}a = \"é\"\r\n", "a = \"é\"\r"] {
            let little: Vec<u8> = saved.encode_utf16().flat_map(u16::to_le_bytes).collect();
            let big: Vec<u8> = saved.encode_utf16().flat_map(u16::to_be_bytes).collect();
            for bytes in [saved.as_bytes(), &little, &big] {
                assert_eq!(decode(bytes).unwrap(), "a = \"é\"\n");
            }
        }
    }

    #[test]
    fn a_legacy_code_page_is_refused_with_its_line() {
        let error = decode(b"a = 1\nb = \"\xe9\"\n").unwrap_err();
        assert_eq!(error.line, 2);
        assert!(error.reason.contains("save it as UTF-8"));
    }

    #[test]
    fn a_toml_error_names_and_quotes_its_line() {
        let error = parse_toml::<std::collections::HashMap<String, u8>>("a = 1\nb = 300\n");
        let message = error.unwrap_err().to_string();
        assert!(
            message.starts_with("line 2: ") && message.ends_with("(in `b = 300`)"),
            "{message}"
        );
    }
}
