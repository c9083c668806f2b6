//! An inode (`struct ext4_inode`). Bytes that we do not interpret are preserved.
//!
//! <https://docs.kernel.org/filesystems/ext4/dynamic.html#index-nodes>

use std::mem::offset_of;
use std::ops::{Deref, DerefMut};

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::checksum::Crc;
use super::features::Features;
use super::geometry::Geometry;
use super::{Flaw, Ino, join, put, words};
use crate::allocator::Cluster;
use crate::error::Error;
use crate::fs::{Attr, FileOffset, Kind, NodeFlags, Timestamp};

const OLD_SIZE: usize = 128;
/// The size of `i_block`, which holds a block map, a short symlink or a device number.
pub const MAP_SIZE: usize = 60;
/// `eh_magic`, which starts every node of an extent tree.
pub const EXTENT_MAGIC: u16 = 0xf30a;
/// The index in `i_block` of the doubly indirect block.
pub const DOUBLY_INDIRECT: usize = 13;
pub const MAX_LINKS: u16 = 65000;

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Flags: u32 {
        const IMMUTABLE = 0x10;
        const APPEND = 0x20;
        const NODUMP = 0x40;
        const NOATIME = 0x80;
        const ENCRYPTED = 0x800;
        const INDEXED = 0x1000;
        const IMAGIC = 0x2000;
        /// `dirsync`, `topdir`, `projinherit` and `casefold`.
        const DIRECTORIES_ONLY = 0x6003_0000;
        const HUGE = 0x4_0000;
        const EXTENTS = 0x8_0000;
        const VERITY = 0x10_0000;
        /// Its content is the value of an extended attribute.
        const EA_INODE = 0x20_0000;
        const PROJECT_INHERIT = 0x2000_0000;
        const INLINE = 0x1000_0000;
        const CASEFOLD = 0x4000_0000;
        /// The flags that `chattr` may change.
        const SETTABLE = 0x6003_c0ff;
        /// The flags that a new inode inherits from its directory.
        const INHERITED = 0x6001_c0cf;
        const _ = !0;
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Time {
    Access,
    Change,
    Modify,
}

#[derive(FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Fields {
    /// `i_mode`
    pub mode: U16,
    /// `i_uid`
    uid_low: U16,
    /// `i_size_lo`
    size_low: U32,
    /// `i_atime`, `i_ctime`, `i_mtime`
    times: [U32; 3],
    /// `i_dtime`: the time of deletion. In an orphan, the number of the next orphan.
    pub deletion: U32,
    /// `i_gid`
    gid_low: U16,
    /// `i_links_count`
    pub links: U16,
    /// `i_blocks_lo`: the space used, in sectors of 512 bytes unless [`Flags::HUGE`] is set.
    sectors_low: U32,
    /// `i_flags`
    flags: U32,
    /// `l_i_version`
    version: U32,
    /// `i_block`
    pub map: [u8; MAP_SIZE],
    /// `i_generation`
    pub generation: U32,
    /// `i_file_acl_lo`
    xattr_low: U32,
    /// `i_size_high`, which was `i_dir_acl`.
    size_high: U32,
    /// `i_obso_faddr`
    fragment: U32,
    /// `l_i_blocks_high`
    sectors_high: U16,
    /// `l_i_file_acl_high`
    xattr_high: U16,
    /// `l_i_uid_high`
    uid_high: U16,
    /// `l_i_gid_high`
    gid_high: U16,
    /// `l_i_checksum_lo`
    checksum_low: U16,
    /// `l_i_reserved`
    _reserved: U16,
    /// `i_extra_isize`: how many of the bytes from here on are fields. Attributes follow them.
    pub extra_size: U16,
    /// `i_checksum_hi`
    checksum_high: U16,
    /// `i_ctime_extra`, `i_mtime_extra`, `i_atime_extra`.
    times_extra: [U32; 3],
    /// `i_crtime`
    birth: U32,
    /// `i_crtime_extra`
    birth_extra: U32,
    /// `i_version_hi`
    _version_high: U32,
    /// `i_projid`
    project: U32,
}

/// The `extra_size` that covers all of [`Fields`].
pub const FULL_EXTRA_SIZE: u16 = (size_of::<Fields>() - OLD_SIZE) as u16;

#[derive(Clone, PartialEq)]
pub struct Inode {
    pub ino: Ino,
    /// Padded with zeros to hold all of [`Fields`].
    bytes: Vec<u8>,
    stored_size: usize,
}

impl Deref for Inode {
    type Target = Fields;
    fn deref(&self) -> &Fields {
        Fields::ref_from_prefix(&self.bytes).expect("padded when made").0
    }
}

