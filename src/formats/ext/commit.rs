//! Batches: what the open one has done so far, when to close it, and the superblock.

use rustc_hash::{FxHashMap, FxHashSet};
use zerocopy::IntoBytes;

use super::Ext;
use super::disk::descriptor::Pool;
use super::disk::features::Features;
use super::disk::superblock::{self, STATE_CLEAN, STATE_ERRORS};
use super::disk::{Group, Ino};
use crate::allocator::Cluster;
use crate::cache::{Epoch, Phase};
use crate::error::Result;
use crate::fs::State;

/// How the volume survives a power cut.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Safety {
    Phases,
    /// A transaction is closed once it has `budget` blocks, which leaves room for any one step.
    Journal {
        budget: usize,
    },
    /// A repair or mkfs edits in place, since it may have no space for copies. It can run again.
    None,
}

/// A name in a directory, by its digest.
pub(super) type NameKey = (Ino, u32);

/// What the cache cannot know about the open batch. All of it is dropped at a seal.
#[derive(Default)]
pub(super) struct Recent {
    epoch: Epoch,
    /// Names that the disk has never been promised, so that removing them needs no care.
    pub new_names: FxHashSet<(Ino, Box<[u8]>)>,
    /// Names that stay on disk until their files' other names are there.
    pub moved_names: FxHashSet<NameKey>,
    /// Indirect blocks of directories that nothing on disk points at yet.
    pub private_blocks: FxHashSet<Cluster>,
    /// Not to be reused in the batch that frees them.
    pub freed_inodes: FxHashSet<Ino>,
    /// In each group, no inode before this index is to be had.
    pub inode_cursors: FxHashMap<Group, u32>,
}

impl Ext {
    pub(super) fn recent(&mut self) -> &mut Recent {
        let epoch = self.cache.epoch();
        if self.recent.epoch != epoch {
            self.recent = Recent { epoch, ..Recent::default() };
        }
        &mut self.recent
    }

    /// Keeps what comes next from overtaking what was done so far. A transaction needs no such help.
    pub(super) fn fence(&self) {
        if self.safety == Safety::Phases {
            self.cache.seal();
        }
    }

    pub(super) fn is_transaction_full(&self) -> bool {
        matches!(self.safety, Safety::Journal { budget } if self.cache.open_metadata() >= budget)
    }

    /// Whether long work should store its inode and call [`Ext::commit_midway`].
    pub(super) fn wants_commit_midway(&self) -> bool {
        self.is_transaction_full() || self.cache.is_batch_full()
    }

    pub(super) fn commit_midway(&mut self) -> Result<()> {
        self.close_batch()?;
        self.cache.seal();
        if self.cache.is_congested() { self.cache.drain() } else { Ok(()) }
    }

    /// Adds the superblock's counters to the open batch, which the caller seals next.
    pub(super) fn close_batch(&mut self) -> Result<()> {
        self.space.stamp(self.cache.epoch());
        let (blocks, inodes) =
            (self.groups.free(Pool::Blocks), self.groups.free(Pool::Inodes) as u32);
        let stale = std::mem::take(&mut self.superblock_is_stale);
        if !stale && (blocks, inodes) == (self.sb.free_blocks(), self.sb.free_inodes.get()) {
            return Ok(());
        }
        self.sb.set_free_blocks(blocks);
        self.sb.free_inodes.set(inodes);
        self.store_superblock(Phase::Free)
    }

    pub(super) fn store_superblock(&mut self, phase: Phase) -> Result<()> {
        self.sb.keep_checksum();
        self.cache.amend(superblock::LOCATION, self.sb.as_bytes(), phase)
    }

    /// Turns on a feature that the next change relies on.
    pub(super) fn require_feature(&mut self, feature: Features) -> Result<()> {
        if !self.sb.has(feature) {
            self.sb.set_feature(feature, true);
            self.store_superblock(Phase::Prepare)?;
            self.fence();
        }
        Ok(())
    }

    pub(super) fn mark_state(&mut self, state: State) -> Result<()> {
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
}
