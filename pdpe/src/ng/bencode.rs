//! Bencode, as ng writes it. The crates either refuse its unsorted keys, or recurse without a limit.

use std::fmt::Display;
use std::io::Write;

/// Lists and dictionaries inside one another. Real requests have three.
const MAX_DEPTH: usize = 8;

/// A part of a message that has been read.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Value<'a> {
    Number(i64),
    Text(&'a [u8]),
    List(Vec<Value<'a>>),
    /// In the order of the wire.
    Dictionary(Vec<(&'a [u8], Value<'a>)>),
}

impl<'a> Value<'a> {
    pub(crate) fn decode(message: &'a [u8]) -> Result<Self, String> {
        let mut rest = message;
        let value = read(&mut rest, 0).and_then(|value| {
            // People who try it by hand send a newline too.
            if rest.trim_ascii().is_empty() {
                Ok(value)
            } else {
                Err("more follows its end".into())
            }
        });
        let place = message.len() - rest.len();
        value.map_err(|why| format!("the message is not bencode: at octet {place}, {why}"))
    }

    /// Whether a strict decoder takes it: all keys are in order, and none comes twice.
    pub(super) fn is_canonical(&self) -> bool {
        match self {
            Self::Number(_) | Self::Text(_) => true,
            Self::List(items) => items.iter().all(Self::is_canonical),
            Self::Dictionary(entries) => {
                entries.is_sorted_by(|(one, _), (next, _)| one < next)
                    && entries.iter().all(|(_, value)| value.is_canonical())
            }
        }
    }
}

/// Writes values one after another. In a dictionary, each follows its key.
#[derive(Debug, Clone, Default)]
pub(crate) struct Writer(pub(super) Vec<u8>);

impl Writer {
    pub(super) fn text(&mut self, text: impl AsRef<[u8]>) -> &mut Self {
        let text = text.as_ref();
        self.0.reserve(text.len() + 8);
        self.0.extend(itoa::Buffer::new().format(text.len()).as_bytes());
        self.0.push(b':');
        self.0.extend(text);
        self
    }

    /// For a text of at most 64 octets, such as an address.
    pub(super) fn short_text(&mut self, text: impl Display) -> &mut Self {
        let mut buffer = [0; 64];
        let mut rest = &mut buffer[..];
        // A longer one is cut.
        drop(write!(rest, "{text}"));
        let unused = rest.len();
        self.text(&buffer[..buffer.len() - unused])
    }

    pub(super) fn number(&mut self, number: impl TryInto<i64>) -> &mut Self {
        let number: i64 = number.try_into().unwrap_or(i64::MAX);
        self.0.push(b'i');
        self.0.extend(itoa::Buffer::new().format(number).as_bytes());
        self.0.push(b'e');
        self
    }

    pub(super) fn list(&mut self, items: impl FnOnce(&mut Self)) -> &mut Self {
        self.nest(b'l', items)
    }

    /// The keys must be written in order.
    pub(super) fn dictionary(&mut self, entries: impl FnOnce(&mut Self)) -> &mut Self {
        self.nest(b'd', entries)
    }

    pub(super) fn append(&mut self, written: &Self) -> &mut Self {
        self.0.extend(&written.0);
        self
    }

    fn nest(&mut self, kind: u8, contents: impl FnOnce(&mut Self)) -> &mut Self {
        self.0.push(kind);
        contents(self);
        self.0.push(b'e');
        self
    }
}

const CUT_SHORT: &str = "it is cut short";

fn read<'a>(rest: &mut &'a [u8], depth: usize) -> Result<Value<'a>, String> {
    let kind = *rest.first().ok_or(CUT_SHORT)?;
    if kind.is_ascii_digit() {
        return read_text(rest).map(Value::Text);
    }
    if !b"ild".contains(&kind) {
        return Err("no value starts so".to_owned());
    }
    *rest = &rest[1..];
    if kind == b'i' {
        return read_number(rest, b'e').map(Value::Number);
    }
    if depth == MAX_DEPTH {
        return Err(format!("it is nested more than {MAX_DEPTH} deep"));
    }
    let mut items = Vec::new();
    let mut entries = Vec::new();
    while *rest.first().ok_or(CUT_SHORT)? != b'e' {
        if kind == b'l' {
            items.push(read(rest, depth + 1)?);
        } else if rest[0].is_ascii_digit() {
            entries.push((read_text(rest)?, read(rest, depth + 1)?));
        } else {
            return Err("a key is no string".to_owned());
        }
    }
    *rest = &rest[1..];
    Ok(if kind == b'l' { Value::List(items) } else { Value::Dictionary(entries) })
}

fn read_number<T: std::str::FromStr>(rest: &mut &[u8], end: u8) -> Result<T, String> {
    let is_digit = |octet: &u8| octet.is_ascii_digit() || *octet == b'-';
    let length = rest.iter().position(|octet| !is_digit(octet)).ok_or(CUT_SHORT)?;
    let number = str::from_utf8(&rest[..length]).ok().and_then(|digits| digits.parse().ok());
    let number = number.filter(|_| rest[length] == end).ok_or("a number cannot be read")?;
    *rest = &rest[length + 1..];
    Ok(number)
}

fn read_text<'a>(rest: &mut &'a [u8]) -> Result<&'a [u8], String> {
    let length: usize = read_number(rest, b':')?;
    let text = rest.split_off(..length);
    text.ok_or_else(|| format!("{CUT_SHORT} in a string of {length} octets"))
}
