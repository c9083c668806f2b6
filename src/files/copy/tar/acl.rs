//! Converts an ACL between the text in an archive and the attribute that Linux keeps.

use crate::error::{Error, Result};
use crate::files::accounts::Account;
use crate::text::printable;

pub const ACCESS: &[u8] = b"system.posix_acl_access";
pub const DEFAULT: &[u8] = b"system.posix_acl_default";
const VERSION: u32 = 2;
const NO_ID: u32 = u32::MAX;

/// The kinds of entry, in the order in which they are stored.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Tag {
    Owner = 0x01,
    User = 0x02,
    OwningGroup = 0x04,
    Group = 0x08,
    Mask = 0x10,
    Other = 0x20,
}

/// `None` for an access ACL that is equivalent to the mode.
pub fn encode(
    name: &[u8],
    text: &[u8],
    mut id_of: impl FnMut(Account, &str) -> Result<u32>,
) -> Result<Option<Vec<u8>>> {
    let malformed = || Error::Invalid(format!("its ACL is malformed: {}", printable(text)));
    let text = String::from_utf8_lossy(text);
    let lines = text.lines().flat_map(|line| line.split('#').next().unwrap_or_default().split(','));
    let mut entries = Vec::new();
    for line in lines.map(str::trim).filter(|line| !line.is_empty()) {
        let fields: Vec<&str> = line.strip_prefix("default:").unwrap_or(line).split(':').collect();
        // star and bsdtar add the id to a name.
        let (class, who, rights, id) = match fields[..] {
            [class, rights] => (class, "", rights, ""),
            [class, who, rights] => (class, who, rights, who),
            [class, who, rights, id] => (class, who, rights, id),
            _ => return Err(malformed()),
        };
        let mut id_as = |account| id.parse().or_else(|_| id_of(account, who));
        let (tag, id) = match (class, who) {
            ("user" | "u", "") => (Tag::Owner, NO_ID),
            ("user" | "u", _) => (Tag::User, id_as(Account::User)?),
            ("group" | "g", "") => (Tag::OwningGroup, NO_ID),
            ("group" | "g", _) => (Tag::Group, id_as(Account::Group)?),
            ("mask" | "m", "") => (Tag::Mask, NO_ID),
            ("other" | "o", "") => (Tag::Other, NO_ID),
            _ => return Err(malformed()),
        };
        let bit = |(letter, bit)| if rights.contains(letter) { bit } else { 0 };
        entries.push((tag, id, [('r', 4), ('w', 2), ('x', 1)].map(bit).iter().sum::<u16>()));
    }
    if entries.is_empty() || name == ACCESS && entries.len() <= 3 {
        return Ok(None);
    }
    entries.sort_unstable();
    let stored = entries.into_iter().flat_map(|(tag, id, rights)| {
        [&(tag as u16).to_le_bytes()[..], &rights.to_le_bytes(), &id.to_le_bytes()].concat()
    });
    Ok(Some(VERSION.to_le_bytes().into_iter().chain(stored).collect()))
}

/// The text for an archive, with ids as numbers. `None` if the attribute is malformed.
pub fn decode(value: &[u8]) -> Option<String> {
    let (entries, rest) = value.strip_prefix(&VERSION.to_le_bytes())?.as_chunks::<8>();
    let line = |&[low, high, rights, _, ref id @ ..]: &[u8; 8]| {
        let tag = u16::from_le_bytes([low, high]);
        let (class, is_named) = [
            (Tag::Owner, "user", false),
            (Tag::User, "user", true),
            (Tag::OwningGroup, "group", false),
            (Tag::Group, "group", true),
            (Tag::Mask, "mask", false),
            (Tag::Other, "other", false),
        ]
        .into_iter()
        .find_map(|(known, class, is_named)| (known as u16 == tag).then_some((class, is_named)))?;
        let who = if is_named { u32::from_le_bytes(*id).to_string() } else { String::new() };
        let letter = |(letter, bit): (char, u8)| if rights & bit != 0 { letter } else { '-' };
        let rights = String::from_iter([('r', 4), ('w', 2), ('x', 1)].map(letter));
        Some(format!("{class}:{who}:{rights}\n"))
    };
    entries.iter().map(line).collect::<Option<String>>().filter(|_| rest.is_empty())
}
