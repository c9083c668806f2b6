//! Making, linking and removing nodes.

use super::Ext;
use super::attributes::flags_for;
use super::dir::{Departure, Found};
use super::disk::features::Features;
use super::disk::inode::{Flags, Inode, MAP_SIZE, MAX_LINKS, Time};
use super::disk::leaf::Entry;
use super::disk::{Ino, put};
use crate::error::{Errno, Result};
use crate::fs::{Attr, Kind, NewNode, NodeId, Removal};

const SETGID: u16 = 0o2000;
const FROZEN: Flags = Flags::IMMUTABLE.union(Flags::APPEND);
/// The longest symlink that Linux makes.
const MAX_TARGET: usize = 4095;

pub(super) fn refuse_if(condition: bool, errno: Errno) -> Result<()> {
    if condition { Err(errno.into()) } else { Ok(()) }
}

impl Ext {
    /// A directory whose names may change.
    pub(super) fn changing_directory(&mut self, id: NodeId) -> Result<Inode> {
        let mut dir = self.directory(id)?;
        refuse_if(dir.links.get() == 0, Errno::NOENT)?;
        refuse_if(dir.has(Flags::IMMUTABLE), Errno::PERM)?;
        self.open_for_change(&mut dir)?;
        Ok(dir)
    }

    pub(super) fn look_up(&self, dir: &Inode, name: &[u8]) -> Result<Option<Found>> {
        let entry = Entry { ino: Ino::NONE, code: Default::default(), name };
        refuse_if(!entry.has_legal_name() || entry.is_dot(), Errno::INVAL)?;
        self.find_name(dir, name)
    }

    /// The node of a name that is to go away.
    pub(super) fn removable(&self, dir: &Inode, found: &Found) -> Result<Inode> {
        let inode = self.node(found.ino)?;
        if inode.links.get() == 0 || [dir.ino, Ino::ROOT].contains(&inode.ino) {
            return Err(
                dir.damage(format_args!("it names {}, which cannot be its child", inode.ino))
            );
        }
        refuse_if(dir.has(Flags::APPEND) || inode.has(FROZEN), Errno::PERM)?;
        Ok(inode)
    }

    pub(super) fn require_room_for_subdirectory(&self, dir: &Inode) -> Result<()> {
        let unlimited = self.geo.has(Features::DIR_NLINK) && dir.has(Flags::INDEXED);
        refuse_if(dir.links.get() >= MAX_LINKS && !unlimited, Errno::MLINK)
    }

    /// A directory with too many subdirectories to count has one link for good.
    pub(super) fn count_subdirectories(dir: &mut Inode, change: i16) {
        let links = match dir.links.get() {
            1 if dir.has(Flags::INDEXED) => 1,
            links => links.saturating_add_signed(change).max(2),
        };
        dir.links.set(if links > MAX_LINKS { 1 } else { links });
    }

    pub(super) fn name_node(&mut self, dir: &mut Inode, name: &[u8], inode: &Inode) -> Result<()> {
        self.add_name(dir, Entry { ino: inode.ino, code: self.type_code(inode.kind()), name })
    }

    pub(super) fn touch_directory(&self, dir: &mut Inode) -> Result<()> {
        dir.touch(self.options.clock.now());
        self.store(dir)
    }

    pub(super) fn touch_status(&self, inode: &mut Inode) -> Result<()> {
        inode.set_time(Time::Change, self.options.clock.now());
        self.store(inode)
    }

    /// Claims `ino` and makes an empty node of it, in memory.
    pub(super) fn new_inode(&mut self, ino: Ino, kind: Kind, permissions: u16) -> Result<Inode> {
        self.claim_inode(ino, kind == Kind::Directory)?;
        let mode = kind.mode_bits() | u32::from(permissions & 0o7777);
        let mut inode = Inode::new(&self.geo, ino, mode, self.options.clock.now());
        self.last_generation = self.last_generation.wrapping_add(1);
        inode.generation.set(self.last_generation);
        inode.links.set(if kind == Kind::Directory { 2 } else { 1 });
        if matches!(kind, Kind::File | Kind::Directory) {
            self.reset_map(&mut inode);
        }
        Ok(inode)
    }

    pub(super) fn create_node(
        &mut self,
        dir: NodeId,
        name: Option<&[u8]>,
        new: &NewNode<'_>,
    ) -> Result<Attr> {
        let mut dir = self.changing_directory(dir)?;
        let is_dir = new.kind == Kind::Directory;
        match name {
            Some(name) => refuse_if(self.look_up(&dir, name)?.is_some(), Errno::EXIST)?,
            None => refuse_if(new.kind != Kind::File, Errno::INVAL)?,
        }
        if is_dir {
            self.require_room_for_subdirectory(&dir)?;
        } else if new.kind == Kind::Symlink {
            refuse_if(new.target.is_empty(), Errno::NOENT)?;
            refuse_if(new.target.contains(&0), Errno::INVAL)?;
            refuse_if(
                new.target.len() > MAX_TARGET.min(self.geo.block_size - 1),
                Errno::NAMETOOLONG,
            )?;
        }
        let ino = self.choose_inode(dir.ino, is_dir)?;
        let mut inode = self.new_inode(ino, new.kind, new.permissions)?;
        let made = self.furnish(&dir, &mut inode, new).and_then(|()| match name {
            Some(name) => {
                self.store(&mut inode).and_then(|()| self.name_node(&mut dir, name, &inode))
            }
            None => self.orphan(&mut inode),
        });
        if let Err(error) = made {
            inode.links.set(0);
            self.drop_content(&mut inode)?;
            return self.free_inode(&mut inode).and(Err(error));
        }
        if name.is_some() {
            if is_dir {
                Self::count_subdirectories(&mut dir, 1);
            }
            self.touch_directory(&mut dir)?;
        }
        Ok(inode.attr(&self.geo))
    }

