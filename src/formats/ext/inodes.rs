//! The inode tables: loading, storing, placing and freeing inodes.

use super::Ext;
use super::commit::Safety;
use super::disk::descriptor::{Descriptor, Pool};
use super::disk::features::Features;
use super::disk::inode::{Flags, Inode};
use super::disk::{Group, Ino};
use crate::allocator::bits;
use crate::cache::Phase;
use crate::device::ByteOffset;
use crate::error::{Errno, Error, Result};
use crate::fs::NodeId;

/// How many groups a new directory chooses among.
const CANDIDATE_GROUPS: usize = 32;

/// The inodes of one group that are not blank, in order and unvalidated. It reads in bulk and
/// around the cache.
pub(super) struct TableScan {
    group: Group,
    slots: std::ops::Range<u32>,
    buf: Vec<u8>,
    at: usize,
}

impl TableScan {
    pub fn next(&mut self, fs: &Ext) -> Result<Option<Inode>> {
        const STEP: usize = 256 << 10;
        let size = fs.geo.inode_size;
        while let Some(index) = self.slots.next() {
            let ino = fs.geo.ino_at(self.group, index);
            if self.at == self.buf.len() {
                self.buf.resize(STEP.min((self.slots.len() + 1) * size), 0);
                fs.cache.read_data(fs.inode_offset(ino)?, &mut self.buf)?;
                self.at = 0;
            }
            let raw = &self.buf[self.at..][..size];
            self.at += size;
            if !Inode::is_blank(raw) {
                return Ok(Some(Inode::decode(ino, raw)));
            }
        }
        Ok(None)
    }
}

impl Ext {
    pub(super) fn inode_offset(&self, ino: Ino) -> Result<ByteOffset> {
        if !(1..=self.geo.inodes()).contains(&ino.0) {
            return Err(Error::damage(ino, "the volume has no such inode"));
        }
        let (group, index) = self.geo.place_of(ino);
        Ok(self.geo.offset(self.groups.placed(group)?.table())
            + u64::from(index) * self.geo.inode_size as u64)
    }

    pub(super) fn load_unchecked(&self, ino: Ino) -> Result<Inode> {
        let at = self.inode_offset(ino)?;
        let within = at % self.geo.bytes(1);
        Ok(Inode::decode(
            ino,
            &self.cache.unit(at - within)?[within as usize..][..self.geo.inode_size],
        ))
    }

    pub(super) fn load(&self, ino: Ino) -> Result<Inode> {
        let inode = self.load_unchecked(ino)?;
        inode.validate(&self.geo).map_err(|flaw| inode.damage(flaw))?;
        Ok(inode)
    }

    /// An inode that a directory names, or that someone still holds.
    pub(super) fn node(&self, ino: Ino) -> Result<Inode> {
        let is_orphan_file =
            self.geo.has(Features::ORPHAN_FILE) && ino.0 == self.sb.orphan_file_inode.get();
        if !self.geo.is_nameable(ino) || is_orphan_file {
            return Err(Error::damage(
                ino,
                "a directory names it, but no file can have that number",
            ));
        }
        let mut inode = self.load(ino)?;
        if self.visible_journal() == Some(ino) {
            inode.set_flag(Flags::IMMUTABLE, true);
        }
        match inode.links.get() > 0 || self.orphans.contains(&ino) {
            true => Ok(inode),
            false => Err(inode.damage("a directory names it, but it is deleted")),
        }
    }

    pub(super) fn node_by_id(&self, id: NodeId) -> Result<Inode> {
        self.node(Ino(id.0.try_into().map_err(|_| Errno::STALE)?))
    }

    /// A node whose content we can make sense of.
    pub(super) fn readable(&self, id: NodeId) -> Result<Inode> {
        let inode = self.node_by_id(id)?;
        let encrypted = inode.has(Flags::ENCRYPTED) && self.geo.has(Features::ENCRYPT);
        if encrypted { Err(Errno::NOKEY.into()) } else { Ok(inode) }
    }

    /// An inode with no links is written after its names are gone, and any other before it gets them.
    pub(super) fn store(&self, inode: &mut Inode) -> Result<()> {
        self.store_in(inode, if inode.links.get() == 0 { Phase::Unmap } else { Phase::Inode })
    }

    pub(super) fn store_in(&self, inode: &mut Inode, phase: Phase) -> Result<()> {
        self.cache.amend(self.inode_offset(inode.ino)?, inode.encode(&self.geo), phase)
    }

    /// How many slots of a group's table may be in use: as many as its descriptor says, or its
    /// bitmap if that says more and can be trusted.
    fn slots_in_use(&self, group: Group) -> Result<u32> {
        let (geo, descriptor) = (&self.geo, self.groups.placed(group)?);
        let claimed = descriptor.inodes_ever_used(geo).unwrap_or(geo.inodes_per_group);
        let uninit = descriptor.is_uninit(geo, Pool::Inodes);
        if claimed == geo.inodes_per_group
            || uninit && (geo.seed.is_none() || descriptor.is_pristine(geo))
        {
            return Ok(claimed);
        }
        let bitmap = self.cache.unit(geo.offset(descriptor.bitmap(Pool::Inodes)))?;
        let last =
            bits::stretches(&bitmap, claimed.into()..geo.inodes_per_group.into(), true).last();
        Ok(last
            .filter(|_| descriptor.vouches_for(geo, Pool::Inodes, &bitmap))
            .map_or(claimed, |bits| bits.end as u32))
    }

