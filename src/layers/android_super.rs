//! Android's `super` partition, which holds dynamic partitions such as `system` and `vendor`.
//! They are only read: verified boot rejects a partition that has changed.
//!
//! The format: <https://android.googlesource.com/platform/system/core/+/refs/heads/android14-release/fs_mgr/liblp/include/liblp/metadata_format.h>

use std::io;
use std::ops::Range;
use std::sync::Arc;

use sha2::{Digest, Sha256};

use super::fields::{self, cannot_read, checksum_matches, le16, le32, le64};
use super::{Child, Class, Context, Layer, Opened, Probe};
use crate::device::{ByteOffset, Device, SECTOR, Segment, Stripe};
use crate::error::{Error, Result};

const LP_METADATA_GEOMETRY_MAGIC: u32 = 0x616c_4467;
const LP_METADATA_HEADER_MAGIC: u32 = 0x414c_5030;
const LP_METADATA_MAJOR_VERSION: u16 = 10;
const LP_METADATA_MINOR_VERSION_MAX: u16 = 2;
const LP_PARTITION_ATTR_SLOT_SUFFIXED: u32 = 2;
const LP_TARGET_TYPE_LINEAR: u32 = 0;
const LP_TARGET_TYPE_ZERO: u32 = 1;

/// The geometry and its backup. The slots of metadata follow, and then their backups.
const GEOMETRIES: [ByteOffset; 2] = [4096, 8192];
const FIRST_SLOT: ByteOffset = 12288;
const GEOMETRY_SIZE: usize = 52;
const PARTITION_SIZE: usize = 52;
const EXTENT_SIZE: usize = 24;
const BLOCK_DEVICE_SIZE: usize = 64;

/// Phones use 64 KiB, and have a few dozen partitions.
const MAX_METADATA: u32 = 1 << 20;
const MAX_PARTITIONS: usize = 256;
const MAX_SIZE: u64 = 1 << 60;

pub struct AndroidSuper;

struct Geometry {
    metadata_max_size: u32,
    metadata_slot_count: u32,
}

/// The tables of one slot.
struct Metadata {
    partitions: Vec<Vec<u8>>,
    extents: Vec<Vec<u8>>,
    block_devices: Vec<Vec<u8>>,
}

fn damaged(what: &str) -> Error {
    Error::Invalid(format!(
        "the Android super partition is damaged ({what}): copy or download it again"
    ))
}

/// Whether `field` holds the SHA-256 that `bytes` have when that field is zero.
fn has_own_checksum(bytes: &[u8], field: Range<usize>) -> bool {
    let mut zeroed = bytes.to_vec();
    zeroed[field.clone()].fill(0);
    checksum_matches(&bytes[field], &Sha256::digest(&zeroed)[..])
}

impl Geometry {
    fn read(device: &dyn Device) -> io::Result<Option<Self>> {
        for at in GEOMETRIES {
            if let Some(bytes) = fields::read(device, at, GEOMETRY_SIZE)?
                && le32(&bytes, 0) == LP_METADATA_GEOMETRY_MAGIC
                && has_own_checksum(&bytes, 8..40)
            {
                let metadata_max_size = le32(&bytes, 40);
                return Ok(Some(Self { metadata_max_size, metadata_slot_count: le32(&bytes, 44) }));
            }
        }
        Ok(None)
    }

    /// The metadata of a slot, from its backup if need be.
    fn slot(&self, device: &dyn Device, slot: u32) -> Result<Option<Metadata>> {
        for index in [u64::from(slot), u64::from(slot) + u64::from(self.metadata_slot_count)] {
            let at = index.saturating_mul(self.metadata_max_size.into()).saturating_add(FIRST_SLOT);
            let len = self.metadata_max_size.min(MAX_METADATA) as usize;
            let bytes = fields::read(device, at, len).map_err(cannot_read)?.unwrap_or_default();
            let Some(header) = checked_header(&bytes) else { continue };
            let major_version = le16(header, 4);
            let minor_version = le16(header, 6);
            if major_version != LP_METADATA_MAJOR_VERSION
                || minor_version > LP_METADATA_MINOR_VERSION_MAX
            {
                return Err(Error::Unsupported(format!(
                    "the Android super partition has metadata {major_version}.{minor_version}, \
                     and platterfs reads 10.0 to 10.2: unpack it with `lpunpack`"
                )));
            } else if let Some(metadata) = Metadata::parse(header, &bytes[header.len()..]) {
                return Ok(Some(metadata));
            }
        }
        Ok(None)
    }
}

fn checked_header(bytes: &[u8]) -> Option<&[u8]> {
    let header_size = le32(bytes, 8) as usize;
    let header = bytes.get(..header_size).filter(|header| header.len() >= 128)?;
    (le32(header, 0) == LP_METADATA_HEADER_MAGIC && has_own_checksum(header, 12..44))
        .then_some(header)
}

