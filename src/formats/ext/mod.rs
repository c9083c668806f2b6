//! ext2, ext3 and ext4: one driver, whose behaviour follows the volume's feature flags.
//!
//! Specification: <https://docs.kernel.org/filesystems/ext4/>. The structures in `disk` and
//! `journal` give each field's name there.
//!
//! Each part owns its state and uses only the parts before it: `disk`, `groups`, `volume`, `inodes`,
//! `blocks`, `map`, then `inode_allocator`, `orphans`, `dir`, `file`, `xattrs` and `journal`. Reading
//! takes a [`Volume`]. Changing takes an editor, which borrows just the parts that it needs. Only
//! `calls`, `check`, `mkfs` and `resize` see the whole [`Ext`].
//!
//! With a journal, a batch of the cache is a transaction. Without one, the order of the cache's
//! phases keeps the volume safe. A structure that cannot change within one sector (an extent tree,
//! the layout of a directory) is then copied, and one write of its inode switches to the copy.

mod batch;
mod blocks;
mod calls;
mod check;
mod commit;
mod dir;
mod disk;
mod family;
mod fast_replay;
mod file;
mod filesystem;
mod groups;
mod inode_allocator;
mod inodes;
mod journal;
mod map;
mod mkfs;
mod mmp;
mod open;
mod orphans;
mod quota;
mod resize;
mod resize_inode;
#[cfg(any(test, fuzzing))]
mod setups;
mod trim;
mod undelete;
mod usage;
mod volume;
mod xattrs;

use std::sync::Arc;

pub use family::ExtFamily;

use blocks::Blocks;
use dir::{DirEditor, Directories};
use file::FileEditor;
use inode_allocator::InodeAllocator;
use map::{MapEditor, Maps};
use orphans::Orphans;
use volume::Volume;
use xattrs::{SharedBlocks, XattrEditor};

struct Ext {
    vol: Volume,
    blocks: Blocks,
    inodes: InodeAllocator,
    maps: Maps,
    orphans: Orphans,
    dirs: Directories,
    shared_xattrs: SharedBlocks,
    mmp: Option<Arc<mmp::Protected>>,
}

impl Ext {
    fn new(vol: Volume) -> Self {
        Self {
            blocks: Blocks::new(&vol),
            inodes: InodeAllocator::new(&vol),
            vol,
            maps: Maps::default(),
            orphans: Orphans::default(),
            dirs: Directories::default(),
            shared_xattrs: SharedBlocks::default(),
            mmp: None,
        }
    }

    fn map_editor(&mut self) -> MapEditor<'_> {
        let Self { vol, blocks, maps, .. } = self;
        MapEditor { vol, blocks, maps }
    }

    fn dir_editor(&mut self) -> DirEditor<'_> {
        let Self { vol, blocks, maps, dirs, .. } = self;
        DirEditor { vol, blocks, maps, dirs }
    }

    fn file_editor(&mut self) -> FileEditor<'_> {
        let Self { vol, blocks, maps, orphans, .. } = self;
        FileEditor { vol, blocks, maps, orphans }
    }

    fn xattr_editor(&mut self) -> XattrEditor<'_> {
        let Self { vol, blocks, inodes, maps, shared_xattrs, .. } = self;
        XattrEditor { vol, blocks, inodes, maps, shared: shared_xattrs }
    }
}
