//! The phases of a flush, and the image that a dirty unit shows in each.
//!
//! One unit often changes in several phases of a batch: a directory block gains one name and
//! loses another. It is then written once for each, and every image holds the changes of its own
//! phase and the earlier ones only.

use std::ops::Range;
use std::sync::Arc;

use super::Unit;

/// When a change may reach the disk. A barrier separates each phase from the next, except the
/// first two.
/// Additions go bottom up and removals top down, so nothing points at what is not there.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Phase {
    /// The contents of files.
    Data,
    /// Metadata that needs nothing before it: new blocks that nothing points at yet, and the
    /// removal of a name whose file is deleted with it.
    Prepare,
    /// Bitmap bits and FAT entries of newly used clusters and inodes; the hidden parts of new names.
    Allocate,
    /// Pointers to new clusters, from index blocks and from the ends of chains.
    Map,
    /// Inodes; on FAT, the size and first cluster in an existing entry.
    Inode,
    /// New names.
    Link,
    /// The old names of files that live on under another.
    Unlink,
    /// Deleted inodes, and the new end of a shortened chain.
    Unmap,
    /// Bitmap bits and FAT entries of what is free again.
    Free,
}

/// Given a unit before and after the changes of [`Phase::Link`], returns images to write in
/// [`Phase::Prepare`] and [`Phase::Allocate`], such that a torn write from any of them to the
/// next leaves a valid unit. `None` means that no such steps are needed.
pub type Stager = fn(old: &[u8], new: &[u8]) -> Option<[Unit; 2]>;

/// A unit with changes in the open batch.
pub(super) struct Dirty {
    /// The unit's content before this batch. Absent if the first change was in the first phase.
    base: Option<Unit>,
    /// Ascending by phase and never empty. The last is the present content.
    images: Vec<(Phase, Unit)>,
    pub stager: Option<Stager>,
    /// The unit was written whole as file data, and has had no change in a later phase.
    pub is_data: bool,
    /// How many units were dirty before this one.
    pub arrival: usize,
}

impl Dirty {
    pub fn new(content: Unit, phase: Phase, keep_base: bool, arrival: usize) -> Self {
        let base = keep_base.then(|| content.clone());
        Self { base, images: vec![(phase, content)], stager: None, is_data: false, arrival }
    }

    pub fn current(&self) -> &Unit {
        &self.images[self.images.len() - 1].1
    }

    pub fn copies(&self) -> usize {
        self.images.len() + usize::from(self.base.is_some())
    }

    /// The last phase that changed a byte of `range`. Without a base, the first image counts whole.
    pub fn last_change(&self, range: Range<usize>) -> Option<Phase> {
        (0..self.images.len()).rev().find_map(|i| {
            let before = if i == 0 { self.base.as_ref() } else { Some(&self.images[i - 1].1) };
            let (phase, image) = &self.images[i];
            before.is_none_or(|old| old[range.clone()] != image[range.clone()]).then_some(*phase)
        })
    }

    /// Applies `change` to the image of `phase` and to every later one.
    pub fn apply(&mut self, phase: Phase, mut change: impl FnMut(&mut [u8])) {
        self.is_data &= phase == Phase::Data;
        let at = self.images.partition_point(|(held, _)| *held < phase);
        if self.images.get(at).is_none_or(|(held, _)| *held != phase) {
            let before = if at == 0 { self.base.as_ref() } else { Some(&self.images[at - 1].1) };
            if let Some(before) = before.cloned() {
                self.images.insert(at, (phase, before));
            }
        }
        for (_, image) in &mut self.images[at..] {
            change(Arc::make_mut(image));
        }
    }

    /// Everything to write for this unit, ascending by phase.
    pub fn into_images(mut self) -> Vec<(Phase, Unit)> {
        let link = self.images.iter().position(|(phase, _)| *phase == Phase::Link);
        if let (Some(stager), Some(link)) = (self.stager, link) {
            // A unit that is new in this batch has an image in the first phase. Nothing on disk
            // points at it before that phase ends, so it can take the first step right there.
            let old = if link == 0 { self.base.as_ref() } else { Some(&self.images[link - 1].1) };
            if let Some([first, second]) = old.and_then(|old| stager(old, &self.images[link].1)) {
                self.images.splice(..link, [(Phase::Data, first), (Phase::Allocate, second)]);
            }
        }
        self.images
    }
}
