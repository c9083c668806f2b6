//! One node of the image tree: a stretch of bytes, and what it holds.

use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use crate::device::{ByteOffset, Device};
use crate::error::Error;
use crate::fs::{Family, Match, Rank};
use crate::layers::partition::{Partition, Table};
use crate::layers::{Layer, Mapping, Opened, RelatedFiles};
use crate::signatures::{Found, Kind};

/// A region's place in its tree. A new survey makes new ids.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RegionId(pub(super) usize);

#[derive(Clone)]
pub struct Region {
    pub id: RegionId,
    pub parent: Option<RegionId>,
    /// The name that its layer gave it, such as `2`. Empty for a container's only child.
    pub name: String,
    /// The names from the root down, joined by `/`. `--volume` takes any end of it.
    pub path: String,
    /// The size that its layer states. In a truncated image, `device` is shorter.
    pub size: u64,
    pub device: Arc<dyn Device>,
    /// Where it starts on the disk. `None` unless it is a plain range of the disk's bytes.
    pub offset: Option<ByteOffset>,
    pub partition: Option<Partition>,
    pub content: Content,
    /// Other live signatures in the same bytes. With any, the region is contested.
    pub rivals: Vec<Found>,
    /// Why this layer, or one beneath it, cannot be written.
    pub read_only: Option<String>,
    /// The sector size that a block device or a layer reports.
    pub sector_size: Option<u64>,
    /// The layer whose header it has, even if that layer is closed or has refused it.
    pub(super) layer: Option<&'static dyn Layer>,
    /// The signature of that layer, which has its label and UUID.
    pub(super) layer_signature: Option<Found>,
    /// The members of its RAID or volume group. The first one lists the children of all.
    pub(super) group: Vec<RegionId>,
    pub(super) role: Role,
    pub(super) mapping: Mapping,
    /// The ranges of the disk that store it.
    pub(super) disk_ranges: Vec<Range<ByteOffset>>,
    /// Whether `disk_ranges` is one range that holds its bytes in order.
    pub(super) is_linear: bool,
    /// A read that failed while it was examined, and may have hidden a signature.
    pub(super) unread: Option<Arc<Error>>,
    /// Set if it is a file, as opposed to a part of a disk. A container in it opens by itself.
    pub(super) as_file: Option<FileRegion>,
    /// It lies in a compressed stream, where each far read is expensive.
    pub(super) is_slow: bool,
}

#[derive(Clone)]
pub(super) struct FileRegion {
    /// Where a container in this file finds the files that it names, and its own path there.
    pub origin: Option<(Arc<dyn RelatedFiles>, PathBuf)>,
}

/// Why a region is in the tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Role {
    /// It is the root, or a layer lists it.
    Listed,
    /// It starts at byte 0 of a partitioned disk: a hybrid disc, or a leftover.
    UnderTable,
    /// It is a second tree of files on one disc, as UDF is beside ISO 9660.
    SecondView,
    /// The user gave its offset.
    AtOffset,
}

#[derive(Clone)]
pub enum Content {
    Layer(&'static dyn Layer, Arc<Opened>),
    /// Not opened until it is chosen. Names the layer, if one has been detected.
    Closed(Option<&'static dyn Layer>),
    Volume(&'static dyn Family, Match),
    /// Something of the signature table that we do not open.
    Foreign(Found),
    /// A read failed, or a layer refused the region.
    Unreadable(Arc<Error>),
    Unknown,
}

impl Region {
    pub fn family(&self) -> Option<&'static dyn Family> {
        match self.content {
            Content::Volume(family, _) => Some(family),
            _ => None,
        }
    }

    pub fn is_volume(&self) -> bool {
        self.family().is_some()
    }

    /// Whether it holds a volume whose primary superblock or boot sector is good.
    pub fn is_intact_volume(&self) -> bool {
        matches!(self.content, Content::Volume(_, Match::Primary))
    }

    pub(super) fn is_disc(&self) -> bool {
        self.family().is_some_and(|family| family.allows_partition_table())
    }

    /// Whether it holds, or may hold, somebody's files.
    pub fn may_hold_files(&self) -> bool {
        match &self.content {
            Content::Foreign(found) => {
                matches!(found.signature.kind, Kind::FileSystem | Kind::Member | Kind::Encrypted)
            }
            Content::Volume(..) | Content::Closed(_) | Content::Unreadable(_) => true,
            Content::Layer(..) | Content::Unknown => false,
        }
    }

    /// Whether it holds something that we recognise, other than firmware or a document.
    pub(super) fn holds_anything(&self) -> bool {
        match &self.content {
            Content::Foreign(it) => !matches!(it.signature.kind, Kind::Firmware | Kind::Document),
            Content::Unknown => false,
            Content::Unreadable(_) => self.layer_signature.is_some(),
            Content::Layer(..) | Content::Closed(_) | Content::Volume(..) => true,
        }
    }

    /// The partition table that it holds.
    pub fn table(&self) -> Option<&Table> {
        match &self.content {
            Content::Layer(_, opened) => opened.table.as_ref(),
            _ => None,
        }
    }

    /// Its number, if it is a partition of the disk's own table.
    pub fn number(&self) -> Option<u32> {
        let number = self.partition.as_ref().map(|partition| partition.number);
        number.filter(|_| self.path == self.name && self.offset.is_some())
    }

    pub fn is_extended_partition(&self) -> bool {
        self.partition.as_ref().is_some_and(|partition| partition.is_container)
    }

    /// Its bytes in its parent, if it is a plain range of them.
    pub(super) fn range_in_parent(&self) -> Option<Range<ByteOffset>> {
        match self.mapping {
            Mapping::Window(start) => Some(start..start.saturating_add(self.size)),
            _ => None,
        }
    }

    /// Its bytes on the disk, if it is a plain range of them.
    pub fn range(&self) -> Option<Range<ByteOffset>> {
        self.offset.map(|start| start..start.saturating_add(self.size))
    }

    /// The ranges of the disk that store `range` of this region. They may hold more of it.
    pub(super) fn to_disk(&self, range: Range<ByteOffset>) -> Vec<Range<ByteOffset>> {
        match &self.disk_ranges[..] {
            [whole] if self.is_linear => {
                // A cipher rewrites whole sectors.
                let unit = self.sector_size.filter(|_| self.offset.is_none()).unwrap_or(1);
                let end = range.end.checked_next_multiple_of(unit).unwrap_or(u64::MAX);
                let [start, end] = [range.start - range.start % unit, end]
                    .map(|at| whole.start.saturating_add(at).min(whole.end));
                std::iter::once(start..end).collect()
            }
            all => all.to_vec(),
        }
    }

    /// A volume in a deeper layer never displaces a default that a shallower one gave.
    pub(super) fn rank(&self) -> Option<Rank> {
        let is_shallow = self.offset.is_some() && !self.path.contains('/');
        let is_ranked = is_shallow && self.role != Role::SecondView;
        self.family().map(|family| if is_ranked { family.rank() } else { Rank::LastChoice })
    }
}