impl DerefMut for Inode {
    fn deref_mut(&mut self) -> &mut Fields {
        Fields::mut_from_prefix(&mut self.bytes).expect("padded when made").0
    }
}

fn decode_time(base: U32, extra: u32) -> Timestamp {
    Timestamp {
        secs: i64::from(base.get() as i32) + (i64::from(extra & 3) << 32),
        nanos: (extra >> 2).min(999_999_999),
    }
}

/// Times outside the range are clamped to it, as the kernel does.
fn encode_time(time: Timestamp, wide: bool) -> (U32, U32) {
    let latest = i64::from(i32::MAX) + if wide { 3 << 32 } else { 0 };
    let secs = time.secs.clamp(i32::MIN.into(), latest);
    let nanos = if secs == time.secs { time.nanos } else { 0 };
    ((secs as u32).into(), (nanos << 2 | ((secs - i64::from(secs as i32)) >> 32) as u32).into())
}

impl Inode {
    pub fn decode(ino: Ino, raw: &[u8]) -> Self {
        let mut bytes = raw.to_vec();
        bytes.resize(raw.len().max(size_of::<Fields>()), 0);
        Self { ino, bytes, stored_size: raw.len() }
    }

    /// An inode with no links and no content, created at `now`.
    pub fn new(geo: &Geometry, ino: Ino, mode: u32, now: Timestamp) -> Self {
        let mut inode = Self::decode(ino, &vec![0; geo.inode_size]);
        inode.mode.set(mode as u16);
        if geo.inode_size > OLD_SIZE {
            inode.extra_size.set(FULL_EXTRA_SIZE);
            (inode.birth, inode.birth_extra) = encode_time(now, true);
        }
        inode.set_time(Time::Access, now);
        inode.touch(now);
        inode
    }

    /// Whether raw bytes are an inode that was never used.
    pub fn is_blank(raw: &[u8]) -> bool {
        raw[..OLD_SIZE] == [0; OLD_SIZE]
    }

    /// Sets the checksum, and returns the bytes for the inode table.
    pub fn encode(&mut self, geo: &Geometry) -> &[u8] {
        if let Some(checksum) = self.checksum(geo) {
            self.checksum_low.set(checksum as u16);
            if self.has_checksum_high() {
                self.checksum_high.set((checksum >> 16) as u16);
            }
        }
        &self.bytes[..self.stored_size]
    }

    fn covers(&self, field_end: usize) -> bool {
        field_end <= self.stored_size.min(OLD_SIZE + usize::from(self.extra_size.get()))
    }

    fn has_checksum_high(&self) -> bool {
        self.covers(offset_of!(Fields, times_extra))
    }

    /// The checksum seed for this inode and the blocks that it owns.
    pub fn seed(&self, geo: &Geometry) -> Option<Crc> {
        geo.seed.map(|seed| seed.feed(&self.ino.0.to_le_bytes()).feed(self.generation.as_bytes()))
    }

    fn checksum(&self, geo: &Geometry) -> Option<u32> {
        let (old, extra) = self.bytes[..self.stored_size].split_at(OLD_SIZE);
        let crc = self.seed(geo)?.feed_around(old, offset_of!(Fields, checksum_low), 2);
        Some(if self.has_checksum_high() {
            crc.feed_around(extra, 2, 2).0
        } else {
            crc.feed(extra).0 & 0xffff
        })
    }

    pub fn checksum_is_right(&self, geo: &Geometry) -> bool {
        let high = if self.has_checksum_high() { self.checksum_high.get() } else { 0 };
        self.checksum(geo)
            .is_none_or(|right| right == u32::from(high) << 16 | u32::from(self.checksum_low.get()))
    }

    pub fn extra_size_is_sound(&self) -> bool {
        let extra = usize::from(self.extra_size.get());
        extra.is_multiple_of(4) && OLD_SIZE + extra <= self.stored_size
    }

    pub fn validate(&self, geo: &Geometry) -> Result<Kind, Flaw> {
        match self.kind() {
            _ if !self.checksum_is_right(geo) => Err("its checksum is wrong"),
            _ if !self.extra_size_is_sound() => Err("i_extra_isize is invalid"),
            _ if self.size() > geo.bytes(1 << 32) => {
                Err("i_size is larger than the maximum file size")
            }
            kind => kind.ok_or("i_mode has no valid file type"),
        }
    }

    pub fn damage(&self, what: impl std::fmt::Display) -> Error {
        Error::damage(self.ino, what)
    }

    /// The space after the fields, which holds extended attributes.
    pub fn attribute_area(&self) -> &[u8] {
        &self.bytes[self.attribute_start()..self.stored_size]
    }

