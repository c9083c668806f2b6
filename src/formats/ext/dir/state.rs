//! The state of directories that is kept between calls, and the editor that changes them.

use rustc_hash::FxHashSet;

use super::linear::LinearIndexes;
use crate::formats::ext::batch::PerBatch;
use crate::formats::ext::blocks::Blocks;
use crate::formats::ext::disk::Ino;
use crate::formats::ext::map::{MapEditor, Maps};
use crate::formats::ext::volume::Volume;

/// Bounds the memory of a batch that touches few blocks but many names.
const MAX_NEW_NAMES: usize = 100_000;

#[derive(Default)]
pub struct Directories {
    pub linear: LinearIndexes,
    /// Names that are not on disk yet, so that their removal needs no ordering.
    pub new_names: PerBatch<FxHashSet<(Ino, Box<[u8]>)>>,
    /// The digests of removed names that must stay on disk until their files' new names are there.
    pub moved_names: PerBatch<FxHashSet<(Ino, u32)>>,
}

impl Directories {
    pub fn forget(&self, dir: Ino) {
        self.linear.forget(dir);
    }

    /// Whether the open batch has a removal that must be written after a new entry.
    pub fn has_moved_names(&mut self, vol: &Volume) -> bool {
        !self.moved_names.current(&vol.cache).is_empty()
    }

    pub fn needs_commit(&self) -> bool {
        self.new_names.last().len() >= MAX_NEW_NAMES
    }

    pub fn end_batch(&mut self) {
        (self.new_names, self.moved_names) = Default::default();
    }
}

pub struct DirEditor<'a> {
    pub vol: &'a mut Volume,
    pub blocks: &'a mut Blocks,
    pub maps: &'a mut Maps,
    pub dirs: &'a mut Directories,
}

impl DirEditor<'_> {
    pub fn map_editor(&mut self) -> MapEditor<'_> {
        MapEditor { vol: self.vol, blocks: self.blocks, maps: self.maps }
    }
}
