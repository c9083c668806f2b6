//! Quota usage of each user, group and project. Storing an inode records how it differs from its
//! previous version, and the end of a batch adds the differences to the quota files.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use zerocopy::IntoBytes;

use super::disk::Ino;
use super::disk::extent::Extent;
use super::disk::features::Features;
use super::disk::geometry::Geometry;
use super::disk::inode::{Flags, Inode};
use super::disk::quota::{Id, PAGE_SIZE, Page, PageNumber, QuotaType, Tree};
use super::disk::superblock::Superblock;
use crate::cache::{Cache, Phase};
use crate::device::ByteOffset;
use crate::error::Result;
use crate::fs::FileOffset;

/// The location of a quota file.
pub struct QuotaFile {
    pub kind: QuotaType,
    pub size: u64,
    pub extents: Vec<Extent>,
}

impl QuotaFile {
    /// The position on the volume of the quota file's byte `offset`, or `None` in a hole.
    pub fn locate(&self, geo: &Geometry, offset: FileOffset) -> Option<ByteOffset> {
        let block = geo.block_of(offset);
        let extent =
            self.extents.get(self.extents.partition_point(|extent| extent.end() <= block))?;
        let start = geo.start_of(extent.first);
        (start <= offset).then(|| geo.offset(extent.run.start) + (offset - start))
    }

    /// Runs `look` on the file's tree.
    pub fn with_tree<T>(
        &self,
        cache: &Cache,
        geo: &Geometry,
        look: impl FnOnce(Tree<'_>) -> Result<T>,
    ) -> Result<T> {
        let read = |number: PageNumber| {
            let mut page: Page = [0; PAGE_SIZE];
            let at = self.locate(geo, number.offset());
            at.map_or(Ok(()), |at| cache.read(at, &mut page)).map(|()| page)
        };
        look(Tree::open(self.kind, self.size, &read)?)
    }
}

/// An amount of usage, or a change in it.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Charge {
    pub bytes: i64,
    pub inodes: i64,
}

/// Whether an inode counts toward its owners' usage. Orphans do, and the volume's own files do not.
pub fn is_counted(sb: &Superblock, geo: &Geometry, inode: &Inode) -> bool {
    let is_orphan_file =
        geo.has(Features::ORPHAN_FILE) && inode.ino == Ino(sb.orphan_file_inode.get());
    geo.is_nameable(inode.ino)
        && inode.mode != 0
        && (inode.links > 0 || inode.deletion <= geo.inodes())
        && !inode.has(Flags::EA_INODE)
        && !is_orphan_file
        && QuotaType::ALL.iter().all(|kind| kind.file(sb) != Some(inode.ino))
}

/// The pending changes in quota usage. With no quota files nothing is counted, as during a repair.
#[derive(Default)]
pub struct Usage {
    pub files: Vec<QuotaFile>,
    changes: Mutex<BTreeMap<(QuotaType, Id), Charge>>,
}

impl Usage {
    pub fn is_kept(&self) -> bool {
        !self.files.is_empty()
    }

    /// At most how many blocks [`Usage::write`] will change.
    pub fn pending(&self) -> usize {
        if self.is_kept() { self.changes.lock().len() } else { 0 }
    }

    /// Charges the owners of `inode`.
    pub fn add(&self, inode: &Inode, charge: Charge) {
        for file in &self.files {
            let mut changes = self.changes.lock();
            let total = changes.entry((file.kind, file.kind.id_of(inode))).or_default();
            total.bytes = total.bytes.saturating_add(charge.bytes);
            total.inodes += charge.inodes;
        }
    }

    /// Puts the changes into the open batch.
    pub fn write(&mut self, cache: &Cache, geo: &Geometry) -> Result<()> {
        let changes = std::mem::take(self.changes.get_mut());
        for file in &self.files {
            let own = changes
                .iter()
                .filter(|((kind, _), change)| *kind == file.kind && **change != Charge::default());
            for ((_, id), change) in own {
                // An owner with files but no record was already miscounted. `fsck` reports that, so
                // it is not an error here.
                let Some((offset, mut record)) =
                    file.with_tree(cache, geo, |tree| tree.find(*id))?
                else {
                    continue;
                };
                record.set_usage(
                    record.bytes.get().saturating_add_signed(change.bytes),
                    record.inodes.get().saturating_add_signed(change.inodes),
                );
                let at =
                    file.locate(geo, offset).ok_or_else(|| file.kind.damage("it has a hole"))?;
                cache.amend(at, record.as_bytes(), Phase::Inode)?;
            }
        }
        Ok(())
    }
}
