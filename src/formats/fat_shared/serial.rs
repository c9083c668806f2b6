//! The serial number, which stands where other formats have a UUID.

use crate::error::{Error, Result};
use crate::fs::Recipe;

/// Parses a serial number as `blkid` prints it, with or without the hyphen.
pub fn parse(text: &str) -> Result<u32> {
    let digits = match text.trim().split_once('-') {
        Some((high, low)) if high.len() == 4 => format!("{high}{low}"),
        _ => text.trim().trim_start_matches("0x").to_owned(),
    };
    let is_whole = digits.len() == 8 && digits.bytes().all(|digit| digit.is_ascii_hexdigit());
    u32::from_str_radix(&digits, 16).ok().filter(|_| is_whole).ok_or_else(|| {
        Error::Invalid(format!(
            "`{}` does not suit this format, whose UUID is a serial number: write it like \
                 1A2B-3C4D",
            text.escape_debug()
        ))
    })
}

/// The number as `blkid` prints it.
pub fn text(serial: u32) -> String {
    format!("{:04X}-{:04X}", serial >> 16, serial & 0xffff)
}

/// The serial number of a new volume. This also refuses the options that only other formats have.
pub fn of(recipe: &Recipe) -> Result<u32> {
    let has_features = recipe.features.as_ref().is_some_and(|list| !list.trim().is_empty());
    match [("inodes", recipe.inodes.is_some()), ("features", has_features)]
        .iter()
        .find(|(_, is_given)| *is_given)
    {
        Some((what, _)) => {
            Err(Error::Invalid(format!("this format has no {what}: leave out --{what}")))
        }
        None => recipe.uuid.as_deref().map_or(Ok(crc32fast::hash(&recipe.seed)), parse),
    }
}
