//! Decodes a layout's text, and reads its keys together with their line numbers.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use crate::error::{Error, Result};
use crate::parse;
use crate::text::printable;

/// A line of the layout, counted from 1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Line(pub usize);

impl Line {
    pub fn blame(self, error: Error) -> Error {
        error.about(format_args!("line {}", self.0))
    }

    pub fn error(self, text: impl Into<String>) -> Error {
        self.blame(Error::Invalid(text.into()))
    }
}

/// A value and the line that gave it.
#[derive(Clone, Copy, Debug)]
pub struct Given<T> {
    pub value: T,
    pub line: Line,
}

pub fn value<T>(given: Option<Given<T>>) -> Option<T> {
    given.map(|given| given.value)
}

/// UTF-8 or UTF-16, with any line ends. Other bytes become U+FFFD, which is harmless in a comment.
pub fn decode(bytes: &[u8]) -> String {
    let unmarked: &Encoding = match bytes {
        [0, _, ..] => UTF_16BE,
        [_, 0, ..] => UTF_16LE,
        _ => UTF_8,
    };
    let (text, ..) = unmarked.decode(bytes);
    let text = text.trim_start_matches('\u{feff}').trim_end_matches(['\x1a', '\0']);
    text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n")
}

fn line_at(text: &str, at: usize) -> Line {
    Line(1 + text.bytes().take(at).filter(|byte| *byte == b'\n').count())
}

/// The keys of one table.
pub struct Keys<'a> {
    text: &'a str,
    table: DeTable<'a>,
    /// The line of the table's heading.
    pub line: Line,
}

impl<'a> Keys<'a> {
    pub fn parse(text: &'a str) -> Result<Self> {
        let table = DeTable::parse(text).map_err(|error| {
            let line = line_at(text, error.span().map_or(0, |span| span.start));
            let source = text.lines().nth(line.0 - 1).unwrap_or_default();
            let advice = match () {
                () if source.contains('\u{fffd}') => "save the file as UTF-8",
                () if source.contains('\\') => "write paths with /, or in 'single quotes'",
                () if error.message().contains("duplicate") => {
                    "give a key once, and start each partition with [[partition]]"
                }
                () => "write key = \"value\", with straight quotes and plain spaces",
            };
            let shown: String = source.trim().chars().take(60).collect();
            line.error(format!(
                "{} in `{}`: {advice}",
                error.message(),
                printable(shown.as_bytes())
            ))
        })?;
        Ok(Self { text, table: table.into_inner(), line: Line(1) })
    }

    /// Fails at the first key that is not `known`. For a key in `elsewhere`, the message says
    /// that it belongs `there`.
    pub fn check(&self, known: &[&str], elsewhere: &[&str], there: &str) -> Result<()> {
        let unknown = self.table.keys().filter(|key| !known.contains(&&**key.get_ref()));
        let Some(key) = unknown.min_by_key(|key| key.span().start) else { return Ok(()) };
        let plain = key.get_ref().to_lowercase().replace('_', "-");
        let distance = |name: &&&str| strsim::damerau_levenshtein(name, &plain);
        let advice = match known
            .iter()
            .min_by_key(distance)
            .filter(|name| distance(name) <= 1 + name.len() / 6)
        {
            _ if elsewhere.contains(&&*plain) && !known.contains(&&*plain) => {
                format!("it belongs {there}")
            }
            Some(near) => format!("did you mean `{near}`?"),
            None => format!("the keys here are {}", known.join(", ")),
        };
        let shown = printable(key.get_ref().as_bytes());
        Err(line_at(self.text, key.span().start).error(format!("unknown key `{shown}`: {advice}")))
    }

    fn value(&self, key: &str) -> Option<(&DeValue<'a>, Line)> {
        self.table.get(key).map(|value| (value.get_ref(), line_at(self.text, value.span().start)))
    }

    /// The tables under `[[key]]`.
    pub fn tables(&self, key: &str) -> Result<Vec<Self>> {
        let Some((value, line)) = self.value(key) else { return Ok(Vec::new()) };
        let misspelt =
            || line.error(format!("start each {key} with [[{key}]], in double brackets"));
        let keys = |item: &Spanned<DeValue<'a>>| {
            let table = item.get_ref().as_table().ok_or_else(misspelt)?.clone();
            Ok(Self { text: self.text, table, line: line_at(self.text, item.span().start) })
        };
        value.as_array().ok_or_else(misspelt)?.iter().map(keys).collect()
    }

    /// The value of `key`, as `convert` reads its text. A number in hex keeps its `0x`.
    pub fn get<T>(
        &self,
        key: &str,
        convert: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<Option<Given<T>>> {
        self.value(key).map(|(value, line)| Self::convert(key, value, line, convert)).transpose()
    }

    /// As [`Keys::get`], for a key that has one value or a list of them.
    pub fn list<T>(
        &self,
        key: &str,
        convert: impl Fn(&str) -> Result<T, String>,
    ) -> Result<Vec<Given<T>>> {
        let Some(items) = self.value(key).and_then(|(value, _)| value.as_array()) else {
            return self.get(key, convert).map(Vec::from_iter);
        };
        let convert_item = |item: &Spanned<DeValue<'a>>| {
            Self::convert(key, item.get_ref(), line_at(self.text, item.span().start), &convert)
        };
        items.iter().map(convert_item).collect()
    }

    pub fn line_of(&self, key: &str) -> Option<Line> {
        self.value(key).map(|(_, line)| line)
    }

    fn convert<T>(
        key: &str,
        value: &DeValue<'a>,
        line: Line,
        convert: impl FnOnce(&str) -> Result<T, String>,
    ) -> Result<Given<T>> {
        let text = match value {
            DeValue::String(text) if text.contains('\u{fffd}') => {
                Err("save the file as UTF-8".to_owned())
            }
            DeValue::String(text) => Ok(text.to_string()),
            DeValue::Integer(number) => Ok(number.to_string()),
            DeValue::Boolean(truth) => Ok(truth.to_string()),
            _ => Err("write it as text in quotes".to_owned()),
        };
        let value = text
            .and_then(|text| convert(&text))
            .map_err(|why| line.error(format!("{key}: {why}")))?;
        Ok(Given { value, line })
    }

    pub fn text(&self, key: &str) -> Result<Option<Given<String>>> {
        self.get(key, |text| Ok(text.to_owned()))
    }

    pub fn size(&self, key: &str) -> Result<Option<Given<u64>>> {
        self.get(key, size)
    }

    /// Whether `key` is a bare number in decimal.
    pub fn is_decimal(&self, key: &str) -> bool {
        self.value(key)
            .and_then(|(value, _)| value.as_integer())
            .is_some_and(|number| number.radix() == 10)
    }
}

/// The digits after `0x`, if the text starts with that.
pub fn hex_digits(text: &str) -> Option<&str> {
    text.trim().strip_prefix("0x").or(text.trim().strip_prefix("0X"))
}

/// Parses a size as on the command line, or in hex, which the manuals of boot ROMs use.
pub fn size(text: &str) -> Result<u64, String> {
    let hex = hex_digits(text).and_then(|digits| u64::from_str_radix(digits, 16).ok());
    hex.filter(|size| *size <= i64::MAX as u64).map_or_else(|| parse::size(text), Ok)
}
