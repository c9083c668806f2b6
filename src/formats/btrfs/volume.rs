//! An open volume.

use std::sync::Arc;

use super::disk::checksum::Checksum;
use super::disk::inode::InodeItem;
use super::disk::key::{Key, item_type, objectid};
use super::disk::node::NodePointer;
use super::disk::superblock::{SUPERBLOCK_OFFSETS, SUPERBLOCK_SIZE, Superblock};
use super::ids::{Ids, InodeId, Object};
use super::log::{self, SubvolumeChanges};
use super::store::{Store, read_device};
use super::tree::Tree;
use crate::codec::DecodedCache;
use crate::device::{ByteOffset, Device};
use crate::error::{Error, Result};
use crate::fs::{Attr, Kind, NodeFlags, Options};

pub struct Volume {
    /// Decompressed extents. Its jobs hold the store, so it is not a part of the store.
    pub extents: DecodedCache,
    pub store: Arc<Store>,
    pub superblock: Superblock,
    pub ids: Ids,
    /// The id of the subvolume that is the root, and its top node, which most calls need.
    pub opened: Option<(u64, NodePointer)>,
    pub notices: Vec<String>,
    /// The primary superblock is damaged, so it is unknown whether there is an fsync log.
    pub uses_superblock_copy: bool,
    replayed: SubvolumeChanges,
}

fn read_superblock(device: &dyn Device, at: ByteOffset) -> Result<(Superblock, Checksum)> {
    let mut block = [0; SUPERBLOCK_SIZE];
    read_device(device, at, &mut block)?;
    Superblock::parse(&block, at)
}

impl Volume {
    pub fn open(device: Arc<dyn Device>, options: &Options) -> Result<Self> {
        let mut notices = Vec::new();
        let [primary, copies @ ..] = SUPERBLOCK_OFFSETS;
        let (superblock, checksum) = read_superblock(&*device, primary).or_else(|error| {
            let Some(copy) = copies.iter().find_map(|at| read_superblock(&*device, *at).ok())
            else {
                return Err(error);
            };
            notices.push(format!(
                "{error}; a copy is used, so recent changes may be missing: restore it with \
                 `btrfs rescue super-recover`"
            ));
            Ok(copy)
        })?;
        let uses_superblock_copy = !notices.is_empty();
        superblock.validate()?;
        let extents = DecodedCache::new(options.cache_bytes);
        let mut store = Store::open(device, &superblock, checksum)?;
        let mut replayed = SubvolumeChanges::default();
        match superblock.log_root_tree() {
            Some(_) if options.skip_journal => notices
                .push("the fsync log is skipped as asked, so recent changes may be missing".into()),
            Some(top) => match log::replay(&store, top) {
                Ok(log) => (replayed, store.logged_checksums) = log,
                Err(error) => notices.push(format!(
                    "the fsync log cannot be replayed ({error}), so recent changes may be \
                     missing: mount the volume once with the kernel's driver"
                )),
            },
            None => {}
        }
        let mut volume = Self {
            extents,
            store: Arc::new(store),
            superblock,
            ids: Ids::new(objectid::FS_TREE),
            opened: None,
            notices,
            uses_superblock_copy,
            replayed,
        };
        let subvolume = volume.choose_subvolume(&options.format_options)?;
        volume.opened = Some((subvolume, volume.store.top_node(subvolume)?));
        volume.ids = Ids::new(subvolume);
        Ok(volume)
    }

    pub fn sector_size(&self) -> u64 {
        self.store.sector_size as u64
    }

    pub fn is_opened(&self, subvolume: u64) -> bool {
        self.opened.is_some_and(|(opened, _)| opened == subvolume)
    }

    /// The tree of a subvolume, with its fsync log replayed.
    pub fn tree(&self, subvolume: u64) -> Result<Tree<'_>> {
        let top = match self.opened {
            Some((opened, top)) if opened == subvolume => top,
            _ => self.store.top_node(subvolume)?,
        };
        Ok(Tree::new(&self.store, top).with_changes(self.replayed.get(&subvolume)))
    }

    pub fn find_inode(&self, id: InodeId) -> Result<Option<InodeItem>> {
        let key = Key::new(id.number, item_type::INODE_ITEM, 0);
        self.tree(id.subvolume)?.get(key, |key, item| Ok(key.parse(item)?.0))
    }

    pub fn inode(&self, id: InodeId) -> Result<InodeItem> {
        self.find_inode(id)?.ok_or_else(|| damaged_inode(id, "its inode item is missing"))
    }

    pub fn attr(&self, object: Object) -> Result<Attr> {
        match object {
            Object::Inode(id) => {
                let attr = self.inode(id)?.attr(self.ids.id_of(object), self.sector_size());
                attr.ok_or_else(|| damaged_inode(id, "its mode or its size is impossible"))
            }
            Object::Placeholder { parent, .. } => Ok(Attr {
                id: self.ids.id_of(object),
                kind: Kind::Directory,
                permissions: 0o755,
                links: 1,
                size: 0,
                sectors: 0,
                flags: NodeFlags::empty(),
                ..self.attr(Object::Inode(parent))?
            }),
        }
    }
}

pub fn damaged_inode(id: InodeId, what: &str) -> Error {
    Error::damage(format_args!("inode {} of subvolume {}", id.number, id.subvolume), what)
}
