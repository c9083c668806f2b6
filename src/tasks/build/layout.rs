//! Parses a layout file. Each value is checked alone; `plan` checks that they fit together.

use std::fs::File;
use std::io::Read;
use std::path::{Path, PathBuf};

use uuid::Uuid;

use super::content::{Content, path};
use super::numbers;
use super::text::{self, Given, Keys, Line, hex_digits, value};
use super::types::{self, TypeChoice, partition_type};
use crate::error::{Error, Result};
use crate::layers::partition::Scheme;
use crate::layers::partition::new::NAME_UNITS;
use crate::parse;

const DISK_KEYS: &[&str] =
    &["table", "size", "id", "sector-size", "align", "boot-code", "partition", "blob"];
const BLOB_KEYS: &[&str] = &["raw", "start"];
const PARTITION_KEYS: &[&str] = &[
    "type",
    "number",
    "name",
    "start",
    "size",
    "align",
    "bootable",
    "attributes",
    "part-uuid",
    "raw",
    "format",
    "from",
    "exclude",
    "label",
    "uuid",
    "owner",
    "cluster-size",
    "inodes",
    "features",
];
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
    pub blobs: Vec<GivenBlob>,
}

pub struct GivenBlob {
    pub raw: Given<PathBuf>,
    pub start: Given<u64>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Size {
    Bytes(u64),
    /// The content, and this much free space.
    Plus(u64),
    /// Up to the next partition's `start`, or the end of the disk.
    Max,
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
    pub attributes: u64,
    pub id: Option<Given<Uuid>>,
    pub content: Content,
}

fn one_of<T: Copy>(text: &str, choices: &[(&str, T)], advice: &str) -> Result<T, String> {
    let found = choices.iter().find(|(name, _)| name.eq_ignore_ascii_case(text.trim()));
    found
        .map(|(_, choice)| *choice)
        .ok_or_else(|| format!("`{}` is unknown: write {advice}", text.escape_debug()))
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

/// Fails for a decimal number where partitioning tools print hex.
fn refuse_decimal(keys: &Keys<'_>, key: &str, is_ambiguous: fn(&str) -> bool) -> Result<()> {
    let check = |text: &str| match keys.is_decimal(key) && is_ambiguous(text) {
        true => Err(format!("{text} could be decimal or hex: write it with 0x, such as 0x{text}")),
        false => Ok(()),
    };
    keys.get(key, check).map(drop)
}

fn blob(keys: &Keys<'_>, folder: &Path) -> Result<GivenBlob> {
    keys.check(BLOB_KEYS, PARTITION_KEYS, "under a [[partition]]")?;
    let given = path(keys, "raw", folder)?.zip(keys.size("start")?);
    let incomplete = || keys.line.error("a blob needs a `raw` file and a `start`: give it both");
    given.map(|(raw, start)| GivenBlob { raw, start }).ok_or_else(incomplete)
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
            blobs: keys
                .tables("blob")?
                .iter()
                .map(|keys| blob(keys, folder))
                .collect::<Result<_>>()?,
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
        for (keys, number) in partitions.iter().zip(numbers::assign(scheme, &partitions)?) {
            let part = layout.part(keys, number, folder)?;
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
        let size = |text: &str| match text.trim().strip_prefix('+') {
            Some(free) => text::size(free).map(|bytes| Size::Plus(bytes.min(1 << 60))),
            None if text.trim().eq_ignore_ascii_case("max") => Ok(Size::Max),
            None => match text::size(text)? {
                0 => Err("a partition cannot be empty: leave out `size` to fit its content".into()),
                bytes => Ok(Size::Bytes(bytes.next_multiple_of(self.sector_size))),
            },
        };
        refuse_decimal(keys, "type", |digits| digits.len() == 2)?;
        let attributes =
            keys.list("attributes", |text| gpt_only().and_then(|()| types::attribute(text)))?;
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
            attributes: attributes.iter().fold(0, |all, mask| all | mask.value),
            id: keys.get("part-uuid", |text| gpt_only().and_then(|()| parse::uuid(text)))?,
            content: Content::parse(keys, folder)?,
        })
    }
}
