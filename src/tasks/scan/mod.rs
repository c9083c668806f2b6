//! Finds the volumes of a disk whose partition table is lost or wrong. It writes nothing.
//!
//! `headers` collects every header that could start a volume, `overlap` decides which of them are
//! in use, and `script` describes a table for those.

mod evidence;
mod headers;
mod overlap;
mod script;

use std::ops::Range;

pub use script::sfdisk_script;

use crate::device::ByteOffset;
use crate::error::Result;
use crate::files::Job;
use crate::image::ImageTree;
use crate::layers::partition::{Partition, Table};
use crate::signatures::Signature;
use headers::Headers;

#[derive(Clone)]
pub struct ScannedVolume {
    pub offset: ByteOffset,
    /// The place of the magic number by which it was found.
    header: ByteOffset,
    /// `None` if the header does not say, as with LUKS.
    pub size: Option<u64>,
    pub signature: &'static Signature,
    /// The exact format if the volume opens, such as `ext4`, and else the signature's name.
    pub format: String,
    pub label: Vec<u8>,
    pub uuid: String,
    /// Its primary superblock or boot sector is gone.
    pub is_from_backup: bool,
    /// Whether `--offset` opens it.
    pub opens: bool,
    pub state: State,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum State {
    Current,
    /// The volume at this offset has taken its space. Without proof, that is a guess.
    Older {
        under: ByteOffset,
        is_guess: bool,
    },
    /// It is the content of a file or a logical volume in the volume at this offset.
    Inside(ByteOffset),
}

impl ScannedVolume {
    /// The end of its size, or else of its header.
    fn end(&self) -> ByteOffset {
        self.offset.saturating_add(self.size.unwrap_or(1))
    }

    /// Whether the partition starts with this volume, and is large enough for it.
    fn fits(&self, partition: &Partition) -> bool {
        !partition.is_container
            && partition.start == self.offset
            && partition.size >= self.size.unwrap_or(0)
    }

    /// The number of the partition that holds it.
    pub fn partition_in(&self, table: Option<&Table>) -> Option<u32> {
        Some(table?.partitions.iter().find(|partition| self.fits(partition))?.number)
    }
}

pub struct Scan {
    /// In the order of their offsets.
    pub volumes: Vec<ScannedVolume>,
    /// The disk's own table or a backup GPT, whichever lists more of the current volumes.
    pub table: Option<Table>,
    /// The ranges that were skipped because of read errors.
    pub unreadable: Vec<Range<ByteOffset>>,
}

impl Scan {
    pub fn current(&self) -> impl Iterator<Item = &ScannedVolume> {
        self.volumes.iter().filter(|volume| volume.state == State::Current)
    }
}

/// Searches the usual offsets and passes their volumes to `report`, and then searches every sector.
pub fn scan(
    tree: &ImageTree,
    job: &Job<'_>,
    report: impl FnOnce(&Scan) -> Result<()>,
) -> Result<Scan> {
    let mut headers = Headers::new(tree);
    headers.search_usual_offsets(job)?;
    report(&conclude(tree, &headers, job)?)?;
    headers.search_every_sector(job)?;
    conclude(tree, &headers, job)
}

fn conclude(tree: &ImageTree, headers: &Headers<'_>, job: &Job<'_>) -> Result<Scan> {
    let volumes = overlap::resolve(tree, headers.volumes(), job)?;
    let listed = |table: &&Table| {
        let is_listed = |it: &&ScannedVolume| it.partition_in(Some(table)).is_some();
        volumes.iter().filter(|it| it.state == State::Current).filter(is_listed).count()
    };
    let table = headers.backup_tables.iter().chain(tree.table()).max_by_key(listed).cloned();
    Ok(Scan { volumes, table, unreadable: headers.unreadable.clone() })
}
