//! Names and labels: which are legal, and how a stored name reads.

use zerocopy::{FromZeros, transmute};

use super::entry::{Entry, LabelEntry, Type};
use crate::error::{Errno, Error, Result};
use crate::formats::fat_shared::name::{MAX_NAME, is_forbidden, one_component};
use crate::text::printable;

/// A name from a caller. `None` if it is not text.
pub fn parse(name: &[u8]) -> Result<Option<&str>> {
    let too_long = |text: &str| text.trim_end_matches('.').encode_utf16().count() > MAX_NAME;
    match std::str::from_utf8(name) {
        Ok(text) if text.len() > MAX_NAME && too_long(text) => Err(Errno::NAMETOOLONG.into()),
        text => Ok(text.ok()),
    }
}

/// A name that may be given to a node. Dots at its end are dropped, or else refused.
pub fn parse_new(name: &[u8], keep_last_dots: bool) -> Result<&str> {
    let text = parse(name)?.filter(|text| !(keep_last_dots && text.ends_with('.')));
    let text = text.map(|text| text.trim_end_matches('.'));
    Ok(text.filter(|text| !text.is_empty() && !text.contains(is_forbidden)).ok_or(Errno::INVAL)?)
}

/// The name to show. Whatever the image holds, it is one harmless path component.
pub fn text(units: &[u16]) -> String {
    match String::from_utf16_lossy(units) {
        dots if dots.bytes().all(|byte| byte == b'.') => dots.replace('.', "_"),
        text => one_component(text),
    }
}

pub fn label_entry(text: &str) -> Result<Entry> {
    let len = text.encode_utf16().count();
    if len > LabelEntry::MAX_LEN || text.contains(is_forbidden) {
        return Err(Error::Invalid(format!(
            "the label \"{}\" is not valid on exFAT: use at most 11 characters, and none of \
             \"*/:<>?\\|",
            printable(text.as_bytes())
        )));
    }
    let mut entry = LabelEntry { kind: Type::LABEL, len: len as u8, ..LabelEntry::new_zeroed() };
    entry.units.iter_mut().zip(text.encode_utf16()).for_each(|(to, from)| to.set(from));
    Ok(transmute!(entry))
}
