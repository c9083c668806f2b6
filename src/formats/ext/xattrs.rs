//! Extended attributes and ACLs. A change lays out all of a node's attributes afresh: in the inode
//! while they fit, and the rest in a block that is never changed in place, since others may share it.

use super::commit::Safety;
use super::disk::acl::{Acl, Form};
use super::disk::features::Features;
use super::disk::inode::{Flags, Inode, Time};
use super::disk::xattr::{self, Key, Xattr};
use super::{Ext, digest};
use crate::allocator::{Cluster, Run};
use crate::cache::Phase;
use crate::error::{Errno, Result};
use crate::fs::{Kind, NodeId, XattrChange};

/// How many inodes the kernel lets share a block.
const MAX_SHARERS: u32 = 1024;
const MAX_NAME: usize = 255;
const MAX_VALUE: u64 = 1 << 16;

fn key_of(name: &[u8]) -> Result<Key> {
    match Key::from_name(name) {
        None => Err(Errno::OPNOTSUPP.into()),
        Some(_) if name.len() > MAX_NAME => Err(Errno::RANGE.into()),
        Some(key) if key.rest_len() == 0 && !key.is_acl() || name.contains(&0) => {
            Err(Errno::INVAL.into())
        }
        Some(key) => Ok(key),
    }
}

fn stored_acl(inode: &Inode, value: &[u8]) -> Result<Acl> {
    Acl::parse(value, Form::Disk).ok_or_else(|| inode.damage("its ACL is malformed"))
}

impl Ext {
    fn xattrs(&self, inode: &Inode) -> Result<Vec<Xattr>> {
        let mut parsed = xattr::parse_in_inode(inode.attribute_area());
        if let Some(block) = inode.xattr_block(&self.geo) {
            let more = xattr::parse_block(&self.block(inode, block)?, block, self.geo.seed);
            parsed.xattrs.extend(more.xattrs);
            parsed.flaw = parsed.flaw.or(more.flaw);
        }
        parsed.flaw.map_or(Ok(parsed.xattrs), |flaw| Err(inode.damage(flaw)))
    }

    pub(super) fn read_xattr(&self, id: NodeId, name: &[u8]) -> Result<Vec<u8>> {
        let (key, inode) = (key_of(name)?, self.node_by_id(id)?);
        let mut xattr =
            self.xattrs(&inode)?.into_iter().find(|xattr| xattr.key == key).ok_or(Errno::NODATA)?;
        if let Some(holder) = xattr.held_by {
            let holder = self.load(holder)?;
            xattr.value = vec![0; holder.size().min(MAX_VALUE) as usize];
            self.read_content(&holder, 0, &mut xattr.value)?;
        }
        Ok(if key.is_acl() {
            stored_acl(&inode, &xattr.value)?.encode(Form::Call)
        } else {
            xattr.value
        })
    }

    pub(super) fn xattr_names(&self, id: NodeId) -> Result<Vec<Vec<u8>>> {
        Ok(self
            .xattrs(&self.node_by_id(id)?)?
            .iter()
            .filter_map(|xattr| xattr.key.name())
            .collect())
    }

    pub(super) fn edit_xattr(
        &mut self,
        id: NodeId,
        name: &[u8],
        change: XattrChange<'_>,
    ) -> Result<()> {
        let (key, mut inode) = (key_of(name)?, self.node_by_id(id)?);
        if inode.has(Flags::IMMUTABLE | Flags::APPEND) {
            return Err(Errno::PERM.into());
        }
        let mut xattrs = self.xattrs(&inode)?;
        let old = xattrs.iter().position(|xattr| xattr.key == key);
        let mut value = match (change, old) {
            (XattrChange::Create(_), Some(_)) if !key.is_acl() => return Err(Errno::EXIST.into()),
            (XattrChange::Replace(_) | XattrChange::Remove, None) if !key.is_acl() => {
                return Err(Errno::NODATA.into());
            }
            (
                XattrChange::Set(value) | XattrChange::Create(value) | XattrChange::Replace(value),
                _,
            ) => Some(value.to_vec()),
            (XattrChange::Remove, _) => None,
        };
        if let Some(given) = value.take_if(|_| key.is_acl()).filter(|given| !given.is_empty()) {
            let acl = Acl::parse(&given, Form::Call).ok_or(Errno::INVAL)?;
            if inode.kind() == Some(Kind::Symlink) {
                return Err(Errno::OPNOTSUPP.into());
            } else if key == Key::ACCESS_ACL && !acl.is_empty() {
                inode.set_permissions(acl.to_mode(inode.permissions()));
            } else if !inode.is_dir() && !acl.is_empty() {
                return Err(Errno::ACCESS.into());
            }
            let needed = if key == Key::ACCESS_ACL { acl.is_extended() } else { !acl.is_empty() };
            value = needed.then(|| acl.encode(Form::Disk));
        }
        let place = old.map_or(xattrs.len()..xattrs.len(), |at| at..at + 1);
        xattrs.splice(place, value.map(|value| Xattr::new(key, value)));
        self.lay_out_xattrs(&mut inode, &xattrs)?;
        inode.set_time(Time::Change, self.options.clock.now());
        self.store(&mut inode)
    }

