//! The records of extended headers, as GNU tar, bsdtar and star write them.

use std::collections::BTreeMap;

use super::acl;
use super::entries::damaged;
use crate::error::{Error, Result};
use crate::fs::Timestamp;

/// The keys that a global header may set for all later entries.
const GLOBAL_KEYS: [&[u8]; 4] = [b"uid", b"gid", b"mtime", b"atime"];
const MAX_GLOBAL_VALUE: usize = 64;

/// Keys and values in the order of the archive. If a key repeats, its last value applies.
#[derive(Clone, Default)]
pub struct Records(Vec<(Vec<u8>, Vec<u8>)>);

fn malformed() -> Error {
    damaged("an extended header is malformed")
}

fn decimal(digits: &[u8]) -> Result<u64> {
    parse_number(digits)
}

fn parse_number<T: std::str::FromStr>(digits: &[u8]) -> Result<T> {
    str::from_utf8(digits).ok().and_then(|text| text.parse().ok()).ok_or_else(malformed)
}

fn split_at_first(bytes: &[u8], separator: u8) -> Option<(&[u8], &[u8])> {
    bytes.iter().position(|byte| *byte == separator).map(|at| (&bytes[..at], &bytes[at + 1..]))
}

pub fn in_range(time: Timestamp) -> Result<Timestamp> {
    jiff::Timestamp::from_second(time.secs)
        .map(|_| time)
        .map_err(|_| damaged("a time is out of range"))
}

impl Records {
    pub fn push(&mut self, key: &[u8], value: &[u8]) {
        self.0.push((key.to_vec(), value.to_vec()));
    }

    /// Each record is `LENGTH KEY=VALUE` and a newline. A value may hold any byte.
    pub fn parse(&mut self, mut bytes: &[u8]) -> Result<()> {
        while bytes.first().is_some_and(|byte| *byte != 0) {
            let (digits, _) = split_at_first(bytes, b' ').ok_or_else(malformed)?;
            let (record, rest) =
                bytes.split_at_checked(decimal(digits)? as usize).ok_or_else(malformed)?;
            let pair = record.get(digits.len() + 1..).and_then(|pair| pair.strip_suffix(b"\n"));
            let (key, value) =
                pair.and_then(|pair| split_at_first(pair, b'=')).ok_or_else(malformed)?;
            self.push(key, value);
            bytes = rest;
        }
        Ok(())
    }

    pub fn parse_global(&mut self, bytes: &[u8]) -> Result<()> {
        let mut all = Self::default();
        all.parse(bytes)?;
        if !all.xattrs()?.is_empty() || !all.acls().is_empty() {
            return Err(Error::Unsupported(
                "attributes and ACLs in a global header are not supported: unpack the archive and \
                 use the directory"
                    .into(),
            ));
        }
        for key in GLOBAL_KEYS {
            match all.0.iter().rfind(|(found, _)| found == key) {
                Some((_, value)) if value.len() > MAX_GLOBAL_VALUE => return Err(malformed()),
                Some((_, value)) => {
                    self.0.retain(|(old, _)| old != key);
                    self.push(key, value);
                }
                None => {}
            }
        }
        Ok(())
    }

    /// An empty value leaves the field of the header in force.
    pub fn get(&self, wanted: &[u8]) -> Option<&[u8]> {
        let last = self.0.iter().rfind(|(key, _)| key == wanted);
        last.map(|(_, value)| &value[..]).filter(|value| !value.is_empty())
    }

    pub fn number(&self, key: &[u8]) -> Result<Option<u64>> {
        self.get(key).map(decimal).transpose()
    }

    pub fn signed_number(&self, key: &[u8]) -> Result<Option<i128>> {
        self.get(key).map(parse_number).transpose()
    }

