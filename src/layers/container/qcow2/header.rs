//! The header, its extensions, and the list of snapshots.

use std::io;
use std::ops::Range;

use zerocopy::big_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes};

use super::super::support::{
    MAX_TABLE_BYTES, disk_size, read_exact, read_struct, read_table, require, unsupported,
};
use super::layout::Layout;
use crate::device::{ByteOffset, Device};
use crate::text::printable;

pub const MAGIC: [u8; 4] = *b"QFI\xfb";

// Incompatible features.
pub const DIRTY: u64 = 1;
const CORRUPT: u64 = 1 << 1;
const EXTERNAL_DATA: u64 = 1 << 2;
const COMPRESSION_TYPE: u64 = 1 << 3;
const EXTENDED_L2: u64 = 1 << 4;
/// The feature that a writer clears unless it keeps the bitmaps up to date.
const BITMAPS: u64 = 1;

const BACKING_FORMAT: u32 = 0xe279_2aca;
const FEATURE_NAMES: u32 = 0x6803_f857;

const VERSION_2_LEN: usize = std::mem::offset_of!(Header, incompatible);
const USUAL_REFCOUNT_ORDER: u32 = 4;
const MAX_BACKING_NAME: u32 = 1023;
const MAX_SNAPSHOTS: u32 = 1 << 16;
/// The largest refcount table that QEMU opens, in bytes.
pub const MAX_REFCOUNT_TABLE: u64 = 8 << 20;

/// The header. It lies in one sector, so a write changes all of it or nothing.
#[derive(Clone, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Header {
    magic: [u8; 4],
    pub version: U32,
    /// `backing_file_offset`.
    backing_name: U64,
    /// `backing_file_size`.
    backing_name_len: U32,
    cluster_bits: U32,
    pub size: U64,
    /// `crypt_method`.
    encryption: U32,
    /// `l1_size`.
    pub l1_entries: U32,
    /// `l1_table_offset`.
    pub l1_table: U64,
    /// `refcount_table_offset`.
    pub refcount_table: U64,
    pub refcount_table_clusters: U32,
    /// `nb_snapshots`.
    pub snapshots: U32,
    /// `snapshots_offset`.
    snapshot_table: U64,
    /// `incompatible_features`.
    pub incompatible: U64,
    /// `compatible_features`.
    compatible: U64,
    /// `autoclear_features`.
    pub autoclear: U64,
    refcount_order: U32,
    /// `header_length`.
    len: U32,
}

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct Extension {
    kind: U32,
    len: U32,
}

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
struct FeatureName {
    /// 0 for an incompatible feature.
    kind: u8,
    bit: u8,
    name: [u8; 46],
}

#[derive(FromBytes, IntoBytes)]
#[repr(C)]
pub struct Snapshot {
    pub l1_table: U64,
    pub l1_entries: U32,
    id_len: U16,
    name_len: U16,
    times: [U64; 2],
    state_len: U32,
    extra_len: U32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Compression {
    Deflate,
    Zstd,
}

impl Header {
    /// Version 3 with no features and no tables yet.
    pub fn new(size: u64, cluster_bits: u32) -> Self {
        Self {
            magic: MAGIC,
            version: 3.into(),
            cluster_bits: cluster_bits.into(),
            size: size.into(),
            refcount_order: USUAL_REFCOUNT_ORDER.into(),
            len: (size_of::<Self>() as u32).into(),
            ..Self::new_zeroed()
        }
    }

    pub fn read(file: &dyn Device) -> io::Result<Self> {
        let mut header: Self = read_struct(file, 0)?;
        if header.version == 2 {
            header.as_mut_bytes()[VERSION_2_LEN..].fill(0);
            header.refcount_order.set(USUAL_REFCOUNT_ORDER);
            header.len.set(VERSION_2_LEN as u32);
        }
        Ok(header)
    }

    pub fn write(&self, file: &dyn Device) -> io::Result<()> {
        let len = if self.version == 2 { VERSION_2_LEN } else { size_of::<Self>() };
        file.write_at(0, &self.as_bytes()[..len])
    }

    /// Checks everything that reading depends on.
    pub fn validate(&self, file: &dyn Device) -> io::Result<Layout> {
        if !(2..=3).contains(&self.version.get()) {
            return Err(unsupported(format_args!(
                "qcow version {} is not read, only qcow2: convert it with `qemu-img convert`",
                self.version
            )));
        } else if self.encryption != 0 {
            let method = if self.encryption == 1 { "AES" } else { "LUKS" };
            return Err(unsupported(format_args!(
                "this qcow2 file is encrypted ({method}): decrypt it with `qemu-img convert`"
            )));
        }
        let is_extended = self.incompatible & EXTENDED_L2 != 0;
        let bits = self.cluster_bits.get();
        require(
            (if is_extended { 14 } else { 9 }..=21).contains(&bits),
            "its cluster size is out of range",
        )?;
        require(self.refcount_order <= 6, "its refcount_order is over 6")?;
        require(
            self.version == 2 || self.len.get() as usize >= size_of::<Self>(),
            "its header is too short",
        )?;
        self.refuse_unknown_features(file)?;
        let has_zero_flag = self.version == 3 && !is_extended;
        let layout =
            Layout { bits, refcount_order: self.refcount_order.get(), is_extended, has_zero_flag };
        let entries = u64::from(self.l1_entries.get());
        require(entries * 8 <= MAX_TABLE_BYTES, "its L1 table is over 32 MiB")?;
        let needed = layout.l1_entries(disk_size(self.size.get(), 1)?);
        require(needed <= entries, "its L1 table is too small for the size of its disk")?;
        require(
            self.refcount_table_len(layout) <= MAX_REFCOUNT_TABLE,
            "its refcount table is over 8 MiB",
        )?;
        for table in [self.l1_table, self.refcount_table] {
            layout.aligned(table.get())?;
        }
        require(entries == 0 || self.l1_table != 0, "its L1 table is missing")?;
        Ok(layout)
    }

