//! Names: which are legal, which are equal, how an entry's name reads, and its short alias.

use std::borrow::Cow;

use super::codepage::Codepage;
use super::entry::{DELETED, ESCAPED_E5, Entry, ShortName};
use crate::error::{Errno, Result};
use crate::formats::fat_shared::index::Key;
use crate::formats::fat_shared::name::{MAX_NAME, is_forbidden, one_component};

/// Allowed in long names, but not in short ones.
const LONG_ONLY: &str = "+,;=[]\x7f";
/// Aliases are numbered from `~1` up to this. Later ones contain a hash, to keep the search short.
const PLAIN_TAILS: u32 = 4;

/// Whether `c` may stand in a label.
pub fn is_label_char(c: char) -> bool {
    !is_forbidden(c) && !".,;+=[]".contains(c)
}

/// A name from a caller, without the dots at its end, which FAT ignores. `None` if it is not text.
pub fn parse(name: &[u8]) -> Result<Option<&str>> {
    let text = std::str::from_utf8(name).ok().map(|text| text.trim_end_matches('.'));
    match text {
        Some(text) if text.len() > MAX_NAME && text.encode_utf16().count() > MAX_NAME => {
            Err(Errno::NAMETOOLONG.into())
        }
        _ => Ok(text),
    }
}

/// A name that may be given to a node.
pub fn parse_new(name: &[u8]) -> Result<&str> {
    let legal =
        |text: &&str| !(text.is_empty() || text.ends_with(' ') || text.contains(is_forbidden));
    Ok(parse(name)?.filter(legal).ok_or(Errno::INVAL)?)
}

/// As on Windows, case maps one UTF-16 unit to one, and nothing else to ASCII.
fn upper(c: char) -> char {
    let mut mapped = c.to_uppercase();
    match (mapped.next(), mapped.next()) {
        (Some(one), None) if one.is_ascii() == c.is_ascii() && c.len_utf16() == 1 => one,
        _ => c,
    }
}

/// The key that a name has in every case.
pub fn key(name: &str) -> Key {
    Key::new(match name.trim_end_matches('.') {
        ascii if ascii.is_ascii() => ascii.to_ascii_uppercase(),
        other => other.chars().map(upper).collect(),
    })
}

pub fn short_key(name: &ShortName, codepage: Codepage) -> Key {
    key(&short_text(name, &[], 0, codepage))
}

/// The keys under which an entry is found.
pub fn keys(entry: &Entry, long: &[u16], codepage: Codepage) -> Vec<Key> {
    let mut keys = vec![short_key(&entry.name, codepage)];
    if !long.is_empty() || matches!(codepage, Codepage::Human68k) {
        keys.push(key(&text(entry, long, codepage)));
        keys.dedup();
    }
    keys
}

pub fn unpadded(field: &[u8]) -> &[u8] {
    &field[..field.iter().rposition(|byte| !matches!(byte, b' ' | 0)).map_or(0, |last| last + 1)]
}

pub fn unescaped(mut name: ShortName) -> ShortName {
    if name[0] == ESCAPED_E5 {
        name[0] = DELETED;
    }
    name
}

pub fn label_text(name: &ShortName, codepage: Codepage) -> String {
    let mut text = String::new();
    codepage.decode(unpadded(&unescaped(*name)), &mut text);
    text
}

/// `more` continues the base.
fn short_text(name: &ShortName, more: &[u8], case: u8, codepage: Codepage) -> String {
    let name = unescaped(*name);
    let mut text = String::with_capacity(12);
    let base: Cow<'_, [u8]> =
        if more.is_empty() { name[..8].into() } else { [&name[..8], more].concat().into() };
    for (field, flag) in [(&*base, Entry::LOWER_BASE), (&name[8..], Entry::LOWER_EXTENSION)] {
        let field = unpadded(field);
        if flag == Entry::LOWER_EXTENSION && !field.is_empty() {
            text.push('.');
        }
        let start = text.len();
        codepage.decode(field, &mut text);
        if case & flag != 0 && field.is_ascii() {
            text[start..].make_ascii_lowercase();
        } else if case & flag != 0 {
            let lower = |c: char| c.to_lowercase().find(|l| upper(*l) == upper(c)).unwrap_or(c);
            let lowered: String = text.drain(start..).map(lower).collect();
            text.push_str(&lowered);
        }
    }
    if is_only_dots(&text) { "_".into() } else { one_component(text) }
}

fn is_only_dots(text: &str) -> bool {
    text.bytes().all(|byte| byte == b'.')
}

/// The name to show for an entry. Whatever the image holds, it is one harmless path component.
pub fn text(entry: &Entry, long: &[u16], codepage: Codepage) -> String {
    let text = String::from_utf16_lossy(long);
    if is_only_dots(&text) || long.len() > MAX_NAME {
        return match codepage {
            Codepage::Human68k => short_text(&entry.name, entry.name_continuation(), 0, codepage),
            _ => short_text(&entry.name, &[], entry.case, codepage),
        };
    }
    one_component(text)
}

