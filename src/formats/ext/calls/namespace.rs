//! Making, linking and removing nodes.

use super::attributes::flags_for;
use super::nodes::refuse_if;
use crate::error::{Errno, Result};
use crate::formats::ext::dir::{self, Departure, Found};
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::inode::{Flags, Inode, MAP_SIZE, MAX_LINKS, Time};
use crate::formats::ext::disk::leaf::Entry;
use crate::formats::ext::disk::{Ino, put};
use crate::formats::ext::quota;
use crate::formats::ext::{Ext, inodes, map, xattrs};
use crate::fs::{Attr, FileOffset, Kind, NewNode, NodeId, Removal};

const SETGID: u16 = 0o2000;
const FROZEN: Flags = Flags::IMMUTABLE.union(Flags::APPEND);
/// The longest symlink that Linux makes.
const MAX_TARGET: usize = 4095;

impl Ext {
    /// Loads a directory in order to change its entries.
    pub fn directory_for_change(&mut self, id: NodeId) -> Result<Inode> {
        let mut dir = self.directory(id)?;
        refuse_if(dir.links.get() == 0, Errno::NOENT)?;
        refuse_if(dir.has(Flags::IMMUTABLE), Errno::PERM)?;
        self.dir_editor().open_for_change(&mut dir)?;
        Ok(dir)
    }

    pub fn look_up(&self, dir: &Inode, name: &[u8]) -> Result<Option<Found>> {
        let entry = Entry { ino: Ino::NONE, code: Default::default(), name };
        refuse_if(!entry.has_legal_name() || entry.is_dot(), Errno::INVAL)?;
        self.dirs.find_name(&self.vol, dir, name)
    }

    /// A directory with the project-inherit flag accepts no inode of another project.
    pub fn require_same_project(&self, dir: &Inode, inode: &Inode) -> Result<()> {
        let confines = dir.has(Flags::PROJECT_INHERIT) && self.vol.geo.has(Features::PROJECT);
        refuse_if(confines && dir.project() != inode.project(), Errno::XDEV)
    }

    /// Loads the inode of an entry that is about to be removed, and checks that it may be.
    pub fn removable(&self, dir: &Inode, found: &Found) -> Result<Inode> {
        let inode = self.node(found.ino)?;
        if inode.links.get() == 0 || [dir.ino, Ino::ROOT].contains(&inode.ino) {
            return Err(dir.damage(format_args!(
                "an entry points to {}, which is deleted or cannot be inside this directory",
                inode.ino
            )));
        }
        refuse_if(dir.has(Flags::APPEND) || inode.has(FROZEN), Errno::PERM)?;
        Ok(inode)
    }

    pub fn require_link_for_subdirectory(&self, dir: &Inode) -> Result<()> {
        let unlimited = self.vol.geo.has(Features::DIR_NLINK) && dir.has(Flags::INDEXED);
        refuse_if(dir.links.get() >= MAX_LINKS && !unlimited, Errno::MLINK)
    }

    pub fn touch_directory(&self, dir: &mut Inode) -> Result<()> {
        dir.touch(self.vol.options.clock.now());
        inodes::store(&self.vol, dir)
    }

    pub fn touch_status(&self, inode: &mut Inode) -> Result<()> {
        inode.set_time(Time::Change, self.vol.options.clock.now());
        inodes::store(&self.vol, inode)
    }

    pub fn create_node(
        &mut self,
        dir: NodeId,
        name: Option<&[u8]>,
        new: &NewNode<'_>,
    ) -> Result<Attr> {
        let mut dir = self.directory_for_change(dir)?;
        let is_dir = new.kind == Kind::Directory;
        match name {
            Some(name) => refuse_if(self.look_up(&dir, name)?.is_some(), Errno::EXIST)?,
            None => refuse_if(new.kind != Kind::File, Errno::INVAL)?,
        }
        if is_dir {
            self.require_link_for_subdirectory(&dir)?;
        } else if new.kind == Kind::Symlink {
            refuse_if(new.target.is_empty(), Errno::NOENT)?;
            refuse_if(new.target.contains(&0), Errno::INVAL)?;
            refuse_if(
                new.target.len() > MAX_TARGET.min(self.vol.geo.block_size - 1),
                Errno::NAMETOOLONG,
            )?;
        }
        let ino = self.inodes.choose(&self.vol, dir.ino, is_dir)?;
        let mut inode = self.inodes.new_inode(&mut self.vol, ino, new.kind, new.permissions)?;
        let made = self.initialise_node(&dir, &mut inode, new).and_then(|()| match name {
            Some(name) => inodes::store(&self.vol, &mut inode)
                .and_then(|()| self.dir_editor().name_node(&mut dir, name, &inode)),
            None => self.orphan(&mut inode),
        });
        if let Err(error) = made {
            inode.links.set(0);
            self.drop_content(&mut inode)?;
            return self.inodes.free(&mut self.vol, &mut inode).and(Err(error));
        }
        if name.is_some() {
            if is_dir {
                dir::count_subdirectories(&mut dir, 1);
            }
            self.touch_directory(&mut dir)?;
        }
        Ok(inode.attr(&self.vol.geo))
    }

