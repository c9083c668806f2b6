//! Parses a layout file. Each value is checked alone; `plan` checks that they fit together.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use uuid::Uuid;

use super::text::{self, Given, Keys, Line, hex_digits};
use crate::error::{Error, Result};
use crate::fs::MkfsType;
use crate::layers::partition::Scheme;
use crate::layers::partition::new::{NAME_UNITS, TYPES, Type};
use crate::tasks::mkfs::Spec;
use crate::{formats, parse};

const DISK_KEYS: &[&str] =
    &["table", "size", "id", "sector-size", "align", "boot-code", "partition"];
const PARTITION_KEYS: &[&str] = &[
    "type",
    "name",
    "start",
    "size",
    "align",
    "bootable",
    "part-uuid",
    "raw",
    "format",
    "from",
    "label",
    "uuid",
    "owner",
    "cluster-size",
    "inodes",
    "features",
];
/// The partition keys that need `format`.
const VOLUME_KEYS: &[&str] = PARTITION_KEYS.split_at(9).1;
const USUAL_ALIGNMENT: u64 = 1 << 20;
const LONGEST_FILE: u64 = 1 << 20;

pub struct Layout {
    pub scheme: Scheme,
    pub size: Option<Given<u64>>,
    pub id: Option<Uuid>,
    pub sector_size: u64,
    pub align: u64,
    pub boot_code: Option<Given<PathBuf>>,
    pub parts: Vec<Part>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Size {
    Bytes(u64),
    /// Up to the next partition's `start`, or the end of the disk.
    Max,
}

/// A partition's type, as the layout gives it.
#[derive(Clone, Copy)]
pub enum TypeChoice {
    Fixed(Type),
    /// The usual one for the format that is made.
    ByFormat,
    /// As `ByFormat`, but basic data where that would be the Linux type.
    BasicData,
}

pub enum Content {
    Empty,
    Raw(Given<PathBuf>),
    Volume(Box<Volume>),
}

pub struct Volume {
    pub spec: Spec,
    pub from: Option<Given<PathBuf>>,
    /// The lines of the keys that went into `spec`.
    pub lines: Vec<(&'static str, Line)>,
}

pub struct Part {
    /// The line of its `[[partition]]` heading.
    pub line: Line,
    /// The number that Linux will give it.
    pub number: usize,
    pub kind: TypeChoice,
    pub name: String,
    pub start: Option<Given<u64>>,
    pub size: Option<Given<Size>>,
    pub align: u64,
    pub is_bootable: bool,
    pub id: Option<Given<Uuid>>,
    pub content: Content,
}

fn value<T>(given: Option<Given<T>>) -> Option<T> {
    given.map(|given| given.value)
}

fn one_of<T: Copy>(text: &str, choices: &[(&str, T)], advice: &str) -> Result<T, String> {
    let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text.trim()));
    found
        .map(|(_, choice)| *choice)
        .ok_or_else(|| format!("`{}` is unknown: write {advice}", text.escape_debug()))
}

fn format(text: &str) -> Result<&'static MkfsType, String> {
    formats::mkfs_type(text.trim()).ok_or_else(|| {
        let known: Vec<_> = formats::mkfs_types().map(|kind| kind.name).collect();
        format!("`{}` cannot be made: write one of {}", text.escape_debug(), known.join(", "))
    })
}

/// Parses the disk's id. An MBR's signature becomes the first 32 bits.
fn disk_id(scheme: Scheme, text: &str) -> Result<Uuid, String> {
    if scheme == Scheme::Gpt {
        return parse::uuid(text);
    }
    let signature = u32::from_str_radix(hex_digits(text).unwrap_or(text.trim()), 16);
    let id = signature.map(|signature| Uuid::from_fields(signature, 0, 0, &[0; 8]));
    id.map_err(|_| "an MBR's id has eight hex digits, such as \"0x1234abcd\"".into())
}