/// How a name is stored.
pub struct Spelling {
    pub short: ShortName,
    pub case: u8,
    /// Empty if the short name and its case flags are enough.
    pub long: Vec<u16>,
}

/// The base or the extension of a name, as a short name can hold it.
#[derive(Default)]
struct Field {
    bytes: Vec<u8>,
    /// Bit `n` is set if a character ends after `n` bytes.
    boundaries: u16,
    lossy: bool,
}

impl Field {
    fn new(text: &str, room: usize, codepage: Codepage) -> Self {
        let mut field = Self { boundaries: 1, ..Self::default() };
        let plain =
            |byte: &u8| !is_forbidden(char::from(*byte)) && !LONG_ONLY.as_bytes().contains(byte);
        for c in text.chars() {
            let before = field.bytes.len();
            if c.is_ascii() {
                field.bytes.extend(Some(c.to_ascii_uppercase() as u8).filter(plain));
            } else if let Some(bytes) = codepage.encode(upper(c)).filter(|b| b.iter().all(plain)) {
                field.bytes.extend(bytes);
            }
            if matches!(c, ' ' | '.') || field.bytes.len() == before {
                field.lossy = true;
                field.bytes.truncate(before);
                field.bytes.extend((!matches!(c, ' ' | '.')).then_some(b'_'));
            }
            if field.bytes.len() > room {
                field.lossy = true;
                field.bytes.truncate(before);
                break;
            }
            field.boundaries |= 1 << field.bytes.len();
        }
        field
    }

    /// The whole characters that fit in `room` bytes.
    fn prefix(&self, room: usize) -> &[u8] {
        &self.bytes[..(self.boundaries & ((2 << room) - 1)).ilog2() as usize]
    }
}

fn join(base: &[u8], extension: &[u8]) -> ShortName {
    let mut name = [b' '; 11];
    name[..base.len()].copy_from_slice(base);
    name[8..][..extension.len()].copy_from_slice(extension);
    if name[0] == DELETED {
        name[0] = ESCAPED_E5;
    }
    name
}

/// The case flag that gives `text` back, unless its case is mixed.
fn case_flag(text: &str, lower: u8) -> Option<u8> {
    let has = |test: fn(&u8) -> bool| text.as_bytes().iter().any(test);
    match (has(u8::is_ascii_lowercase), has(u8::is_ascii_uppercase)) {
        (true, true) => None,
        (true, false) => Some(lower),
        (false, _) => Some(0),
    }
}

/// A name's base and extension. Dots at the start belong to the base.
fn split(name: &str) -> (&str, &str) {
    let split = name.rsplit_once('.').filter(|(base, _)| !base.trim_matches(['.', ' ']).is_empty());
    split.unwrap_or((name, ""))
}

/// Spells a legal name that is not in its directory, with an alias for which `taken` is false.
pub fn spell(name: &str, codepage: Codepage, taken: impl Fn(&ShortName) -> bool) -> Spelling {
    let (base_text, extension_text) = split(name);
    let base = Field::new(base_text, 8, codepage);
    let extension = Field::new(extension_text, 3, codepage);
    let with_long = |short| Spelling { short, case: 0, long: name.encode_utf16().collect() };
    let short = join(&base.bytes, &extension.bytes);
    if base.lossy || extension.lossy || !name.is_ascii() && taken(&short) {
        return with_long(alias(name, codepage, taken));
    }
    let flags = case_flag(base_text, Entry::LOWER_BASE)
        .zip(case_flag(extension_text, Entry::LOWER_EXTENSION));
    // Other characters get a long name, so that they read the same in any code page.
    match flags.filter(|_| name.is_ascii()) {
        Some((base, extension)) => Spelling { short, case: base | extension, long: Vec::new() },
        None => with_long(short),
    }
}

/// Spells a name with the given short name, and with a long name unless the short one is enough.
pub fn spell_with_short(name: &str, short: ShortName, codepage: Codepage) -> Spelling {
    match spell(name, codepage, |_| false) {
        spelling if spelling.short == short => spelling,
        _ => Spelling { short, case: 0, long: name.encode_utf16().collect() },
    }
}

/// A short name with a tail, such as `LONGNA~1.TXT`, for which `taken` is false.
pub fn alias(name: &str, codepage: Codepage, taken: impl Fn(&ShortName) -> bool) -> ShortName {
    let (base, extension) = split(name);
    let base = Field::new(base, 8, codepage);
    let extension = Field::new(extension, 3, codepage);
    let mut attempt = 0;
    let mut hash = crc32fast::hash(name.as_bytes());
    loop {
        attempt += 1;
        hash = hash.wrapping_add(0x9e37_79b9);
        let tail = match attempt {
            ..=PLAIN_TAILS => format!("~{attempt}"),
            _ => format!("{:04X}~{}", hash >> 16, 1 + hash % 9),
        };
        let short =
            join(&[base.prefix(8 - tail.len()), tail.as_bytes()].concat(), &extension.bytes);
        if !taken(&short) {
            return short;
        }
    }
}
