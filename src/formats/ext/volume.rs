//! An open volume: its cache, superblock and group descriptors. Every other part builds on it.

use std::sync::Arc;

use zerocopy::IntoBytes;

use super::disk::casefold;
use super::disk::descriptor::Pool;
use super::disk::features::Features;
use super::disk::geometry::Geometry;
use super::disk::inode::Inode;
use super::disk::quota::QuotaType;
use super::disk::superblock::{self, STATE_CLEAN, STATE_ERRORS, Superblock};
use super::disk::{Group, Ino};
use super::groups::Groups;
use super::usage::Usage;
use crate::allocator::{Cluster, Run};
use crate::cache::{Cache, Phase, Unit};
use crate::device::Device;
use crate::error::Result;
use crate::fs::{Health, Options, State};
use crate::text::shortfall;

pub struct Volume {
    pub cache: Arc<Cache>,
    pub options: Options,
    pub sb: Superblock,
    /// Whether `sb` has changes that the next commit must write.
    pub superblock_is_stale: bool,
    pub geo: Geometry,
    pub groups: Groups,
    pub health: Health,
    pub safety: Safety,
    pub usage: Usage,
}

/// How the volume survives a power cut.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Safety {
    Phases,
    /// A transaction is closed once it has `budget` blocks, which leaves space in the journal for
    /// any single step.
    Journal {
        budget: usize,
    },
    /// A repair or mkfs edits in place, since it may have no space for copies. It can run again.
    None,
}

impl Volume {
    /// Only the first `stored_blocks` blocks of the descriptor table are read from the device.
    pub fn new(
        device: Arc<dyn Device>,
        sb: Superblock,
        geo: Geometry,
        stored_blocks: u64,
        options: &Options,
    ) -> Result<Self> {
        let cache = Arc::new(Cache::new(device, geo.block_size, 0, options.cache_bytes));
        Ok(Self {
            groups: Groups::read(cache.clone(), geo, stored_blocks)?,
            cache,
            options: options.clone(),
            sb,
            superblock_is_stale: false,
            geo,
            health: Health::default(),
            safety: Safety::Phases,
            usage: Usage::default(),
        })
    }

    /// The number of blocks withheld from file data, so that an extent tree can still grow on a
    /// full volume. A write to preallocated space or a punched hole may need that.
    pub fn tree_reserve(&self) -> u64 {
        if self.geo.has(Features::EXTENT) {
            (self.geo.all.len / 100)
                .min(1024 * self.geo.blocks_per_bit)
                .next_multiple_of(self.geo.blocks_per_bit)
        } else {
            0
        }
    }

    pub fn require_ownable(&self, inode: &Inode, run: Run) -> Result<()> {
        match self.groups.is_ownable(run) {
            true => Ok(()),
            false => Err(inode.damage(format_args!(
                "it has block {}, which is outside the volume or inside the volume's metadata",
                run.start
            ))),
        }
    }

    /// Reads a block of metadata that `inode` points at.
    pub fn block(&self, inode: &Inode, block: Cluster) -> Result<Unit> {
        self.require_ownable(inode, Run::new(block, 1))?;
        self.cache.unit(self.geo.offset(block))
    }

    /// Writes a whole block of metadata that nothing on disk points at, or that a journal protects.
    pub fn put_block(&self, block: Cluster, bytes: &[u8]) -> Result<()> {
        self.cache.write(self.geo.offset(block), bytes, Phase::Prepare)
    }

    /// Makes later changes reach the disk after all earlier ones. With a journal, transactions
    /// already ensure that.
    pub fn fence(&self) {
        if self.safety == Safety::Phases {
            self.cache.seal();
        }
    }

    pub fn is_transaction_full(&self) -> bool {
        matches!(self.safety, Safety::Journal { budget } if self.cache.open_metadata() + self.usage.pending() >= budget)
    }

    /// Whether long work should store its inode and call `commit_midway`.
    pub fn wants_commit_midway(&self) -> bool {
        self.is_transaction_full() || self.cache.is_batch_full()
    }

    pub fn store_superblock(&mut self, phase: Phase) -> Result<()> {
        self.sb.keep_checksum();
        self.cache.amend(superblock::LOCATION, self.sb.as_bytes(), phase)
    }

    /// Turns on a feature that the next change relies on.
    pub fn require_feature(&mut self, feature: Features) -> Result<()> {
        if !self.sb.has(feature) {
            self.sb.set_feature(feature, true);
            self.store_superblock(Phase::Prepare)?;
            self.fence();
        }
        Ok(())
    }