    pub(super) fn scan_table(&self, group: Group) -> Result<TableScan> {
        Ok(TableScan { group, slots: 0..self.slots_in_use(group)?, buf: Vec::new(), at: 0 })
    }

    fn groups_from(&self, first: Group) -> impl Iterator<Item = Group> + use<> {
        (first.0..self.geo.groups).chain(0..first.0).map(Group)
    }

    /// Directories under the root spread over the volume. Deeper ones stay near their parents
    /// while there is room for their files.
    fn group_for_directory(&self, parent: Ino) -> Group {
        let home = self.geo.place_of(parent).0;
        let average = |pool| self.groups.free(pool) / u64::from(self.geo.groups);
        let has = |group: &Descriptor, percent| {
            [Pool::Blocks, Pool::Inodes]
                .iter()
                .all(|pool| u64::from(group.free(*pool)) * 100 >= average(*pool) * percent)
        };
        let near = |first| {
            self.groups_from(first)
                .take(CANDIDATE_GROUPS)
                .map(|group| (group, self.groups.get(group)))
        };
        let chosen = if parent == Ino::ROOT {
            let first = Group(self.last_generation.wrapping_mul(0x9e37_79b9) % self.geo.groups);
            near(first)
                .filter(|(_, group)| has(group, 90))
                .min_by_key(|(_, group)| group.directories())
        } else {
            near(home).find(|(_, group)| has(group, 50))
        };
        chosen.map_or(home, |(group, _)| group)
    }

    /// Picks a free inode for a child of `parent`. [`Ext::claim_inode`] takes it.
    pub(super) fn choose_inode(&mut self, parent: Ino, is_dir: bool) -> Result<Ino> {
        let first =
            if is_dir { self.group_for_directory(parent) } else { self.geo.place_of(parent).0 };
        for group in self.groups_from(first) {
            if self.groups.get(group).free(Pool::Inodes) == 0 {
                continue;
            }
            let (bitmap, geo) = (self.groups.bitmap(group, Pool::Inodes)?, self.geo);
            let recent = self.recent();
            let cursor = recent.inode_cursors.entry(group).or_default();
            while let Some(index) =
                bits::find(&bitmap, (*cursor).into()..geo.inodes_per_group.into(), false)
            {
                *cursor = index as u32;
                let ino = geo.ino_at(group, *cursor);
                if ino >= geo.first_inode && !recent.freed_inodes.contains(&ino) {
                    return self.require_unused(ino);
                }
                *cursor += 1;
            }
        }
        Err(Errno::NOSPC.into())
    }

    fn has_been_used(&self, ino: Ino) -> bool {
        let (group, index) = self.geo.place_of(ino);
        self.groups.get(group).inodes_ever_used(&self.geo).is_none_or(|used| index < used)
    }

    fn require_unused(&self, ino: Ino) -> Result<Ino> {
        match self.has_been_used(ino) && self.load_unchecked(ino)?.links.get() > 0 {
            true => Err(Error::damage(ino, "it is in use, but its bitmap calls it free")),
            false => Ok(ino),
        }
    }

    pub(super) fn claim_inode(&mut self, ino: Ino, is_dir: bool) -> Result<()> {
        let (geo, (group, index)) = (self.geo, self.geo.place_of(ino));
        let used = self.groups.get(group).inodes_ever_used(&geo).unwrap_or(geo.inodes_per_group);
        if self.safety != Safety::None && index >= used {
            // The descriptor is about to vouch for this slot, which may hold anything.
            self.cache.write(self.inode_offset(ino)?, &vec![0; geo.inode_size], Phase::Prepare)?;
        }
        self.groups.initialise(group, Pool::Blocks)?;
        self.groups.mark(
            (group, Pool::Inodes),
            index.into()..u64::from(index) + 1,
            true,
            |descriptor| {
                descriptor.set_inodes_ever_used(&geo, used.max(index + 1));
                descriptor.set_directories(descriptor.directories().saturating_add(is_dir.into()));
            },
        )
    }

    /// A time of deletion that cannot be mistaken for a link of the orphan list.
    pub(super) fn deletion_time(&self) -> u32 {
        (self.options.clock.now().secs as u32).max(self.geo.inodes().saturating_add(1))
    }

    /// Frees an inode that has neither links nor blocks.
    pub(super) fn free_inode(&mut self, inode: &mut Inode) -> Result<()> {
        let (group, index) = self.geo.place_of(inode.ino);
        if !bits::get(&self.groups.bitmap(group, Pool::Inodes)?, index.into()) {
            return Err(inode.damage("it is in use, but its bitmap calls it free"));
        }
        inode.deletion.set(self.deletion_time());
        self.store(inode)?;
        self.recent().freed_inodes.insert(inode.ino);
        self.groups.mark(
            (group, Pool::Inodes),
            index.into()..u64::from(index) + 1,
            false,
            |descriptor| {
                descriptor.set_directories(
                    descriptor.directories().saturating_sub(inode.is_dir().into()),
                );
            },
        )
    }
}
