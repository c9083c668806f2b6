//! The calls of [`FileSystem`].

use std::ops::Range;

use uuid::Uuid;

use super::disk::key::{Key, item_type, objectid};
use super::disk::names::{Entry, NAME_MAX, name_hash};
use super::file::File;
use super::ids::Object;
use super::volume::Volume;
use crate::device::ByteOffset;
use crate::error::{Errno, Result};
use crate::fs::{
    Attr, Capabilities, Cookie, Description, DirEntry, FileOffset, FileSystem, Format, Health,
    InfoList, Kind, NameRules, NodeId, Seek, Stores, Usage,
};
use crate::text::shortfall;

static NAMES: NameRules = NameRules::posix("Btrfs");

/// The longest list of attribute names that Linux returns.
const XATTR_LIST_MAX: usize = 64 << 10;

impl Volume {
    /// Opens a node that must be a regular file or a symlink, as `kind` says.
    fn file(&self, node: NodeId, kind: Kind) -> Result<File<'_>> {
        let found = match self.ids.object(node)? {
            Object::Inode(id) => {
                let file = File::open(self, id)?;
                if file.inode.kind() == Some(kind) {
                    return Ok(file);
                }
                file.inode.kind()
            }
            Object::Placeholder { .. } => Some(Kind::Directory),
        };
        let is_read_of_directory = kind == Kind::File && found == Some(Kind::Directory);
        Err(if is_read_of_directory { Errno::ISDIR } else { Errno::INVAL }.into())
    }
}

impl FileSystem for Volume {
    fn capabilities(&self) -> Capabilities {
        Capabilities {
            root: NodeId(objectid::FIRST_FREE),
            stores: Stores::OWNERS
                | Stores::HARD_LINKS
                | Stores::SYMLINKS
                | Stores::SPECIAL_FILES
                | Stores::XATTRS
                | Stores::FLAGS
                | Stores::HOLES
                | Stores::FINE_TIMES,
            names: &NAMES,
            cluster_size: self.superblock.sectorsize.get(),
            max_file_size: i64::MAX as u64,
            atime_step: 0,
        }
    }

    fn health(&self) -> Health {
        Health {
            unclean: self.superblock.log_root_tree().is_some()
                || self.superblock.has_error_flag()
                || self.uses_superblock_copy,
            needs_recovery: false,
            read_only: Some("platterfs only reads Btrfs volumes".into()),
        }
    }

    fn notices(&self) -> Vec<String> {
        let mut notices = self.notices.clone();
        let size = self.superblock.dev_item.total_bytes.get();
        if self.store.device.size() < size {
            let shortfall = shortfall(self.store.device.size(), size, "a volume");
            notices.push(format!("the image is truncated: {shortfall}; copy it again"));
        }
        if self.store.chunks.iter().any(|chunk| chunk.copies.is_empty()) {
            notices.push(format!(
                "this is one of the volume's {} devices, and files on the others cannot be read: \
                 give all devices to the kernel's driver",
                self.superblock.num_devices
            ));
        }
        if self.superblock.is_metadata_dump() {
            notices.push("`btrfs-image` made this volume, so most files have no content".into());
        }
        notices
    }

    fn describe(&self) -> Result<Description> {
        let superblock = &self.superblock;
        let mut features = superblock.features();
        features.push(self.store.checksum.name().into());
        Ok(Description {
            format: Format::BTRFS,
            label: superblock.label().into(),
            serial: Uuid::from_bytes(superblock.fsid).to_string(),
            size: superblock.dev_item.total_bytes.get(),
            geometry: vec![
                ("sector_size", self.sector_size()),
                ("node_size", superblock.nodesize.get().into()),
                ("devices", superblock.num_devices.get()),
                ("generation", superblock.generation.get()),
            ],
            features,
        })
    }

    fn info_lists(&self) -> Result<Vec<InfoList>> {
        Ok(vec![self.subvolume_list()?])
    }

