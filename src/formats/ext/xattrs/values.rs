//! The values of attributes: ACLs, and with `ea_inode` those that an inode of their own holds.
//!
//! The reference count of a value inode (a "holder") is the number of lists that point to it, so a
//! shared attribute block counts once. Every inode with the attribute is charged for the value, in
//! `i_blocks` and in its quota.

use std::collections::BTreeMap;

use super::lists::{XattrEditor, divide, read_all, stored_acl};
use crate::cache::Phase;
use crate::error::{Errno, Result};
use crate::formats::ext::disk::acl::Form;
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::inode::{Flags, Inode, Time};
use crate::formats::ext::disk::xattr::{self, Holder, Key, Xattr};
use crate::formats::ext::disk::{FileBlock, Ino};
use crate::formats::ext::map::{Extent, MapEditor};
use crate::formats::ext::usage::Charge;
use crate::formats::ext::volume::Volume;
use crate::formats::ext::{file, inodes};
use crate::fs::{FileOffset, Kind, Timestamp};

/// The longest value that Linux sets or gets.
const MAX_VALUE: usize = 1 << 16;

fn load_holder(vol: &Volume, owner: &Inode, ino: Ino) -> Result<Inode> {
    let holder = inodes::load(vol, ino)?;
    let is_holder = ino >= vol.geo.first_inode
        && holder.has(Flags::EA_INODE)
        && holder.kind() == Some(Kind::File);
    match is_holder && holder.links > 0 && ino != owner.ino {
        true => Ok(holder),
        false => Err(owner.damage(format_args!(
            "an extended attribute points to {ino}, which is not a value inode"
        ))),
    }
}

/// Whether this is Lustre's form of a value inode, which names its one owner and has neither a
/// reference count nor a hash.
fn points_back(holder: &Inode, owner: &Inode) -> bool {
    holder.time(Time::Modify).secs == i64::from(owner.ino.0)
        && holder.generation == owner.generation
}

/// The value of an attribute. One in an inode is verified against its hash, as Linux does.
pub fn value_of(vol: &Volume, owner: &Inode, xattr: &Xattr) -> Result<Vec<u8>> {
    let Some(held) = xattr.held_by else { return Ok(xattr.value.clone()) };
    let holder = load_holder(vol, owner, held.ino)?;
    let damage = |what| owner.damage(format_args!("its attribute value in {} {what}", held.ino));
    if holder.size() != u64::from(held.len) {
        return Err(damage("has the wrong size"));
    } else if holder.size() > MAX_VALUE as u64 {
        return Err(Errno::TOOBIG.into());
    }
    let mut value = vec![0; held.len as usize];
    file::read_content(vol, &holder, FileOffset::START, &mut value)?;
    match points_back(&holder, owner) || vol.geo.uuid_seed.feed(&value).0 == holder.value_hash() {
        true => Ok(value),
        false => Err(damage("does not match its hash")),
    }
}

/// Applies the directory's default ACL to a new node's mode, or else the umask. Returns the
/// attributes that the node is to have.
pub fn inherit_acl(vol: &Volume, dir: &Inode, inode: &mut Inode, umask: u16) -> Result<Vec<Xattr>> {
    if inode.kind() == Some(Kind::Symlink) {
        return Ok(Vec::new());
    }
    let default = read_all(vol, dir)?.into_iter().find(|xattr| xattr.key == Key::DEFAULT_ACL);
    let default = default.map(|xattr| value_of(vol, dir, &xattr)).transpose()?;
    let default = default.map(|value| Xattr::new(Key::DEFAULT_ACL, value));
    let acl = default.as_ref().map(|xattr| stored_acl(dir, &xattr.value)).transpose()?;
    let Some(mut acl) = acl.filter(|acl| !acl.is_empty()) else {
        inode.set_permissions(inode.permissions() & !(umask & 0o777));
        return Ok(Vec::new());
    };
    inode.set_permissions(inode.permissions() & acl.to_mode(0o7000));
    acl.follow_mode(inode.permissions());
    let access = acl.is_extended().then(|| Xattr::new(Key::ACCESS_ACL, acl.encode(Form::Disk)));
    Ok(default.filter(|_| inode.is_dir()).into_iter().chain(access).collect())
}

/// The value inodes of an inode's attributes. The flag is false for an entry in a block that other
/// inodes share.
fn holders(vol: &Volume, inode: &Inode) -> Result<Vec<(Holder, bool)>> {
    let held = |xattrs: Vec<Xattr>, is_own| {
        xattrs.into_iter().filter_map(move |xattr| Some((xattr.held_by?, is_own)))
    };
    let mut all: Vec<_> =
        held(xattr::parse_in_inode(inode.attribute_area()).xattrs, true).collect();
    if let Some(block) = inode.xattr_block(&vol.geo) {
        let bytes = vol.block(inode, block)?;
        all.extend(held(
            xattr::parse_block(&bytes, block, None).xattrs,
            xattr::references(&bytes) == 1,
        ));
    }
    Ok(all)
}