fn partition_type(scheme: Scheme, text: &str) -> Result<TypeChoice, String> {
    let name = text.trim().to_ascii_lowercase().replace(['_', ' '], "-");
    let named =
        TYPES.iter().find(|(known, _)| *known == name || (*known, &*name) == ("efi", "esp"));
    let of_format = || {
        formats::mkfs_type(&name)
            .map(|kind| formats::partition_type(kind.formats[0]))
            .map(Type::usual)
    };
    let byte = || {
        u8::from_str_radix(hex_digits(&name).unwrap_or(&name), 16).ok().and_then(Type::from_byte)
    };
    let guid = || parse::uuid(&name).ok().and_then(Type::from_guid);
    match named.map(|(_, kind)| *kind).or_else(of_format).or_else(byte).or_else(guid) {
        Some(_) if name == "basic-data" => Ok(TypeChoice::BasicData),
        Some(kind) if kind.suits(scheme) => Ok(TypeChoice::Fixed(kind)),
        _ => {
            let names: Vec<_> = TYPES
                .iter()
                .filter(|(_, kind)| kind.suits(scheme))
                .map(|(name, _)| *name)
                .collect();
            let (table, other) = match scheme {
                Scheme::Gpt => ("a GPT", "a GUID"),
                Scheme::Mbr => ("an MBR", "a byte such as \"0x0c\""),
            };
            Err(format!(
                "`{}` is no type for {table}: write {}, or {other}",
                text.escape_debug(),
                names.join(", ")
            ))
        }
    }
}

/// Fails for a decimal number where partitioning tools print hex.
fn refuse_decimal(keys: &Keys<'_>, key: &str, is_ambiguous: fn(&str) -> bool) -> Result<()> {
    let check = |text: &str| match keys.is_decimal(key) && is_ambiguous(text) {
        true => Err(format!("{text} could be decimal or hex: write it with 0x, such as 0x{text}")),
        false => Ok(()),
    };
    keys.get(key, check).map(drop)
}

fn path(keys: &Keys<'_>, key: &str, folder: &Path) -> Result<Option<Given<PathBuf>>> {
    keys.get(key, |text| match text {
        "" => Err("name a path, or leave the key out".into()),
        _ => Ok(folder.join(text)),
    })
}

impl Layout {
    pub fn read(file: &Path) -> Result<Self> {
        let mut bytes = Vec::new();
        let read =
            File::open(file).and_then(|file| file.take(LONGEST_FILE).read_to_end(&mut bytes));
        if read.map_err(|error| Error::io("cannot read the layout", error))? as u64 == LONGEST_FILE
        {
            return Err(Error::Invalid(
                "this is too long for a layout: name the layout first, and then the image".into(),
            ));
        }
        Self::parse(&text::decode(&bytes), crate::host::scratch::folder_of(file))
    }

    /// Relative paths start from `folder`.
    fn parse(text: &str, folder: &Path) -> Result<Self> {
        let keys = Keys::parse(text)?;
        keys.check(DISK_KEYS, PARTITION_KEYS, "under a [[partition]]")?;
        let partitions = keys.tables("partition")?;
        partitions.iter().try_for_each(|keys| {
            keys.check(PARTITION_KEYS, DISK_KEYS, "above the first [[partition]]")
        })?;
        let schemes = [
            ("gpt", Scheme::Gpt),
            ("mbr", Scheme::Mbr),
            ("dos", Scheme::Mbr),
            ("msdos", Scheme::Mbr),
        ];
        let scheme = value(keys.get("table", |text| one_of(text, &schemes, "\"gpt\" or \"mbr\""))?)
            .ok_or_else(|| {
                keys.line
                    .error("there is no `table`: start with table = \"gpt\" or table = \"mbr\"")
            })?;
        refuse_decimal(&keys, "id", |digits| digits.len() > 1)?;
        let mut layout = Self {
            scheme,
            size: None,
            id: value(keys.get("id", |text| disk_id(scheme, text))?),
            sector_size: value(keys.get("sector-size", parse::sector_size)?).unwrap_or(512),
            align: USUAL_ALIGNMENT,
            boot_code: path(&keys, "boot-code", folder)?,
            parts: Vec::new(),
        };
        layout.size = keys
            .size("size")?
            .map(|size| Given { value: size.value - size.value % layout.sector_size, ..size });
        layout.align = layout.alignment(&keys)?;
        if partitions.is_empty() {
            return Err(keys.line.error("there is no partition: add a [[partition]]"));
        } else if let Some(extra) = partitions.get(scheme.most_partitions()) {
            return Err(extra.line.error(format!(
                "this table holds at most {} partitions",
                scheme.most_partitions()
            )));
        }
        let primaries = scheme.primaries(partitions.len());
        for (index, keys) in partitions.iter().enumerate() {
            // The extended partition takes a number too.
            let part = layout.part(keys, index + 1 + usize::from(index >= primaries), folder)?;
            let is_same = |other: &&Part| part.id.is_some() && value(other.id) == value(part.id);
            if let Some((other, id)) = layout.parts.iter().find(is_same).zip(part.id) {
                return Err(id.line.error(format!(
                    "partition {} has this part-uuid too: give each its own",
                    other.number
                )));
            }
            layout.parts.push(part);
        }
        Ok(layout)
    }