    /// Records the signedness of the name hash, unless the superblock does already. Call this
    /// before writing an index: the kernel would otherwise choose by how it was compiled.
    pub fn record_hash_sign(&mut self) -> Result<()> {
        let flags = self.sb.flags.get();
        if flags & (superblock::FLAG_SIGNED_HASH | superblock::FLAG_UNSIGNED_HASH) == 0 {
            self.sb.flags.set(flags | superblock::FLAG_SIGNED_HASH);
            self.store_superblock(Phase::Prepare)?;
            self.fence();
        }
        Ok(())
    }

    pub fn mark_state(&mut self, state: State) -> Result<()> {
        let now = self.options.clock.now().secs as u32;
        let mut bits = self.sb.state.get();
        if matches!(self.safety, Safety::Journal { .. }) {
            self.sb.set_feature(Features::NEEDS_RECOVERY, state == State::InUse);
        } else if state == State::Clean && !self.health.unclean {
            bits |= STATE_CLEAN;
        } else {
            bits &= !STATE_CLEAN;
        }
        if state == State::NeedsCheck {
            bits |= STATE_ERRORS;
        }
        self.sb.state.set(bits);
        self.sb.write_time.set(now);
        self.sb.keep_checksum();
        self.cache.write_through(superblock::LOCATION, self.sb.as_bytes())
    }

    /// A message that says how much is missing, if the image is shorter than its volume.
    pub fn truncation(&self) -> Option<String> {
        let has = self.cache.device().size();
        let needs = self.geo.offset(self.geo.all.end());
        (has < needs)
            .then(|| format!("the image is cut short: {}", shortfall(has, needs, "a volume")))
    }

    pub fn why_read_only(&self) -> Option<String> {
        let external = self.sb.has_external_journal();
        (self.geo.features.why_read_only())
            .or_else(|| self.truncation())
            .or_else(|| {
                let lacks_extents =
                    self.geo.has(Features::BIGALLOC) && !self.geo.has(Features::EXTENT);
                lacks_extents.then(|| "the volume uses bigalloc without extents".into())
            })
            .or_else(|| {
                let is_unknown =
                    self.geo.has(Features::CASEFOLD) && self.sb.encoding != casefold::UTF8_12_1;
                is_unknown.then(|| {
                    "the volume uses casefold with an encoding other than utf8-12.1".into()
                })
            })
            .or_else(|| external.then(|| "the volume's journal is on another device".into()))
            .or_else(|| {
                (self.sb.creator_os.get() == 1)
                    .then(|| "the volume has the Hurd's inode layout".into())
            })
    }

    /// The inodes that the volume itself owns, apart from the resize inode.
    pub fn system_inodes(&self) -> Vec<Ino> {
        let when = |feature, number: u32| if self.geo.has(feature) { number } else { 0 };
        let numbers = [
            Ino::BAD_BLOCKS.0,
            when(Features::HAS_JOURNAL, self.sb.journal_inode.get()),
            when(Features::ORPHAN_FILE, self.sb.orphan_file_inode.get()),
            when(Features::QUOTA, self.sb.quota_inodes[0].get()),
            when(Features::QUOTA, self.sb.quota_inodes[1].get()),
            when(Features::QUOTA, self.sb.project_quota_inode.get()),
        ];
        numbers.into_iter().filter(|number| *number != 0).map(Ino).collect()
    }

    /// Whether `ino` is a quota file. The project quota file has an ordinary inode number.
    pub fn is_quota_file(&self, ino: Ino) -> bool {
        QuotaType::ALL.iter().any(|kind| kind.file(&self.sb) == Some(ino))
    }

    /// `tune2fs -j` on a mounted volume makes the journal an ordinary file, `/.journal`.
    pub fn visible_journal(&self) -> Option<Ino> {
        Some(Ino(self.sb.journal_inode.get()))
            .filter(|ino| self.geo.has(Features::HAS_JOURNAL) && *ino >= self.geo.first_inode)
    }

    /// Writes every copy of the superblock and the descriptors. The primary superblock goes last,
    /// so that it is on disk only if the rest is.
    pub fn write_superblocks(&mut self) -> Result<()> {
        self.groups.write_backups()?;
        self.sb.set_free_blocks(self.groups.free_blocks());
        self.sb.free_inodes.set(self.groups.free(Pool::Inodes) as u32);
        self.sb.set_feature(Features::NEEDS_RECOVERY, false);
        let geo = self.geo;
        for group in
            geo.each_group().skip(1).filter(|group| geo.has_superblock(*group)).chain([Group(0)])
        {
            if self.sb.revision.get() > 0 {
                self.sb.group.set(group.0.min(u16::MAX.into()) as u16);
            }
            self.sb.set_checksum();
            let phase = if group.0 == 0 { Phase::Free } else { Phase::Prepare };
            self.cache.amend(geo.superblock_offset(group), self.sb.as_bytes(), phase)?;
            if self.cache.is_batch_full() {
                self.cache.flush()?;
            }
        }
        self.cache.flush()
    }
}