    fn refuse_unknown_features(&self, file: &dyn Device) -> io::Result<()> {
        let unknown = self.incompatible.get() & !(DIRTY | CORRUPT | COMPRESSION_TYPE | EXTENDED_L2);
        if unknown == 0 {
            return Ok(());
        }
        let table = self.extension(file, FEATURE_NAMES)?.unwrap_or_default();
        let name = |bit: u8| {
            let mut names =
                table.chunks(size_of::<FeatureName>()).flat_map(FeatureName::read_from_bytes);
            match names.find(|feature| feature.kind == 0 && feature.bit == bit) {
                _ if 1 << bit == EXTERNAL_DATA => "an external data file".to_owned(),
                Some(FeatureName { name, .. }) => {
                    let name = printable(name.split(|byte| *byte == 0).next().unwrap_or_default());
                    format!("the incompatible feature `{name}` (bit {bit})")
                }
                None => format!("an unknown incompatible feature (bit {bit})"),
            }
        };
        let names: Vec<String> = (0..64).filter(|bit| unknown >> bit & 1 == 1).map(name).collect();
        let names = names.join(" and ");
        Err(unsupported(format_args!(
            "this qcow2 file uses {names}: convert it with `qemu-img convert`"
        )))
    }

    fn extension(&self, file: &dyn Device, kind: u32) -> io::Result<Option<Vec<u8>>> {
        let name = Some(self.backing_name.get()).filter(|at| *at != 0);
        let end = name.unwrap_or(u64::MAX).min(1 << self.cluster_bits.get());
        let mut at = u64::from(self.len.get());
        while at + size_of::<Extension>() as u64 <= end {
            let extension: Extension = read_struct(file, at)?;
            let body = at + size_of::<Extension>() as u64;
            let len = u64::from(extension.len.get());
            if extension.kind == 0 {
                break;
            }
            require(body + len <= end, "a header extension is too long")?;
            if extension.kind == kind {
                return read_table(file, body, len).map(Some);
            }
            at = body + len.next_multiple_of(8);
        }
        Ok(None)
    }

    pub fn compression(&self, file: &dyn Device) -> io::Result<Compression> {
        let mut kind = [0];
        if self.len.get() as usize > size_of::<Self>() {
            read_exact(file, size_of::<Self>() as u64, &mut kind)?;
        }
        match kind {
            [0] => Ok(Compression::Deflate),
            [1] => Ok(Compression::Zstd),
            [kind] => Err(unsupported(format_args!(
                "qcow2 compression type {kind} is not supported: convert with `qemu-img convert`"
            ))),
        }
    }

    /// The name of the backing file, and our name for its format if the header declares one.
    pub fn backing(
        &self,
        file: &dyn Device,
    ) -> io::Result<Option<(Vec<u8>, Option<&'static str>)>> {
        if self.backing_name == 0 || self.backing_name_len == 0 {
            return Ok(None);
        }
        require(
            self.backing_name_len <= MAX_BACKING_NAME,
            "the name of its backing file is too long",
        )?;
        let name = read_table(file, self.backing_name.get(), self.backing_name_len.get().into())?;
        let format = match self.extension(file, BACKING_FORMAT)?.as_deref() {
            None | Some(b"") => None,
            Some(b"raw" | b"file" | b"host_device" | b"host_cdrom") => Some("raw"),
            Some(b"qcow2") => Some("qcow2"),
            Some(b"vmdk") => Some("vmdk"),
            Some(b"vdi") => Some("vdi"),
            Some(b"vhdx") => Some("vhdx"),
            Some(b"vpc") => Some("vhd"),
            Some(other) => {
                return Err(unsupported(format_args!(
                    "its backing file {} has the format {}, which platterfs does not read: \
                     flatten the image with `qemu-img convert`",
                    printable(&name),
                    printable(other)
                )));
            }
        };
        Ok(Some((name, format)))
    }

    pub fn is_dirty(&self) -> bool {
        self.incompatible & DIRTY != 0
    }

    pub fn why_read_only(&self) -> Option<&'static str> {
        if self.incompatible & CORRUPT != 0 {
            Some("the qcow2 file is marked as corrupt (`qemu-img check -r all` repairs it)")
        } else if self.autoclear & BITMAPS != 0 {
            Some(
                "the qcow2 file has persistent bitmaps, which a write would make stale (`qemu-img bitmap --remove` drops them)",
            )
        } else {
            None
        }
    }

    pub fn refcount_table_len(&self, layout: Layout) -> u64 {
        u64::from(self.refcount_table_clusters.get()) << layout.bits
    }

    /// The snapshots, and the bytes that list them.
    pub fn snapshots(&self, file: &dyn Device) -> io::Result<(Vec<Snapshot>, Range<ByteOffset>)> {
        require(self.snapshots <= MAX_SNAPSHOTS, "it has over 65,536 snapshots")?;
        let start = self.snapshot_table.get();
        let mut snapshots = Vec::new();
        let mut end = start;
        for _ in 0..self.snapshots.get() {
            let at = end.checked_next_multiple_of(8).unwrap_or(u64::MAX);
            let snapshot: Snapshot = read_struct(file, at)?;
            let texts = u64::from(snapshot.id_len.get()) + u64::from(snapshot.name_len.get());
            end = at + size_of::<Snapshot>() as u64 + u64::from(snapshot.extra_len.get()) + texts;
            snapshots.push(snapshot);
        }
        Ok((snapshots, start..end))
    }
}