    pub fn attribute_area_mut(&mut self) -> &mut [u8] {
        let start = self.attribute_start();
        &mut self.bytes[start..self.stored_size]
    }

    fn attribute_start(&self) -> usize {
        match usize::from(self.extra_size.get()) {
            0 => self.stored_size,
            extra => self.stored_size.min(OLD_SIZE + extra),
        }
    }

    pub fn kind(&self) -> Option<Kind> {
        Kind::from_mode(self.mode.get().into())
    }

    pub fn is_dir(&self) -> bool {
        self.kind() == Some(Kind::Directory)
    }

    pub fn permissions(&self) -> u16 {
        self.mode.get() & 0o7777
    }

    pub fn set_permissions(&mut self, permissions: u16) {
        let mode = self.mode.get() & !0o7777 | permissions & 0o7777;
        self.mode.set(mode);
    }

    pub fn flags(&self) -> Flags {
        Flags::from_bits_retain(self.flags.get())
    }

    pub fn has(&self, any_of: Flags) -> bool {
        self.flags().intersects(any_of)
    }

    pub fn set_flag(&mut self, flag: Flags, on: bool) {
        let flags = if on { self.flags() | flag } else { self.flags() - flag };
        self.flags.set(flags.bits());
    }

    pub fn uid(&self) -> u32 {
        u32::from(self.uid_high.get()) << 16 | u32::from(self.uid_low.get())
    }

    pub fn gid(&self) -> u32 {
        u32::from(self.gid_high.get()) << 16 | u32::from(self.gid_low.get())
    }

    pub fn project(&self) -> u32 {
        if self.covers(size_of::<Fields>()) { self.project.get() } else { 0 }
    }

    pub fn set_project(&mut self, project: u32) {
        if self.covers(size_of::<Fields>()) {
            self.project.set(project);
        }
    }

    pub fn set_owner(&mut self, uid: u32, gid: u32) {
        (self.uid_low, self.uid_high) = ((uid as u16).into(), ((uid >> 16) as u16).into());
        (self.gid_low, self.gid_high) = ((gid as u16).into(), ((gid >> 16) as u16).into());
    }

    /// Only a regular file's size has a high word. Our directories stay under 4 GiB.
    pub fn size(&self) -> u64 {
        join(
            self.size_low.get(),
            if self.kind() == Some(Kind::File) { self.size_high.get() } else { 0 },
        )
    }

    /// Clears the fields that are invalid for this type of inode or on this volume. Returns whether
    /// any was set.
    pub fn clear_stray_words(&mut self, geo: &Geometry) -> bool {
        let words =
            |inode: &Self| (inode.fragment, inode.size_high, inode.sectors_high, inode.xattr_high);
        let before = words(self);
        self.fragment.set(0);
        self.set_size(self.size());
        self.set_xattr_block(self.xattr_block(geo));
        if !geo.has(Features::HUGE_FILE) {
            self.sectors_high.set(0);
        }
        words(self) != before
    }

    /// The position after the last byte.
    pub fn end(&self) -> FileOffset {
        FileOffset(self.size())
    }

    /// Raises the size, if it falls short of `end`.
    pub fn extend_to(&mut self, end: FileOffset) {
        self.set_size(self.size().max(end.0));
    }

    pub fn set_size(&mut self, size: u64) {
        (self.size_low, self.size_high) = ((size as u32).into(), ((size >> 32) as u32).into());
    }

    pub fn sectors(&self, geo: &Geometry) -> u64 {
        let huge = geo.has(Features::HUGE_FILE);
        let count =
            join(self.sectors_low.get(), if huge { self.sectors_high.get().into() } else { 0 });
        if huge && self.has(Flags::HUGE) { count * (geo.block_size as u64 / 512) } else { count }
    }

    pub fn set_sectors(&mut self, sectors: u64) {
        self.set_flag(Flags::HUGE, false);
        (self.sectors_low, self.sectors_high) =
            ((sectors as u32).into(), ((sectors >> 32) as u16).into());
    }

    /// Counts blocks that the inode gains or loses.
    pub fn add_blocks(&mut self, geo: &Geometry, change: i64) {
        self.set_sectors(
            self.sectors(geo).saturating_add_signed(change * (geo.block_size as i64 / 512)),
        );
    }

    pub fn xattr_block(&self, geo: &Geometry) -> Option<Cluster> {
        let high = if geo.has(Features::_64BIT) { self.xattr_high.get() } else { 0 };
        Some(Cluster(join(self.xattr_low.get(), high.into()))).filter(|block| block.0 != 0)
    }

