//! The layout of directory blocks, as far as it depends on the volume's features.

use super::features::Features;
use super::geometry::Geometry;
use super::inode::Inode;
use super::leaf::{self, Entry, TypeCode};
use super::{Ino, index};
use crate::fs::Kind;

impl Geometry {
    pub fn type_code(&self, kind: Option<Kind>) -> TypeCode {
        kind.filter(|_| self.has(Features::FILETYPE)).map(TypeCode::of).unwrap_or_default()
    }

    pub fn dots(&self, dir: Ino, parent: Ino) -> [Entry<'static>; 2] {
        let code = self.type_code(Some(Kind::Directory));
        [Entry { ino: dir, code, name: b"." }, Entry { ino: parent, code, name: b".." }]
    }

    pub fn leaf_capacity(&self) -> usize {
        leaf::capacity(self.block_size, self.seed.is_some())
    }

    pub fn pack_leaf(&self, dir: &Inode, entries: &[Entry<'_>]) -> Vec<u8> {
        leaf::pack(self.block_size, dir.seed(self), entries)
    }

    pub fn max_index_levels(&self) -> u8 {
        if self.has(Features::LARGE_DIR) { 2 } else { 1 }
    }

    pub fn index_capacity(&self, is_root: bool) -> usize {
        index::capacity(self.block_size, is_root, self.seed.is_some())
    }
}
