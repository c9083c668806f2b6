//! The form in which a directory with the casefold flag compares and hashes names: full case
//! folding and canonical decomposition by Unicode 12.1, without the ignorable characters.
//!
//! Unicode never changes either mapping for a character that it has assigned, so today's tables
//! serve as long as later characters are left alone.

mod ranges;

use std::borrow::Cow;

use unicode_normalization::char::{canonical_combining_class, decompose_canonical};

use super::inode::{Flags, Inode};

/// The superblock's number for this encoding.
pub const UTF8_12_1: u16 = 1;
/// The encoding flag that forbids names which are not UTF-8.
pub const STRICT: u16 = 1;

fn is_in(ranges: &[(u32, u32)], c: char) -> bool {
    let next = ranges.partition_point(|(_, last)| *last < c.into());
    ranges.get(next).is_some_and(|(first, _)| *first <= c.into())
}

fn fold_case(c: char, emit: impl FnMut(char)) {
    match c {
        // The dotless i is its own letter, and Cherokee folds to upper case.
        '\u{131}' => std::iter::once(c).for_each(emit),
        '\u{13a0}'..='\u{13ff}' | '\u{ab70}'..='\u{abbf}' => c.to_uppercase().for_each(emit),
        _ => c
            .to_lowercase()
            .flat_map(char::to_uppercase)
            .flat_map(char::to_lowercase)
            .for_each(emit),
    }
}

fn fold_text(name: &str) -> String {
    // Each character with its combining class. An ignorable one still separates two runs of marks.
    let mut parts: Vec<(u8, Option<char>)> = Vec::new();
    for c in name.chars() {
        if is_in(ranges::IGNORABLE, c) {
            parts.push((0, None));
        } else if is_in(ranges::AFFECTED, c) {
            let mut push = |part| parts.push((canonical_combining_class(part), Some(part)));
            fold_case(c, |folded| decompose_canonical(folded, &mut push));
        } else {
            parts.push((0, Some(c.to_ascii_lowercase())));
        }
    }
    parts
        .split_mut(|(class, _)| *class == 0)
        .for_each(|marks| marks.sort_by_key(|(class, _)| *class));
    parts.into_iter().filter_map(|(_, c)| c).collect()
}

/// The case-folded form of a name. A name that is not UTF-8 is returned unchanged.
pub fn fold(name: &[u8]) -> Cow<'_, [u8]> {
    match str::from_utf8(name) {
        Ok(text) if !text.is_ascii() => fold_text(text).into_bytes().into(),
        Ok(_) if name.iter().any(u8::is_ascii_uppercase) => name.to_ascii_lowercase().into(),
        _ => name.into(),
    }
}

/// The form in which `dir` compares a name: folded if the directory has the casefold flag.
pub fn key<'a>(dir: &Inode, name: &'a [u8]) -> Cow<'a, [u8]> {
    if dir.has(Flags::CASEFOLD) { fold(name) } else { name.into() }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The expected values are what libext2fs 1.47.0 gives.
    #[test]
    fn names_fold_as_in_e2fsprogs() {
        for (name, folded) in [
            ("Straße", "strasse"),
            ("İı", "i\u{307}ı"),
            ("a\u{301}\u{323}", "a\u{323}\u{301}"),
            ("a\u{301}\u{200b}\u{323}", "a\u{301}\u{323}"),
            ("\u{1fb3}\u{323}", "αι\u{323}"),
            ("a\u{301}\u{1abf}", "a\u{301}\u{1abf}"),
        ] {
            assert_eq!(fold(name.as_bytes()), folded.as_bytes(), "{name}");
        }
        assert_eq!(fold(b"A\xff"), &b"A\xff"[..]);
        let every: String = ('\u{1}'..=char::MAX).flat_map(|c| [c, '/']).collect();
        let crc = crc::Crc::<u32>::new(&crc::CRC_32_ISO_HDLC);
        assert_eq!(crc.checksum(&fold(every.as_bytes())), 0x0c11_0a35);
    }
}