    /// Makes the access ACL, if there is one, agree with a new mode.
    pub(super) fn chmod_acl(&mut self, inode: &mut Inode, permissions: u16) -> Result<()> {
        let mut xattrs = self.xattrs(inode)?;
        let Some(xattr) = xattrs.iter_mut().find(|xattr| xattr.key == Key::ACCESS_ACL) else {
            return Ok(());
        };
        let mut acl = stored_acl(inode, &xattr.value)?;
        acl.follow_mode(permissions);
        xattr.value = acl.encode(Form::Disk);
        self.lay_out_xattrs(inode, &xattrs)
    }

    /// Applies the directory's default ACL to a new node's mode, or else the umask. Returns the
    /// attributes that the node is to have.
    pub(super) fn inherit_acl(
        &self,
        dir: &Inode,
        inode: &mut Inode,
        umask: u16,
    ) -> Result<Vec<Xattr>> {
        if inode.kind() == Some(Kind::Symlink) {
            return Ok(Vec::new());
        }
        let default = self.xattrs(dir)?.into_iter().find(|xattr| xattr.key == Key::DEFAULT_ACL);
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

    /// Gives the inode exactly these attributes, or fails having changed nothing.
    pub(super) fn lay_out_xattrs(&mut self, inode: &mut Inode, xattrs: &[Xattr]) -> Result<()> {
        let mut room = xattr::room_in_inode(inode.attribute_area());
        // Inline data has to be in the inode, so it goes first.
        let (first, others): (Vec<_>, Vec<_>) =
            xattrs.iter().partition(|xattr| xattr.key == Key::inline_data());
        let (inside, mut outside): (Vec<_>, Vec<_>) =
            first.into_iter().chain(others).partition(|xattr| {
                let fits = xattr.size() <= room;
                room -= if fits { xattr.size() } else { 0 };
                fits
            });
        if outside.iter().map(|xattr| xattr.size()).sum::<usize>()
            > xattr::room_in_block(self.geo.block_size)
        {
            return Err(Errno::NOSPC.into());
        }
        if !xattrs.is_empty() {
            self.require_feature(Features::EXT_ATTR)?;
        }
        match outside.is_empty() {
            true => self.drop_xattr_block(inode)?,
            false => {
                self.set_xattr_block(inode, xattr::pack_block(self.geo.block_size, &mut outside))?
            }
        }
        xattr::pack_in_inode(inode.attribute_area_mut(), &inside);
        Ok(())
    }

    fn set_xattr_block(&mut self, inode: &mut Inode, mut bytes: Vec<u8>) -> Result<()> {
        let old = inode
            .xattr_block(&self.geo)
            .map(|block| self.block(inode, block).map(|held| (block, held)))
            .transpose()?;
        let same = |held: &[u8]| xattr::content(held) == xattr::content(&bytes);
        if old.as_ref().is_some_and(|(_, held)| same(held)) {
            return Ok(());
        }
        let key = digest(xattr::content(&bytes));
        if let Some(twin) = self.shareable.get(&key).copied()
            && let held = self.block(inode, twin)?
            && same(&held)
            && xattr::references(&held) < MAX_SHARERS
        {
            self.drop_xattr_block(inode)?;
            self.count_sharers(twin, 1, Phase::Allocate)?;
            inode.add_blocks(&self.geo, 1);
            inode.set_xattr_block(Some(twin));
            return Ok(());
        }
        let own = old.filter(|(_, held)| xattr::references(held) == 1);
        // Only a transaction keeps a block that is rewritten in place from tearing.
        let in_place = self.safety != Safety::Phases;
        let block = match own.filter(|_| in_place) {
            Some((block, held)) => {
                self.shareable.pop(&digest(xattr::content(&held)));
                block
            }
            None => {
                let block = self.take_block(inode)?;
                self.adopt(inode, Run::new(block, 1))?;
                self.drop_xattr_block(inode)?;
                block
            }
        };
        xattr::set_references(&mut bytes, 1, block, self.geo.seed);
        inode.set_xattr_block(Some(block));
        self.shareable.put(key, block);
        self.put_block(block, &bytes)
    }

    fn count_sharers(&self, block: Cluster, change: i32, phase: Phase) -> Result<()> {
        self.cache.update(self.geo.offset(block), self.geo.block_size, phase, |bytes| {
            xattr::set_references(
                bytes,
                xattr::references(bytes).saturating_add_signed(change),
                block,
                self.geo.seed,
            );
        })
    }

    pub(super) fn drop_xattr_block(&mut self, inode: &mut Inode) -> Result<()> {
        let Some(block) = inode.xattr_block(&self.geo) else { return Ok(()) };
        let bytes = self.block(inode, block)?;
        if let Some(flaw) = xattr::parse_block(&bytes, block, self.geo.seed).flaw {
            return Err(inode.damage(flaw));
        }
        inode.set_xattr_block(None);
        if xattr::references(&bytes) > 1 {
            inode.add_blocks(&self.geo, -1);
            return self.count_sharers(block, -1, Phase::Free);
        }
        self.shareable.pop(&digest(xattr::content(&bytes)));
        self.free_blocks(inode, Run::new(block, 1))
    }
}