    fn whole_sectors(&self, text: &str) -> Result<u64, String> {
        match text::size(text)? {
            bytes if bytes > 0 && bytes.is_multiple_of(self.sector_size) => Ok(bytes),
            bytes => Err(format!(
                "{bytes} bytes is not one or more whole sectors of {}: write it like \"1M\"",
                self.sector_size
            )),
        }
    }

    fn alignment(&self, keys: &Keys<'_>) -> Result<u64> {
        Ok(value(keys.get("align", |text| self.whole_sectors(text))?).unwrap_or(self.align))
    }

    fn part(&self, keys: &Keys<'_>, number: usize, folder: &Path) -> Result<Part> {
        let gpt_only = || match self.scheme {
            Scheme::Gpt => Ok(()),
            Scheme::Mbr => {
                Err("an MBR cannot hold it: leave it out, or write table = \"gpt\"".to_owned())
            }
        };
        let name =
            |text: &str| match text.encode_utf16().count() <= NAME_UNITS && !text.contains('\0') {
                true => gpt_only().map(|()| text.to_owned()),
                false => Err(format!("it may have at most {NAME_UNITS} characters")),
            };
        let size = |text: &str| match text.trim().eq_ignore_ascii_case("max") {
            true => Ok(Size::Max),
            false => match text::size(text)? {
                0 => Err("a partition cannot be empty: leave out `size` to fit its content".into()),
                bytes => Ok(Size::Bytes(bytes.next_multiple_of(self.sector_size))),
            },
        };
        refuse_decimal(keys, "type", |digits| digits.len() == 2)?;
        let truths = [("true", true), ("false", false)];
        Ok(Part {
            line: keys.line,
            number,
            kind: value(keys.get("type", |text| partition_type(self.scheme, text))?)
                .unwrap_or(TypeChoice::ByFormat),
            name: value(keys.get("name", name)?).unwrap_or_default(),
            start: keys.get("start", |text| self.whole_sectors(text))?,
            size: keys.get("size", size)?,
            align: self.alignment(keys)?,
            is_bootable: value(
                keys.get("bootable", |text| one_of(text, &truths, "true or false"))?,
            )
            .unwrap_or(false),
            id: keys.get("part-uuid", |text| gpt_only().and_then(|()| parse::uuid(text)))?,
            content: content(keys, folder)?,
        })
    }
}

fn content(keys: &Keys<'_>, folder: &Path) -> Result<Content> {
    let mut lines = Vec::new();
    for key in VOLUME_KEYS {
        lines.extend(keys.text(key)?.map(|given| (*key, given.line)));
    }
    let kind = match (keys.get("format", format)?, path(keys, "raw", folder)?, lines.first()) {
        (Some(kind), None, _) => kind.value,
        (Some(_), Some(raw), _) => {
            return Err(raw
                .line
                .error("a partition has a `format` or a `raw` file: leave one out"));
        }
        (None, _, Some((key, line))) => {
            return Err(
                line.error(format!("`{key}` is for a volume: add a `format`, or leave it out"))
            );
        }
        (None, raw, None) => return Ok(raw.map_or(Content::Empty, Content::Raw)),
    };
    let spec = Spec {
        formats: kind.formats,
        label: value(keys.text("label")?).unwrap_or_default(),
        cluster_size: value(keys.size("cluster-size")?),
        owner: value(keys.get("owner", parse::owner)?),
        uuid: value(keys.text("uuid")?),
        inodes: value(keys.get("inodes", parse::count)?),
        features: value(keys.text("features")?),
    };
    Ok(Content::Volume(Box::new(Volume { spec, from: path(keys, "from", folder)?, lines })))
}