    /// Gives a new inode its owner, what it inherits, and its first content.
    fn initialise_node(&mut self, dir: &Inode, inode: &mut Inode, new: &NewNode<'_>) -> Result<()> {
        let setgid = dir.permissions() & SETGID != 0;
        inode.set_owner(new.uid, if setgid { dir.gid() } else { new.gid });
        if dir.has(Flags::PROJECT_INHERIT) && self.vol.geo.has(Features::PROJECT) {
            inode.set_project(dir.project());
        }
        quota::add_owners(&mut self.map_editor(), inode)?;
        inode.set_flag(flags_for(inode, dir.flags() & Flags::INHERITED), true);
        match new.kind {
            Kind::Directory => {
                inode.set_permissions(inode.permissions() | if setgid { SETGID } else { 0 });
                self.dir_editor().start_directory(inode, dir.ino)?;
            }
            Kind::Symlink => {
                inode.set_permissions(0o777);
                if new.target.len() < MAP_SIZE {
                    put(&mut inode.map, 0, new.target);
                    inode.set_size(new.target.len() as u64);
                } else {
                    map::reset(&self.vol, inode);
                    self.file_editor().write_content(inode, FileOffset::START, new.target)?;
                }
            }
            Kind::CharDevice | Kind::BlockDevice => inode.set_device(new.rdev),
            Kind::File | Kind::Fifo | Kind::Socket => {}
        }
        let xattrs = xattrs::inherit_acl(&self.vol, dir, inode, new.umask)?;
        if xattrs.is_empty() { Ok(()) } else { self.xattr_editor().replace_all(inode, xattrs) }
    }

    pub fn link_node(&mut self, node: NodeId, dir: NodeId, name: &[u8]) -> Result<Attr> {
        let mut dir = self.directory_for_change(dir)?;
        let mut inode = self.node_by_id(node)?;
        refuse_if(self.look_up(&dir, name)?.is_some(), Errno::EXIST)?;
        refuse_if(inode.is_dir() || inode.has(FROZEN), Errno::PERM)?;
        refuse_if(inode.links.get() >= MAX_LINKS, Errno::MLINK)?;
        self.require_same_project(&dir, &inode)?;
        let links = inode.links.get();
        let ctime = inode.time(Time::Change);
        if links == 0 {
            // An inode with no links is written after directory entries, and one with links before
            // them. The two orders cannot share a batch.
            self.vol.fence();
            self.orphans.remove(&mut self.vol, &mut inode)?;
        }
        inode.links.set(links + 1);
        self.touch_status(&mut inode)?;
        if let Err(error) = self.dir_editor().name_node(&mut dir, name, &inode) {
            inode.links.set(links);
            inode.set_time(Time::Change, ctime);
            return if links == 0 {
                self.orphan(&mut inode)
            } else {
                inodes::store(&self.vol, &mut inode)
            }
            .and(Err(error));
        }
        self.touch_directory(&mut dir)?;
        Ok(inode.attr(&self.vol.geo))
    }

    fn orphan(&mut self, inode: &mut Inode) -> Result<()> {
        inode.links.set(0);
        self.orphans.add(&mut self.vol, inode)?;
        inodes::store(&self.vol, inode)
    }

    /// Checks that `unlink` or `rmdir`, whichever `what` names, may remove `inode`.
    pub fn require_removal(&mut self, inode: &Inode, what: Removal) -> Result<()> {
        refuse_if(inode.is_dir() && what == Removal::Unlink, Errno::ISDIR)?;
        refuse_if(!inode.is_dir() && what == Removal::Rmdir, Errno::NOTDIR)?;
        if inode.is_dir() {
            refuse_if(
                !dir::is_empty(&self.vol, &self.require_directory(inode.clone())?)?,
                Errno::NOTEMPTY,
            )?;
            if self.dirs.has_moved_names(&self.vol) {
                // On disk, this directory may still hold the only entry of a file that was moved
                // out of it.
                self.vol.fence();
            }
        }
        Ok(())
    }

    /// Updates the link counts after an entry for `inode` was removed from `dir`.
    pub fn drop_link(&mut self, dir: &mut Inode, inode: &mut Inode) -> Result<()> {
        inode.set_time(Time::Change, self.vol.options.clock.now());
        if inode.is_dir() {
            dir::count_subdirectories(dir, -1);
        } else if inode.links.get() > 1 {
            inode.links -= 1;
            return inodes::store(&self.vol, inode);
        }
        self.orphan(inode)
    }

    pub fn remove_node(&mut self, dir: NodeId, name: &[u8], what: Removal) -> Result<NodeId> {
        let mut dir = self.directory_for_change(dir)?;
        let found = self.look_up(&dir, name)?.ok_or(Errno::NOENT)?;
        let mut inode = self.removable(&dir, &found)?;
        self.require_removal(&inode, what)?;
        let survives = !inode.is_dir() && inode.links.get() > 1;
        self.dir_editor().remove_name(
            &dir,
            &found,
            name,
            if survives { Departure::FileRemains } else { Departure::FileDies },
        )?;
        self.drop_link(&mut dir, &mut inode)?;
        self.touch_directory(&mut dir)?;
        Ok(inode.ino.into())
    }
}