impl XattrEditor<'_> {
    fn map_editor(&mut self) -> MapEditor<'_> {
        MapEditor { vol: self.vol, blocks: self.blocks, maps: self.maps }
    }

    /// Makes the access ACL, if there is one, agree with a new mode.
    pub fn chmod_acl(&mut self, inode: &mut Inode, permissions: u16) -> Result<()> {
        let mut xattrs = read_all(self.vol, inode)?;
        let Some(xattr) = xattrs.iter_mut().find(|xattr| xattr.key == Key::ACCESS_ACL) else {
            return Ok(());
        };
        let mut acl = stored_acl(inode, &value_of(self.vol, inode, xattr)?)?;
        acl.follow_mode(permissions);
        *xattr = Xattr::new(Key::ACCESS_ACL, acl.encode(Form::Disk));
        self.replace_all(inode, xattrs)
    }

    /// Frees the attribute block and the value inodes of an inode that is being deleted.
    pub fn drop_all(&mut self, inode: &mut Inode) -> Result<()> {
        match self.vol.geo.has(Features::EA_INODE) {
            true => self.replace_all(inode, Vec::new()),
            false => self.drop_block(inode),
        }
    }

    /// Gives the inode exactly these attributes. If space is short, it fails before changing
    /// anything.
    pub fn replace_all(&mut self, inode: &mut Inode, mut xattrs: Vec<Xattr>) -> Result<()> {
        if !self.vol.geo.has(Features::EA_INODE) {
            return self.lay_out(inode, &xattrs);
        }
        let before = holders(self.vol, inode)?;
        let mut made = Vec::new();
        let laid_out = self
            .move_out(inode, &mut xattrs, &mut made)
            .and_then(|()| self.lay_out(inode, &xattrs));
        if let Err(error) = laid_out {
            return made.iter_mut().try_for_each(|holder| self.free_holder(holder)).and(Err(error));
        }
        let mut changes = BTreeMap::<Ino, i64>::new();
        for (list, sign) in [(before, -1), (holders(self.vol, inode)?, 1)] {
            for (holder, is_own) in list {
                let geo = &self.vol.geo;
                let blocks =
                    geo.end_block(holder.len.into()).0.next_multiple_of(geo.blocks_per_bit);
                inode.add_blocks(geo, sign * blocks as i64);
                self.vol.usage.add(inode, Charge { bytes: 0, inodes: sign });
                *changes.entry(holder.ino).or_default() += sign * i64::from(is_own);
            }
        }
        changes.retain(|_, change| *change != 0);
        changes.into_iter().try_for_each(|(ino, change)| self.count_references(inode, ino, change))
    }

    /// Moves the largest values to inodes until the rest fits.
    fn move_out(
        &mut self,
        owner: &Inode,
        xattrs: &mut [Xattr],
        made: &mut Vec<Inode>,
    ) -> Result<()> {
        while divide(self.vol, owner, xattrs).is_none() {
            // Linux does not look in value inodes for its internal attributes, such as inline data.
            let movable = xattrs.iter_mut().filter(|xattr| xattr.key.name().is_some());
            let largest = movable.max_by_key(|xattr| xattr.value.len());
            let xattr = largest
                .filter(|xattr| (1..=MAX_VALUE).contains(&xattr.value.len()))
                .ok_or(Errno::NOSPC)?;
            let value = std::mem::take(&mut xattr.value);
            let ino = self.inodes.choose(self.vol, owner.ino, false)?;
            let mut holder = self.inodes.new_inode(self.vol, ino, Kind::File, 0o600)?;
            let filled = self.fill_holder(&mut holder, owner, &value);
            let [hash, _] = xattr.hashes_for(holder.value_hash());
            xattr.held_by = Some(Holder { ino, len: value.len() as u32, hash });
            made.push(holder);
            filled?;
        }
        Ok(())
    }

    fn fill_holder(&mut self, holder: &mut Inode, owner: &Inode, value: &[u8]) -> Result<()> {
        let geo = self.vol.geo;
        holder.set_flag(Flags::EA_INODE, true);
        holder.set_owner(owner.uid(), owner.gid());
        holder.set_time(
            Time::Access,
            Timestamp::from_secs(geo.uuid_seed.feed(value).0 as i32 as i64),
        );
        holder.set_value_references(0);
        holder.set_size(value.len() as u64);
        let mut at = FileBlock(0);
        let end = geo.end_block(holder.size());
        let mut padded = value.to_vec();
        padded.resize(geo.bytes(end.0) as usize, 0);
        let write = |vol: &Volume, new: Extent| {
            let part = &padded[geo.bytes(new.first.0) as usize..geo.bytes(new.end().0) as usize];
            vol.cache.write_data(geo.offset(new.run.start), part)
        };
        while at < end {
            self.map_editor().fill_hole(holder, at..end, false, &mut at, write)?;
        }
        inodes::store_in(self.vol, holder, Phase::Map)
    }

    /// Changes the reference count of a value inode. An increase is written before the owner, and a
    /// decrease after it.
    fn count_references(&mut self, owner: &Inode, ino: Ino, change: i64) -> Result<()> {
        let mut holder = load_holder(self.vol, owner, ino)?;
        let count = if points_back(&holder, owner) { 1 } else { holder.value_references() };
        match count.saturating_add_signed(change) {
            0 => self.free_holder(&mut holder),
            count => {
                holder.set_value_references(count);
                inodes::store_in(
                    self.vol,
                    &mut holder,
                    if change > 0 { Phase::Map } else { Phase::Unmap },
                )
            }
        }
    }

    fn free_holder(&mut self, holder: &mut Inode) -> Result<()> {
        self.blocks.close_window(holder.ino);
        holder.links.set(0);
        if holder.has_block_map() {
            self.map_editor().unmap(holder, FileBlock(0)..FileBlock::END + 1)?;
        }
        self.maps.forget(holder.ino);
        holder.set_size(0);
        self.inodes.free(self.vol, holder)
    }
}
