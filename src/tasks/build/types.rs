//! The names of partition types and of GPT attributes in a layout.

use super::discoverable;
use super::text::hex_digits;
use crate::layers::partition::Scheme;
use crate::layers::partition::new::{TYPES, Type};
use crate::{formats, parse};

/// The bits of a GPT entry's attributes. UEFI defines the first three, and Microsoft and the
/// Discoverable Partitions Specification the others.
const ATTRIBUTES: &[(&str, u32)] = &[
    ("required", 0),
    ("no-block-io-protocol", 1),
    ("legacy-bios-bootable", 2),
    ("grow-file-system", 59),
    ("read-only", 60),
    ("shadow-copy", 61),
    ("hidden", 62),
    ("no-auto", 63),
];

/// A partition's type, as the layout gives it.
#[derive(Clone, Copy)]
pub enum TypeChoice {
    Fixed(Type),
    /// The usual one for the format that is made.
    ByFormat,
    /// As `ByFormat`, but basic data where that would be the Linux type.
    BasicData,
}

fn plain_name(text: &str) -> String {
    text.trim().to_ascii_lowercase().replace(['_', ' '], "-")
}

pub fn partition_type(scheme: Scheme, text: &str) -> Result<TypeChoice, String> {
    let name = plain_name(text);
    let usual_name = match &*name {
        "esp" => "efi",
        "linux-generic" => "linux",
        other => other,
    };
    let named = TYPES.iter().find(|(known, _)| *known == usual_name).map(|(_, kind)| *kind);
    let of_format = || {
        formats::mkfs_type(&name)
            .map(|kind| formats::partition_type(kind.formats[0]))
            .map(Type::usual)
    };
    let byte = || {
        u8::from_str_radix(hex_digits(&name).unwrap_or(&name), 16).ok().and_then(Type::from_byte)
    };
    let guid = || discoverable::guid(&name).or(parse::uuid(&name).ok()).and_then(Type::from_guid);
    match named.or_else(of_format).or_else(byte).or_else(guid) {
        Some(_) if name == "basic-data" => Ok(TypeChoice::BasicData),
        Some(kind) if kind.suits(scheme) => Ok(TypeChoice::Fixed(kind)),
        _ => {
            let suitable = TYPES.iter().filter(|(_, kind)| kind.suits(scheme));
            let names: Vec<_> = suitable.map(|(name, _)| *name).collect();
            let (table, other) = match scheme {
                Scheme::Gpt => ("a GPT", "a discoverable type such as root-x86-64, or a GUID"),
                Scheme::Mbr => ("an MBR", "or a byte such as \"0x0c\""),
            };
            Err(format!(
                "`{}` is no type for {table}: write {}, {other}",
                text.escape_debug(),
                names.join(", ")
            ))
        }
    }
}

/// The mask of the attribute with this name or bit number.
pub fn attribute(text: &str) -> Result<u64, String> {
    let name = plain_name(text);
    let usual_name = match &*name {
        "required-partition" => "required",
        "no-automount" => "no-auto",
        "growfs" => "grow-file-system",
        other => other,
    };
    let named = ATTRIBUTES.iter().find(|(known, _)| *known == usual_name).map(|(_, bit)| *bit);
    named.or(name.parse().ok()).and_then(|bit| 1u64.checked_shl(bit)).ok_or_else(|| {
        let names: Vec<_> = ATTRIBUTES.iter().map(|(name, _)| *name).collect();
        format!(
            "`{}` is unknown: write {}, or the number of a bit from 0 to 63",
            text.escape_debug(),
            names.join(", ")
        )
    })
}
