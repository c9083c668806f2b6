//! The text in which LVM describes a volume group: nested sections of `key = value`.

use std::collections::BTreeMap;

/// Real metadata nests five deep.
const MAX_DEPTH: usize = 16;

#[derive(Debug)]
pub enum Value {
    Number(u64),
    /// A string, or a number that is negative or has a fraction.
    Text(String),
    List(Vec<Value>),
    Section(Section),
}

#[derive(Debug, Default)]
pub struct Section(BTreeMap<String, Value>);

/// The error says what is wrong with the metadata.
pub type Parsed<T> = Result<T, String>;

impl Section {
    pub fn number(&self, key: &str) -> Parsed<u64> {
        match self.0.get(key) {
            Some(Value::Number(number)) => Ok(*number),
            _ => Err(format!("the number `{key}` is missing")),
        }
    }

    pub fn text(&self, key: &str) -> Option<&str> {
        match self.0.get(key)? {
            Value::Text(text) => Some(text),
            _ => None,
        }
    }

    /// A missing list is empty.
    pub fn list(&self, key: &str) -> &[Value] {
        match self.0.get(key) {
            Some(Value::List(values)) => values,
            _ => &[],
        }
    }

    pub fn has_status(&self, flag: &str) -> bool {
        self.list("status").iter().any(|value| matches!(value, Value::Text(text) if text == flag))
    }

    /// The sections directly inside this one, in the order of their names.
    pub fn sections(&self) -> impl Iterator<Item = (&str, &Self)> {
        self.0.iter().filter_map(|(name, value)| match value {
            Value::Section(section) => Some((name.as_str(), section)),
            _ => None,
        })
    }

    /// The sections inside the one called `key`.
    pub fn sections_of(&self, key: &str) -> impl Iterator<Item = (&str, &Self)> {
        let outer = self.sections().find(|(name, _)| *name == key);
        outer.into_iter().flat_map(|(_, section)| section.sections())
    }
}

pub fn parse(text: &[u8]) -> Parsed<Section> {
    let end = text.iter().position(|byte| *byte == 0).unwrap_or(text.len());
    Parser { rest: &text[..end] }.section(0)
}

struct Parser<'a> {
    rest: &'a [u8],
}

impl<'a> Parser<'a> {
    fn take_while(&mut self, belongs: impl Fn(u8) -> bool) -> &'a [u8] {
        let len = self.rest.iter().position(|byte| !belongs(*byte)).unwrap_or(self.rest.len());
        let (taken, rest) = self.rest.split_at(len);
        self.rest = rest;
        taken
    }

    /// The next byte after any spaces and comments.
    fn peek(&mut self) -> Option<u8> {
        loop {
            self.take_while(|byte| byte.is_ascii_whitespace());
            match self.rest.first() {
                Some(b'#') => self.take_while(|byte| byte != b'\n'),
                next => return next.copied(),
            };
        }
    }

    fn accept(&mut self, symbol: u8) -> bool {
        let is_next = self.peek() == Some(symbol);
        self.rest = &self.rest[usize::from(is_next)..];
        is_next
    }

    /// A name or a number. Its characters are safe to print, and none is a slash.
    fn word(&mut self) -> Parsed<String> {
        self.peek();
        match self.take_while(|byte| byte.is_ascii_alphanumeric() || b"._-+".contains(&byte)) {
            [] => Err("a name or a value is missing".into()),
            word => Ok(String::from_utf8_lossy(word).into()),
        }
    }

    fn section(&mut self, depth: usize) -> Parsed<Section> {
        if depth > MAX_DEPTH {
            return Err("its sections are nested too deeply".into());
        }
        let mut section = Section::default();
        while !(if depth == 0 { self.peek().is_none() } else { self.accept(b'}') }) {
            let key = self.word()?;
            let value = if self.accept(b'{') {
                Value::Section(self.section(depth + 1)?)
            } else if !self.accept(b'=') {
                return Err(format!("`{key}` has no value"));
            } else if self.accept(b'[') {
                self.list()?
            } else {
                self.scalar()?
            };
            if section.0.insert(key.clone(), value).is_some() {
                return Err(format!("`{key}` appears twice"));
            }
        }
        Ok(section)
    }

    fn list(&mut self) -> Parsed<Value> {
        let mut values = Vec::new();
        while !self.accept(b']') {
            values.push(self.scalar()?);
            self.accept(b',');
        }
        Ok(Value::List(values))
    }

    fn scalar(&mut self) -> Parsed<Value> {
        if !self.accept(b'"') {
            let word = self.word()?;
            return Ok(word.parse().map_or(Value::Text(word), Value::Number));
        }
        let mut text = Vec::new();
        loop {
            text.extend(self.take_while(|byte| !b"\"\\".contains(&byte)));
            match self.rest {
                [b'\\', escaped, rest @ ..] => {
                    text.push(*escaped);
                    self.rest = rest;
                }
                [b'"', rest @ ..] => {
                    self.rest = rest;
                    return Ok(Value::Text(crate::text::printable(&text)));
                }
                _ => return Err("a string has no end".into()),
            }
        }
    }
}