    /// Seconds in decimal, perhaps with a sign and a fraction.
    pub fn time(&self, key: &[u8]) -> Result<Option<Timestamp>> {
        const BILLION: i128 = 1_000_000_000;
        let Some(text) = self.get(key) else { return Ok(None) };
        let (sign, text) = text.strip_prefix(b"-").map_or((1, text), |rest| (-1, rest));
        let (whole, fraction) = split_at_first(text, b'.').unwrap_or((text, b""));
        let nanos: Vec<u8> =
            fraction.iter().copied().chain(std::iter::repeat(b'0')).take(9).collect();
        let all = sign * (i128::from(decimal(whole)?) * BILLION + i128::from(decimal(&nanos)?));
        let secs = all.div_euclid(BILLION).try_into().map_err(|_| malformed())?;
        in_range(Timestamp { secs, nanos: all.rem_euclid(BILLION) as u32 }).map(Some)
    }

    /// The offsets and lengths of sparse formats 0.0 and 0.1.
    pub fn sparse_map(&self) -> Result<Vec<u64>> {
        if let Some(list) = self.get(b"GNU.sparse.map") {
            return list.split(|byte| *byte == b',').map(decimal).collect();
        }
        let is_number = |key: &[u8]| matches!(key, b"GNU.sparse.offset" | b"GNU.sparse.numbytes");
        self.0.iter().filter(|(key, _)| is_number(key)).map(|(_, value)| decimal(value)).collect()
    }

    /// The extended attributes, sorted by name. bsdtar writes each twice, in two encodings.
    pub fn xattrs(&self) -> Result<Vec<(Vec<u8>, Vec<u8>)>> {
        let has_encoded = self.0.iter().any(|(key, _)| key.starts_with(b"LIBARCHIVE.xattr."));
        let mut found = BTreeMap::new();
        for (key, value) in &self.0 {
            if let Some(name) = key.strip_prefix(b"LIBARCHIVE.xattr.") {
                found.insert(unescape(name, |_| true), base64(value).ok_or_else(malformed)?);
            } else if let Some(name) = key.strip_prefix(b"SCHILY.xattr.").filter(|_| !has_encoded) {
                found.insert(unescape(name, |byte| b"%=".contains(&byte)), value.clone());
            } else if key == b"SCHILY.acl.ace" {
                // An NFSv4 ACL. The tree counts it among the attributes that Linux does not support.
                found.insert(key.clone(), Vec::new());
            } else if key == b"RHT.security.selinux" {
                found.entry(b"security.selinux".to_vec()).or_insert([value, &b"\0"[..]].concat());
            }
        }
        Ok(found.into_iter().collect())
    }

    pub fn acls(&self) -> Vec<(&'static [u8], Vec<u8>)> {
        let keys =
            [(acl::ACCESS, &b"SCHILY.acl.access"[..]), (acl::DEFAULT, b"SCHILY.acl.default")];
        keys.into_iter().filter_map(|(name, key)| Some((name, self.get(key)?.to_vec()))).collect()
    }
}

/// Decodes each `%XX` that stands for a byte which the writer escapes.
fn unescape(mut text: &[u8], is_escaped: fn(u8) -> bool) -> Vec<u8> {
    let mut bytes = Vec::new();
    while let Some((first, rest)) = text.split_first() {
        let hex = rest.get(..2).filter(|_| *first == b'%').and_then(|hex| str::from_utf8(hex).ok());
        let coded =
            hex.and_then(|hex| u8::from_str_radix(hex, 16).ok()).filter(|byte| is_escaped(*byte));
        bytes.push(coded.unwrap_or(*first));
        text = &rest[if coded.is_some() { 2 } else { 0 }..];
    }
    bytes
}

fn base64(text: &[u8]) -> Option<Vec<u8>> {
    const DIGITS: &[u8] = b"ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz0123456789+/";
    let mut bytes = Vec::new();
    let mut bits = 0usize;
    let mut count = 0;
    for digit in text.iter().take_while(|digit| **digit != b'=') {
        bits = bits << 6 | DIGITS.iter().position(|known| known == digit)?;
        count += 6;
        if count >= 8 {
            count -= 8;
            bytes.push((bits >> count) as u8);
        }
    }
    Some(bytes)
}