impl Metadata {
    fn parse(header: &[u8], rest: &[u8]) -> Option<Self> {
        let tables_size = le32(header, 44) as usize;
        let tables = rest.get(..tables_size)?;
        let table = |descriptor: usize, least_size: usize| {
            let [offset, num_entries, entry_size] =
                [0, 4, 8].map(|field| le32(header, descriptor + field) as usize);
            let bytes = tables.get(offset..)?.get(..num_entries.checked_mul(entry_size)?)?;
            (entry_size >= least_size)
                .then(|| bytes.chunks(entry_size).map(<[u8]>::to_vec).collect())
        };
        let metadata = Self {
            partitions: table(80, PARTITION_SIZE)?,
            extents: table(92, EXTENT_SIZE)?,
            block_devices: table(116, BLOCK_DEVICE_SIZE)?,
        };
        let is_intact = checksum_matches(&header[48..80], &Sha256::digest(tables)[..]);
        (is_intact && metadata.partitions.len() <= MAX_PARTITIONS).then_some(metadata)
    }

    /// The partitions that have any space. Those of a slot that was never flashed have none.
    fn children(&self, members: &[Arc<dyn Device>], suffix: &str) -> Vec<Child> {
        let mut children = Vec::new();
        for partition in &self.partitions {
            let mut name = fields::text(&partition[..36]).replace('/', "_");
            if le32(partition, 36) & LP_PARTITION_ATTR_SLOT_SUFFIXED != 0 {
                name += suffix;
            }
            match self.segments(partition) {
                Ok(segments) if segments.is_empty() => {}
                Ok(segments) => children.push(Child {
                    read_only: Some(format!(
                        "it is in an Android super partition, which platterfs only reads: copy \
                         it out with `platterfs clone --volume {name}`"
                    )),
                    ..Child::of_segments(name, members, segments)
                }),
                Err(error) => children.push(Child::refused(name, 0, error)),
            }
        }
        children
    }

    fn segments(&self, partition: &[u8]) -> Result<Vec<Segment>> {
        let first_extent_index = le32(partition, 40) as usize;
        let num_extents = le32(partition, 44) as usize;
        let extents = self.extents.get(first_extent_index..).and_then(|it| it.get(..num_extents));
        let mut segments = Vec::new();
        let mut size: u64 = 0;
        for extent in
            extents.ok_or_else(|| damaged("a partition names extents that are missing"))?
        {
            let len = le64(extent, 0).saturating_mul(SECTOR as u64);
            let target_type = le32(extent, 8);
            let start = le64(extent, 12).saturating_mul(SECTOR as u64);
            let target_source = le32(extent, 20) as usize;
            size = size.saturating_add(len);
            let stripes = match (target_type, self.block_devices.get(target_source)) {
                _ if size.max(start) > MAX_SIZE => return Err(damaged("an extent is too large")),
                (LP_TARGET_TYPE_ZERO, _) => Vec::new(),
                (LP_TARGET_TYPE_LINEAR, _) if target_source == 0 => {
                    vec![Stripe { member: 0, start }]
                }
                (LP_TARGET_TYPE_LINEAR, Some(device)) => {
                    return Err(Error::Unsupported(format!(
                        "a part of this Android partition is stored in `{}`, outside the super \
                         partition: read it on the phone, from /dev/block/mapper",
                        fields::text(&device[24..60])
                    )));
                }
                _ => return Err(damaged("an extent has an unknown target")),
            };
            segments.push(Segment { len, stripes, chunk: len });
        }
        Ok(segments)
    }
}

impl Layer for AndroidSuper {
    fn name(&self) -> &'static str {
        "android-super"
    }

    fn what(&self) -> &'static str {
        "an Android super partition"
    }

    fn class(&self) -> Class {
        Class::Mapper
    }

    fn probe(&self, device: &dyn Device) -> io::Result<Option<Probe>> {
        Ok(Geometry::read(device)?.map(|_| Probe::default()))
    }

    fn open(&self, members: &[Arc<dyn Device>], _: &mut Context<'_>) -> Result<Option<Opened>> {
        let device = &*members[0];
        let Some(geometry) = Geometry::read(device).map_err(cannot_read)? else { return Ok(None) };
        let mut opened = Opened::default();
        let mut has_metadata = false;
        // On a phone that has been updated, slot B has metadata of its own.
        for (slot, suffix) in (0..geometry.metadata_slot_count).zip(["_a", "_b"]) {
            let Some(metadata) = geometry.slot(device, slot)? else { continue };
            has_metadata = true;
            let mut children = metadata.children(members, suffix);
            children.retain(|child| opened.children.iter().all(|it| it.name != child.name));
            if !children.is_empty() && !opened.children.is_empty() {
                opened.notices.push(
                    "slots A and B list different partitions, and the inactive slot's may be \
                     overwritten: `fastboot getvar current-slot` names the active one"
                        .into(),
                );
            }
            opened.children.extend(children);
        }
        if has_metadata {
            Ok(Some(opened))
        } else {
            Err(damaged("no metadata has a valid checksum"))
        }
    }
}
