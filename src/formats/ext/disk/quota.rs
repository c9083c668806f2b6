//! A quota file: a radix tree, four levels deep, from an id to a record of usage and limits.
//! It has pages of 1 KiB whatever the volume's block size.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::features::Features;
use super::inode::Inode;
use super::superblock::Superblock;
use super::{Ino, decode, put, words};
use crate::error::{Error, Result};
use crate::fs::FileOffset;

pub const PAGE_SIZE: usize = 1024;
const RECORDS_PER_PAGE: usize = (PAGE_SIZE - size_of::<PageHeader>()) / size_of::<Record>();
const VERSION: u32 = 1;
const WEEK: u32 = 7 * 24 * 60 * 60;

pub type Page = [u8; PAGE_SIZE];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct PageNumber(pub u32);

impl PageNumber {
    pub const HEADER: Self = Self(0);
    const ROOT: Self = Self(1);

    pub fn offset(self) -> FileOffset {
        FileOffset(u64::from(self.0) * PAGE_SIZE as u64)
    }
}

/// A user, group or project.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Id(pub u32);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum QuotaType {
    User,
    Group,
    Project,
}

impl QuotaType {
    pub const ALL: [Self; 3] = [Self::User, Self::Group, Self::Project];

    fn magic(self) -> u32 {
        [0xd9c0_1f11, 0xd9c0_1927, 0xd9c0_3f14][self as usize]
    }

    /// The inode of the quota file, if the volume keeps this kind.
    pub fn file(self, sb: &Superblock) -> Option<Ino> {
        let number =
            [sb.quota_inodes[0], sb.quota_inodes[1], sb.project_quota_inode][self as usize];
        Some(Ino(number.get())).filter(|ino| *ino != Ino::NONE && sb.has(Features::QUOTA))
    }

    pub fn id_of(self, inode: &Inode) -> Id {
        Id([inode.uid(), inode.gid(), inode.project()][self as usize])
    }

    pub fn damage(self, what: impl fmt::Display) -> Error {
        Error::damage(format_args!("the {self} quota file"), what)
    }
}

impl fmt::Display for QuotaType {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(["user", "group", "project"][*self as usize])
    }
}

#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Header {
    /// `dqh_magic`
    magic: U32,
    /// `dqh_version`
    version: U32,
    /// `dqi_bgrace`, `dqi_igrace`: for how many seconds the soft limits on bytes and on inodes may
    /// be exceeded.
    grace: [U32; 2],
    /// `dqi_flags`
    flags: U32,
    /// `dqi_blocks`
    pages: U32,
    /// `dqi_free_blk`
    first_free_page: U32,
    /// `dqi_free_entry`
    first_page_with_space: U32,
}

/// The start of a page of records, or of a free page.
#[derive(Clone, Copy, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
struct PageHeader {
    /// `dqdh_next_free`
    next: U32,
    /// `dqdh_prev_free`
    previous: U32,
    /// `dqdh_entries`
    records: U16,
    _padding: [u8; 6],
}

/// `struct v2r1_disk_dqblk`: the usage and limits of one id. An all-zero record is an empty slot.
#[derive(Clone, Copy, PartialEq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct Record {
    /// `dqb_id`
    id: U32,
    _padding: U32,
    /// `dqb_ihardlimit`
    _inodes_hard_limit: U64,
    /// `dqb_isoftlimit`
    inodes_soft_limit: U64,
    /// `dqb_curinodes`
    pub inodes: U64,
    /// `dqb_bhardlimit`
    _kib_hard_limit: U64,
    /// `dqb_bsoftlimit`
    kib_soft_limit: U64,
    /// `dqb_curspace`
    pub bytes: U64,
    /// `dqb_btime`
    bytes_deadline: U64,
    /// `dqb_itime`
    inodes_deadline: U64,
}

impl Record {
    pub fn new(id: Id) -> Self {
        let mut record = Self { id: id.0.into(), ..Self::new_zeroed() };
        record.set_usage(0, 0);
        record
    }

    pub fn set_usage(&mut self, bytes: u64, inodes: u64) {
        (self.bytes, self.inodes) = (bytes.into(), inodes.into());
        if bytes.div_ceil(1024) <= self.kib_soft_limit.get() || self.kib_soft_limit == 0 {
            self.bytes_deadline.set(0);
        }
        if inodes <= self.inodes_soft_limit.get() || self.inodes_soft_limit == 0 {
            self.inodes_deadline.set(0);
        }
        if self.is_empty() {
            // An all-zero record is an empty slot, so the format marks an unused record for id 0
            // this way.
            self.inodes_deadline.set(1);
        }
    }