    pub fn set_xattr_block(&mut self, block: Option<Cluster>) {
        let number = block.map_or(0, |block| block.0);
        (self.xattr_low, self.xattr_high) =
            ((number as u32).into(), ((number >> 32) as u16).into());
    }

    /// Whether `map` holds pointers to blocks.
    pub fn has_block_map(&self) -> bool {
        match self.kind() {
            _ if self.has(Flags::INLINE) => false,
            Some(Kind::Symlink) => self.size() >= MAP_SIZE as u64,
            Some(kind) => matches!(kind, Kind::File | Kind::Directory),
            None => self.ino == Ino::BAD_BLOCKS,
        }
    }

    fn extra_slot(&self, which: Time) -> Option<usize> {
        let slot = (which as usize + 2) % 3;
        self.covers(offset_of!(Fields, times_extra) + 4 * (slot + 1)).then_some(slot)
    }

    pub fn time(&self, which: Time) -> Timestamp {
        decode_time(
            self.times[which as usize],
            self.extra_slot(which).map_or(0, |slot| self.times_extra[slot].get()),
        )
    }

    pub fn set_time(&mut self, which: Time, time: Timestamp) {
        let slot = self.extra_slot(which);
        let (base, extra) = encode_time(time, slot.is_some());
        self.times[which as usize] = base;
        if let Some(slot) = slot {
            self.times_extra[slot] = extra;
        }
    }

    /// Old kernels stored times before 1970 as dates in the 24th century. This corrects such times,
    /// and returns whether there were any.
    pub fn correct_early_times(&mut self) -> bool {
        let before = (self.times_extra, self.birth_extra);
        let correct = |base: U32, extra: U32| match (base.get() as i32) < 0 && extra.get() & 3 == 3
        {
            true => extra & !3,
            false => extra,
        };
        for which in [Time::Access, Time::Change, Time::Modify] {
            if let Some(slot) = self.extra_slot(which) {
                self.times_extra[slot] =
                    correct(self.times[which as usize], self.times_extra[slot]);
            }
        }
        if self.covers(offset_of!(Fields, birth_extra) + 4) {
            self.birth_extra = correct(self.birth, self.birth_extra);
        }
        before != (self.times_extra, self.birth_extra)
    }

    /// The hash of the value that an `ea_inode` inode holds. It is stored in `i_atime`.
    pub fn value_hash(&self) -> u32 {
        self.times[Time::Access as usize].get()
    }

    /// The reference count of an `ea_inode` inode. It is stored in `i_ctime` and `l_i_version`.
    pub fn value_references(&self) -> u64 {
        join(self.version.get(), self.times[Time::Change as usize].get())
    }

    pub fn set_value_references(&mut self, count: u64) {
        self.version.set(count as u32);
        self.times[Time::Change as usize].set((count >> 32) as u32);
    }

    /// Sets the modification and change times.
    pub fn touch(&mut self, now: Timestamp) {
        self.set_time(Time::Modify, now);
        self.set_time(Time::Change, now);
    }

    /// One of the 15 words of `map`.
    pub fn pointer(&self, slot: usize) -> u32 {
        words(&self.map)[slot].get()
    }

    /// Stores a device number: in the first word of `i_block` if it fits in 16 bits, and in the
    /// second otherwise.
    pub fn set_device(&mut self, rdev: u32) {
        put(&mut self.map, if rdev <= 0xffff { 0 } else { 4 }, &rdev.to_le_bytes());
    }

    pub fn attr(&self, geo: &Geometry) -> Attr {
        let kind = self.kind().unwrap_or(Kind::File);
        let rdev = match (kind, self.pointer(0)) {
            (Kind::CharDevice | Kind::BlockDevice, 0) => self.pointer(1),
            (Kind::CharDevice | Kind::BlockDevice, old) => old & 0xffff,
            _ => 0,
        };
        // If an inline file reported no blocks, `tar --sparse` would treat it as one hole.
        let inline = if self.has(Flags::INLINE) && self.kind() == Some(Kind::File) {
            self.size().div_ceil(512)
        } else {
            0
        };
        let born = self.covers(offset_of!(Fields, birth_extra) + 4);
        Attr {
            id: self.ino.into(),
            generation: self.generation.get(),
            kind,
            permissions: self.permissions(),
            links: self.links.get().into(),
            uid: self.uid(),
            gid: self.gid(),
            size: self.size(),
            sectors: self.sectors(geo).saturating_add(inline),
            rdev,
            atime: self.time(Time::Access),
            mtime: self.time(Time::Modify),
            ctime: self.time(Time::Change),
            birth: born.then(|| decode_time(self.birth, self.birth_extra.get())),
            flags: NodeFlags::from_bits_retain((self.flags() - Flags::HUGE).bits()),
        }
    }
}