    /// As under Linux, the size is what file data could take, given its number of copies.
    fn usage(&self) -> Result<Usage> {
        let data_chunks = self.store.chunks.iter().filter(|chunk| chunk.holds_data);
        let copies = data_chunks.map(|chunk| u64::from(chunk.num_stripes)).max().unwrap_or(1);
        let clusters = self.superblock.total_bytes.get() / copies / self.sector_size();
        let free = clusters.saturating_sub(self.superblock.bytes_used.get() / self.sector_size());
        Ok(Usage { clusters, free, available: free, name_max: NAME_MAX as u32, ..Usage::default() })
    }

    fn free_ranges(&self, visit: &mut dyn FnMut(Range<ByteOffset>)) -> Result<()> {
        self.visit_free_ranges(visit)
    }

    fn forget(&mut self, node: NodeId) {
        self.ids.forget(node);
    }

    fn lookup(&self, dir: NodeId, name: &[u8]) -> Result<Attr> {
        self.attr(self.find_child(self.ids.object(dir)?, name)?)
    }

    fn getattr(&self, node: NodeId) -> Result<Attr> {
        self.attr(self.ids.object(node)?)
    }

    fn find_by_id(&self, node: NodeId) -> Result<Attr> {
        let object = self.ids.object(node)?;
        let exists = match object {
            Object::Inode(id) => {
                self.has_subvolume(id.subvolume)?
                    && self.find_inode(id)?.is_some_and(|inode| inode.nlink != 0)
            }
            Object::Placeholder { .. } => true,
        };
        if exists { self.attr(object) } else { Err(Errno::STALE.into()) }
    }

    fn read_dir(
        &self,
        dir: NodeId,
        from: Cookie,
        visit: &mut dyn FnMut(DirEntry<'_>) -> bool,
    ) -> Result<()> {
        self.list(self.ids.object(dir)?, from, visit)
    }

    fn read(&self, file: NodeId, offset: FileOffset, buf: &mut [u8]) -> Result<usize> {
        self.file(file, Kind::File)?.read(offset.0, buf)
    }

    fn seek(&self, file: NodeId, offset: FileOffset, target: Seek) -> Result<FileOffset> {
        self.file(file, Kind::File)?.seek(offset.0, target).map(FileOffset)
    }

    fn read_link(&self, link: NodeId) -> Result<Vec<u8>> {
        self.file(link, Kind::Symlink)?.link_target()
    }

    /// Btrfs stores ACLs in the form that `getxattr(2)` gives them.
    fn get_xattr(&self, node: NodeId, name: &[u8]) -> Result<Vec<u8>> {
        let Object::Inode(id) = self.ids.object(node)? else { return Err(Errno::NODATA.into()) };
        let key = Key::new(id.number, item_type::XATTR_ITEM, name_hash(name));
        let value = self.tree(id.subvolume)?.get(key, |key, item| {
            Ok(Entry::find(key, item, name)?.map(|entry| entry.data.to_vec()))
        })?;
        value.flatten().ok_or(Errno::NODATA.into())
    }

    fn list_xattrs(&self, node: NodeId) -> Result<Vec<Vec<u8>>> {
        let Object::Inode(id) = self.ids.object(node)? else { return Ok(Vec::new()) };
        let mut names = Vec::new();
        let mut list_len = 0;
        let keys = Key::all_of(id.number, item_type::XATTR_ITEM);
        self.tree(id.subvolume)?.for_each(keys, |key, item| {
            for entry in Entry::all(key, item) {
                let name = entry?.name;
                list_len += name.len() + 1;
                if name.is_empty() || name.contains(&0) {
                    return Err(key.damage("its attribute name is invalid"));
                } else if list_len > XATTR_LIST_MAX {
                    return Err(Errno::TOOBIG.into());
                }
                names.push(name.to_vec());
            }
            Ok(())
        })?;
        Ok(names)
    }
}