    fn is_empty(&self) -> bool {
        *self == Self::new_zeroed()
    }
}

/// Each slot of a page of records, with its offset.
fn slots(page: &Page) -> impl Iterator<Item = (usize, Record)> {
    let offsets = (size_of::<PageHeader>()..).step_by(size_of::<Record>());
    offsets.take(RECORDS_PER_PAGE).map(|at| (at, decode(&page[at..])))
}

/// A quota file, read through a function and changed in memory.
pub struct Tree<'a> {
    kind: QuotaType,
    header: Header,
    read: &'a dyn Fn(PageNumber) -> Result<Page>,
    changed: BTreeMap<PageNumber, Page>,
}

impl<'a> Tree<'a> {
    /// Reads and validates the header of a quota file that is `size` bytes long.
    pub fn open(
        kind: QuotaType,
        size: u64,
        read: &'a dyn Fn(PageNumber) -> Result<Page>,
    ) -> Result<Self> {
        let header: Header = decode(&read(PageNumber::HEADER)?);
        if header.magic != kind.magic() || header.version != VERSION {
            return Err(kind.damage("its header has the wrong magic number or version"));
        } else if !(2..=size / PAGE_SIZE as u64).contains(&header.pages.into()) {
            return Err(kind.damage("its block count (dqi_blocks) does not match its size"));
        }
        Ok(Self { kind, header, read, changed: BTreeMap::new() })
    }

    /// A file with no records, and with the grace periods and flags of `old` if there is one.
    pub fn empty(kind: QuotaType, old: Option<Header>) -> Self {
        let (grace, flags) =
            old.map_or(([WEEK.into(); 2], U32::ZERO), |old| (old.grace, old.flags));
        let magic = kind.magic().into();
        let version = VERSION.into();
        let pages = 2.into();
        let header = Header { magic, version, grace, flags, pages, ..Header::new_zeroed() };
        let changed = BTreeMap::from([(PageNumber::ROOT, [0; PAGE_SIZE])]);
        Self { kind, header, read: &|_| Ok([0; PAGE_SIZE]), changed }
    }

    pub fn header(&self) -> Header {
        self.header
    }

    fn page(&self, number: PageNumber) -> Result<Page> {
        match self.changed.get(&number) {
            Some(page) => Ok(*page),
            None if (1..self.header.pages.get()).contains(&number.0) => (self.read)(number),
            None => Err(self.kind.damage("it refers to a block past its end")),
        }
    }

    fn edit(&mut self, number: PageNumber, at: usize, bytes: &[u8]) -> Result<()> {
        let mut page = self.page(number)?;
        put(&mut page, at, bytes);
        self.changed.insert(number, page);
        Ok(())
    }

    fn child(&self, parent: PageNumber, slot: u8) -> Result<Option<PageNumber>> {
        match PageNumber(words(&self.page(parent)?)[usize::from(slot)].get()) {
            PageNumber::HEADER => Ok(None),
            child if child == parent || child == PageNumber::ROOT => {
                Err(self.kind.damage("its tree has a loop"))
            }
            child => Ok(Some(child)),
        }
    }

    /// The record of `id`, and its offset in the file.
    pub fn find(&self, id: Id) -> Result<Option<(FileOffset, Record)>> {
        let mut number = PageNumber::ROOT;
        for slot in id.0.to_be_bytes() {
            let Some(child) = self.child(number, slot)? else { return Ok(None) };
            number = child;
        }
        let found =
            slots(&self.page(number)?).find(|(_, record)| record.id == id.0 && !record.is_empty());
        let (at, record) = found.ok_or_else(|| {
            self.kind.damage("its tree points to a block that lacks the id's record")
        })?;
        Ok(Some((number.offset() + at as u64, record)))
    }

