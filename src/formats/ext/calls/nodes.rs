//! Loading the inode that a call names, and checking its type.

use crate::allocator::bits;
use crate::error::{Errno, Error, Result};
use crate::formats::ext::disk::Ino;
use crate::formats::ext::disk::descriptor::Pool;
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::inode::{Flags, Inode};
use crate::formats::ext::{Ext, inodes};
use crate::fs::{Kind, NodeId};

pub fn refuse_if(condition: bool, errno: Errno) -> Result<()> {
    if condition { Err(errno.into()) } else { Ok(()) }
}

impl Ext {
    pub fn regular_file(&self, id: NodeId) -> Result<Inode> {
        let inode = self.readable(id)?;
        match inode.kind() {
            Some(Kind::File) => Ok(inode),
            Some(Kind::Directory) => Err(Errno::ISDIR.into()),
            _ => Err(Errno::INVAL.into()),
        }
    }

    /// Runs `edit`, and stores the inode even if that fails, because it may have made some changes.
    pub fn editing<T>(
        &mut self,
        inode: &mut Inode,
        edit: impl FnOnce(&mut Self, &mut Inode) -> Result<T>,
    ) -> Result<T> {
        let result = edit(self, inode);
        inodes::store(&self.vol, inode).and(result)
    }

    /// Loads an inode that a directory entry points to, or an orphan that is still open.
    pub fn node(&self, ino: Ino) -> Result<Inode> {
        let is_orphan_file =
            self.vol.geo.has(Features::ORPHAN_FILE) && ino.0 == self.vol.sb.orphan_file_inode.get();
        if !self.vol.geo.is_nameable(ino) || is_orphan_file {
            return Err(Error::damage(
                ino,
                "a directory entry points to it, but the number is reserved or out of range",
            ));
        }
        let mut inode = inodes::load(&self.vol, ino)?;
        if inode.has(Flags::EA_INODE) && self.vol.geo.has(Features::EA_INODE) {
            return Err(inode.damage(
                "a directory entry points to it, but it holds an extended attribute's value",
            ));
        } else if self.vol.visible_journal() == Some(ino) {
            inode.set_flag(Flags::IMMUTABLE, true);
        }
        match inode.links.get() > 0 || self.orphans.contains(&ino) {
            true => Ok(inode),
            false => Err(inode.damage("a directory entry points to it, but it is deleted")),
        }
    }

    pub fn node_by_id(&self, id: NodeId) -> Result<Inode> {
        self.node(Ino(id.0.try_into().map_err(|_| Errno::STALE)?))
    }

    /// Loads an inode whose number did not come from a directory entry, as with a file handle. A
    /// free or reserved inode is then ESTALE, not damage.
    pub fn node_if_in_use(&self, id: NodeId) -> Result<Inode> {
        let ino = u32::try_from(id.0).map(Ino).ok().filter(|ino| self.vol.geo.is_nameable(*ino));
        let ino = ino.filter(|ino| !self.vol.is_quota_file(*ino));
        let (group, index) = self.vol.geo.place_of(ino.ok_or(Errno::STALE)?);
        let in_use = bits::get(&self.vol.groups.bitmap(group, Pool::Inodes)?, index.into());
        refuse_if(!in_use, Errno::STALE)?;
        match self.node_by_id(id) {
            Ok(inode) if inode.links.get() > 0 && !inode.has(Flags::EA_INODE) => Ok(inode),
            Err(error) if !error.is_damage() => Err(error),
            _ => Err(Errno::STALE.into()),
        }
    }

    /// Loads an inode whose content is readable, which excludes encrypted ones.
    pub fn readable(&self, id: NodeId) -> Result<Inode> {
        let inode = self.node_by_id(id)?;
        let encrypted = inode.has(Flags::ENCRYPTED) && self.vol.geo.has(Features::ENCRYPT);
        if encrypted { Err(Errno::NOKEY.into()) } else { Ok(inode) }
    }

    pub fn directory(&self, id: NodeId) -> Result<Inode> {
        self.require_directory(self.readable(id)?)
    }

    pub fn require_directory(&self, dir: Inode) -> Result<Inode> {
        match dir.is_dir() {
            true if dir.size() > self.vol.geo.bytes(self.vol.geo.all.len) => {
                Err(dir.damage("the directory's size is larger than the volume"))
            }
            true => Ok(dir),
            false => Err(Errno::NOTDIR.into()),
        }
    }
}
