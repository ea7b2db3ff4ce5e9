//! Bencode, as ng writes it. The crates either refuse its unsorted keys, or recurse without a limit.

use std::fmt::Display;

/// Lists and dictionaries inside one another. Real messages have three.
const MAX_DEPTH: usize = 8;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Value {
    Number(i64),
    Text(Vec<u8>),
    List(Vec<Value>),
    /// In the order of the wire.
    Dictionary(Vec<(Vec<u8>, Value)>),
}

impl Value {
    pub(crate) fn decode(message: &[u8]) -> Result<Self, String> {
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

    pub(crate) fn dictionary<'a>(entries: impl IntoIterator<Item = (&'a str, Self)>) -> Self {
        Self::Dictionary(entries.into_iter().map(|(key, value)| (key.into(), value)).collect())
    }

    pub(crate) fn text(text: impl Display) -> Self {
        Self::Text(text.to_string().into_bytes())
    }

    pub(crate) fn number(number: impl TryInto<i64>) -> Self {
        Self::Number(number.try_into().unwrap_or(i64::MAX))
    }

    /// Keys are written in order, so that strict decoders take it too.
    pub(crate) fn encode(&self, out: &mut Vec<u8>) {
        fn text(text: &[u8], out: &mut Vec<u8>) {
            out.extend(itoa::Buffer::new().format(text.len()).as_bytes());
            out.push(b':');
            out.extend(text);
        }
        match self {
            Self::Number(number) => {
                out.push(b'i');
                out.extend(itoa::Buffer::new().format(*number).as_bytes());
                out.push(b'e');
            }
            Self::Text(octets) => text(octets, out),
            Self::List(items) => {
                out.push(b'l');
                for item in items {
                    item.encode(out);
                }
                out.push(b'e');
            }
            Self::Dictionary(entries) => {
                let mut entries = Vec::from_iter(entries);
                entries.sort_by_key(|(key, _)| key);
                entries.dedup_by_key(|(key, _)| key);
                out.push(b'd');
                for (key, value) in entries {
                    text(key, out);
                    value.encode(out);
                }
                out.push(b'e');
            }
        }
    }
}

const CUT_SHORT: &str = "it is cut short";

fn read(rest: &mut &[u8], depth: usize) -> Result<Value, String> {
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

fn read_text(rest: &mut &[u8]) -> Result<Vec<u8>, String> {
    let length: usize = read_number(rest, b':')?;
    let text = rest.split_off(..length);
    Ok(text.ok_or_else(|| format!("{CUT_SHORT} in a string of {length} octets"))?.to_vec())
}