    /// Every record that the tree leads to.
    pub fn records(&self) -> Result<BTreeMap<Id, Record>> {
        let mut records = BTreeMap::new();
        let mut seen = BTreeSet::new();
        let mut pending = vec![(PageNumber::ROOT, 0u32, 0)];
        while let Some((number, prefix, depth)) = pending.pop() {
            if depth == size_of::<Id>() {
                records.extend(self.find(Id(prefix))?.map(|(_, record)| (Id(prefix), record)));
            } else if seen.insert(number) {
                let page = self.page(number)?;
                let children = (0..).zip(words(&page)).filter(|(_, child)| **child != 0);
                pending.extend(
                    children.map(|(slot, child)| {
                        (PageNumber(child.get()), prefix << 8 | slot, depth + 1)
                    }),
                );
            } else {
                return Err(self.kind.damage("its tree has a loop"));
            }
        }
        Ok(records)
    }

    fn new_page(&mut self) -> Result<PageNumber> {
        let mut number = PageNumber(self.header.first_free_page.get());
        if number == PageNumber::HEADER {
            number = PageNumber(self.header.pages.get());
            self.header
                .pages
                .set(number.0.checked_add(1).ok_or_else(|| self.kind.damage("it is too large"))?);
        } else if number == PageNumber::ROOT || self.changed.contains_key(&number) {
            return Err(self.kind.damage("its list of free blocks is corrupt"));
        } else {
            self.header.first_free_page = decode::<PageHeader>(&self.page(number)?).next;
        }
        self.changed.insert(number, [0; PAGE_SIZE]);
        Ok(number)
    }

    /// Puts a record in the first page that has a free slot, and returns that page.
    fn place(&mut self, record: &Record) -> Result<PageNumber> {
        if self.header.first_page_with_space == 0 {
            self.header.first_page_with_space = self.new_page()?.0.into();
        }
        let number = PageNumber(self.header.first_page_with_space.get());
        let page = self.page(number)?;
        let mut header: PageHeader = decode(&page);
        // A power cut may have left a record for this id that the tree does not lead to.
        let left = slots(&page).find(|(_, slot)| slot.id == record.id && !slot.is_empty());
        let used =
            slots(&page).filter(|(_, slot)| !slot.is_empty()).count() - usize::from(left.is_some());
        let free = left.or_else(|| slots(&page).find(|(_, slot)| slot.is_empty()));
        let (at, _) = free
            .filter(|_| used.abs_diff(header.records.into()) <= 1)
            .ok_or_else(|| self.kind.damage("its list of blocks with free entries is corrupt"))?;
        header.records.set(used as u16 + 1);
        if used + 1 == RECORDS_PER_PAGE {
            self.header.first_page_with_space = std::mem::take(&mut header.next);
            let next = PageNumber(self.header.first_page_with_space.get());
            if next != PageNumber::HEADER {
                self.edit(next, std::mem::offset_of!(PageHeader, previous), U32::ZERO.as_bytes())?;
            }
        }
        self.edit(number, 0, header.as_bytes())?;
        self.edit(number, at, record.as_bytes()).map(|()| number)
    }

    /// Adds the record of an id that has none.
    pub fn insert(&mut self, record: &Record) -> Result<()> {
        let [inner @ .., last] = record.id.get().to_be_bytes();
        let link = |tree: &mut Self, parent, slot: u8, child: PageNumber| {
            tree.edit(parent, usize::from(slot) * size_of::<U32>(), &child.0.to_le_bytes())
                .map(|()| child)
        };
        let mut number = PageNumber::ROOT;
        for slot in inner {
            number = match self.child(number, slot)? {
                Some(child) => child,
                None => self.new_page().and_then(|child| link(self, number, slot, child))?,
            };
        }
        self.place(record).and_then(|page| link(self, number, last, page)).map(drop)
    }

    /// The deepest existing page on the path to `id`. An insertion links its new pages to it.
    pub fn last_page_toward(&self, id: Id) -> Result<PageNumber> {
        let mut number = PageNumber::ROOT;
        for slot in id.0.to_be_bytes() {
            let Some(child) = self.child(number, slot)? else { break };
            number = child;
        }
        Ok(number)
    }

    /// The pages to write, and the size in bytes that the file needs.
    pub fn into_changes(mut self) -> (BTreeMap<PageNumber, Page>, u64) {
        let mut first = [0; PAGE_SIZE];
        put(&mut first, 0, self.header.as_bytes());
        self.changed.insert(PageNumber::HEADER, first);
        (self.changed, u64::from(self.header.pages) * PAGE_SIZE as u64)
    }
}