    /// Gives a new inode its owner, what it inherits, and its first content.
    fn furnish(&mut self, dir: &Inode, inode: &mut Inode, new: &NewNode<'_>) -> Result<()> {
        let setgid = dir.permissions() & SETGID != 0;
        inode.set_owner(new.uid, if setgid { dir.gid() } else { new.gid });
        inode.set_flag(flags_for(inode, dir.flags() & Flags::INHERITED), true);
        match new.kind {
            Kind::Directory => {
                inode.set_permissions(inode.permissions() | if setgid { SETGID } else { 0 });
                self.start_directory(
                    inode,
                    &self.pack_leaf(inode, &self.dots(inode.ino, dir.ino)),
                )?;
            }
            Kind::Symlink => {
                inode.set_permissions(0o777);
                if new.target.len() < MAP_SIZE {
                    put(&mut inode.map, 0, new.target);
                    inode.set_size(new.target.len() as u64);
                } else {
                    self.reset_map(inode);
                    self.write_content(inode, 0, new.target)?;
                }
            }
            Kind::CharDevice | Kind::BlockDevice => inode.set_device(new.rdev),
            Kind::File | Kind::Fifo | Kind::Socket => {}
        }
        let xattrs = self.inherit_acl(dir, inode, new.umask)?;
        if xattrs.is_empty() { Ok(()) } else { self.lay_out_xattrs(inode, &xattrs) }
    }

    pub(super) fn read_symlink(&self, inode: &Inode) -> Result<Vec<u8>> {
        refuse_if(inode.kind() != Some(Kind::Symlink), Errno::INVAL)?;
        let len = inode.size().min(self.geo.bytes(1)) as usize;
        let mut target = vec![0; len];
        match inode.has_block_map() || inode.has(Flags::INLINE) {
            true => _ = self.read_content(inode, 0, &mut target)?,
            false => target.copy_from_slice(&inode.map[..len]),
        }
        match len == 0 || len == self.geo.block_size || target.contains(&0) {
            true => Err(inode.damage("its symlink is malformed")),
            false => Ok(target),
        }
    }

    pub(super) fn link_node(&mut self, node: NodeId, dir: NodeId, name: &[u8]) -> Result<Attr> {
        let (mut dir, mut inode) = (self.changing_directory(dir)?, self.node_by_id(node)?);
        refuse_if(self.look_up(&dir, name)?.is_some(), Errno::EXIST)?;
        refuse_if(inode.is_dir() || inode.has(FROZEN), Errno::PERM)?;
        refuse_if(inode.links.get() >= MAX_LINKS, Errno::MLINK)?;
        let (links, ctime) = (inode.links.get(), inode.time(Time::Change));
        if links == 0 {
            // So far the inode was written after names, and now it must come before one.
            self.fence();
            self.remove_orphan(&mut inode)?;
        }
        inode.links.set(links + 1);
        self.touch_status(&mut inode)?;
        if let Err(error) = self.name_node(&mut dir, name, &inode) {
            inode.links.set(links);
            inode.set_time(Time::Change, ctime);
            return if links == 0 { self.orphan(&mut inode) } else { self.store(&mut inode) }
                .and(Err(error));
        }
        self.touch_directory(&mut dir)?;
        Ok(inode.attr(&self.geo))
    }

    fn orphan(&mut self, inode: &mut Inode) -> Result<()> {
        inode.links.set(0);
        self.add_orphan(inode)?;
        self.store(inode)
    }

    /// Checks that `inode` may lose a name in the way that `what` says.
    pub(super) fn require_removal(&mut self, inode: &Inode, what: Removal) -> Result<()> {
        refuse_if(inode.is_dir() && what == Removal::Unlink, Errno::ISDIR)?;
        refuse_if(!inode.is_dir() && what == Removal::Rmdir, Errno::NOTDIR)?;
        if inode.is_dir() {
            refuse_if(
                !self.is_empty_directory(&self.directory(inode.ino.into())?)?,
                Errno::NOTEMPTY,
            )?;
            if !self.recent().moved_names.is_empty() {
                // On disk it may still hold the only name of something that moved out.
                self.fence();
            }
        }
        Ok(())
    }

    /// Accounts for a name of `inode` that has left `dir`.
    pub(super) fn drop_link(&mut self, dir: &mut Inode, inode: &mut Inode) -> Result<()> {
        inode.set_time(Time::Change, self.options.clock.now());
        if inode.is_dir() {
            Self::count_subdirectories(dir, -1);
        } else if inode.links.get() > 1 {
            inode.links -= 1;
            return self.store(inode);
        }
        self.orphan(inode)
    }

    pub(super) fn remove_node(
        &mut self,
        dir: NodeId,
        name: &[u8],
        what: Removal,
    ) -> Result<NodeId> {
        let mut dir = self.changing_directory(dir)?;
        let found = self.look_up(&dir, name)?.ok_or(Errno::NOENT)?;
        let mut inode = self.removable(&dir, &found)?;
        self.require_removal(&inode, what)?;
        let survives = !inode.is_dir() && inode.links.get() > 1;
        self.remove_name(
            &dir,
            &found,
            name,
            if survives { Departure::FileLivesOn } else { Departure::FileDies },
        )?;
        self.drop_link(&mut dir, &mut inode)?;
        self.touch_directory(&mut dir)?;
        Ok(inode.ino.into())
    }
}
