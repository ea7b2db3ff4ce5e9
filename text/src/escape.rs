use std::fmt::{self, Display, Formatter, Write};

const QUOTES: [char; 2] = ['"', '\''];

/// Bytes that display as one line which cannot steer a terminal or forge a log entry.
#[derive(Clone, Copy)]
pub struct Escaped<'a>(&'a [u8]);

/// Displays `bytes` with backslash escapes for control characters, invisible characters,
/// backslashes and anything that is not UTF-8. Different inputs never display the same.
pub fn escape(bytes: &(impl AsRef<[u8]> + ?Sized)) -> Escaped<'_> {
    Escaped(bytes.as_ref())
}

impl Escaped<'_> {
    fn write_to(self, out: &mut impl Write) -> fmt::Result {
        for chunk in self.0.utf8_chunks() {
            // Quotes are harmless, and only they would be escaped needlessly.
            for piece in chunk.valid().split_inclusive(QUOTES) {
                let (text, quote) = piece.split_at(piece.trim_end_matches(QUOTES).len());
                write!(out, "{}{quote}", text.escape_debug())?;
            }
            for byte in chunk.invalid() {
                write!(out, "\\x{byte:02x}")?;
            }
        }
        Ok(())
    }
}

impl Display for Escaped<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        if f.width().is_none() && f.precision().is_none() {
            return self.write_to(f);
        }
        let mut text = String::new();
        self.write_to(&mut text)?;
        f.pad(&text)
    }
}

impl fmt::Debug for Escaped<'_> {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::escape;

    #[test]
    fn ordinary_text_is_unchanged() {
        assert_eq!(
            escape("pd.example;1;\"Zoë's\" 電話 हिंदी").to_string(),
            "pd.example;1;\"Zoë's\" 電話 हिंदी"
        );
    }

    #[test]
    fn controls_overrides_and_broken_utf8_become_visible() {
        assert_eq!(escape(b"a\x1b[2J\r\n\xff\\").to_string(), r"a\u{1b}[2J\r\n\xff\\");
        assert_eq!(escape("\u{202e}\u{9b}\u{2028}").to_string(), r"\u{202e}\u{9b}\u{2028}");
    }

    #[test]
    fn width_and_precision_apply_to_the_escaped_text() {
        assert_eq!(format!("{:5}|{:.3}", escape("\n"), escape("abcdef")), r"\n   |abc");
    }
}
