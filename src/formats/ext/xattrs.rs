//! Extended attributes and ACLs. A change lays out all of a node's attributes afresh: in the inode
//! while they fit, and the rest in a block that is never changed in place, since others may share it.

use std::num::NonZeroUsize;

use lru::LruCache;

use super::blocks::Blocks;
use super::disk::acl::{Acl, Form};
use super::disk::checksum::digest;
use super::disk::features::Features;
use super::disk::inode::Inode;
use super::disk::xattr::{self, Key, Xattr};
use super::volume::{Safety, Volume};
use crate::allocator::{Cluster, Run};
use crate::cache::Phase;
use crate::error::{Errno, Result};
use crate::fs::Kind;

const SHAREABLE_BLOCKS: NonZeroUsize = NonZeroUsize::new(256).unwrap();
/// How many inodes the kernel lets share a block.
const MAX_SHARERS: u32 = 1024;

/// Attribute blocks that we wrote lately, by the digest of their content, for other inodes to share.
pub struct SharedBlocks(LruCache<u32, Cluster>);

impl Default for SharedBlocks {
    fn default() -> Self {
        Self(LruCache::new(SHAREABLE_BLOCKS))
    }
}

pub struct XattrEditor<'a> {
    pub vol: &'a mut Volume,
    pub blocks: &'a mut Blocks,
    pub shared: &'a mut SharedBlocks,
}

pub fn stored_acl(inode: &Inode, value: &[u8]) -> Result<Acl> {
    Acl::parse(value, Form::Disk).ok_or_else(|| inode.damage("its ACL is malformed"))
}

pub fn read_all(vol: &Volume, inode: &Inode) -> Result<Vec<Xattr>> {
    let mut parsed = xattr::parse_in_inode(inode.attribute_area());
    if let Some(block) = inode.xattr_block(&vol.geo) {
        let more = xattr::parse_block(&vol.block(inode, block)?, block, vol.geo.seed);
        parsed.xattrs.extend(more.xattrs);
        parsed.flaw = parsed.flaw.or(more.flaw);
    }
    parsed.flaw.map_or(Ok(parsed.xattrs), |flaw| Err(inode.damage(flaw)))
}

/// Applies the directory's default ACL to a new node's mode, or else the umask. Returns the
/// attributes that the node is to have.
pub fn inherit_acl(vol: &Volume, dir: &Inode, inode: &mut Inode, umask: u16) -> Result<Vec<Xattr>> {
    if inode.kind() == Some(Kind::Symlink) {
        return Ok(Vec::new());
    }
    let default = read_all(vol, dir)?.into_iter().find(|xattr| xattr.key == Key::DEFAULT_ACL);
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

fn count_sharers(vol: &Volume, block: Cluster, change: i32, phase: Phase) -> Result<()> {
    vol.cache.update(vol.geo.offset(block), vol.geo.block_size, phase, |bytes| {
        xattr::set_references(
            bytes,
            xattr::references(bytes).saturating_add_signed(change),
            block,
            vol.geo.seed,
        );
    })
}

impl XattrEditor<'_> {
    /// Makes the access ACL, if there is one, agree with a new mode.
    pub fn chmod_acl(&mut self, inode: &mut Inode, permissions: u16) -> Result<()> {
        let mut xattrs = read_all(self.vol, inode)?;
        let Some(xattr) = xattrs.iter_mut().find(|xattr| xattr.key == Key::ACCESS_ACL) else {
            return Ok(());
        };
        let mut acl = stored_acl(inode, &xattr.value)?;
        acl.follow_mode(permissions);
        xattr.value = acl.encode(Form::Disk);
        self.lay_out(inode, &xattrs)
    }

    /// Gives the inode exactly these attributes, or fails having changed nothing.
    pub fn lay_out(&mut self, inode: &mut Inode, xattrs: &[Xattr]) -> Result<()> {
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
            > xattr::room_in_block(self.vol.geo.block_size)
        {
            return Err(Errno::NOSPC.into());
        }
        if !xattrs.is_empty() {
            self.vol.require_feature(Features::EXT_ATTR)?;
        }
        match outside.is_empty() {
            true => self.drop_block(inode)?,
            false => {
                self.set_block(inode, xattr::pack_block(self.vol.geo.block_size, &mut outside))?
            }
        }
        xattr::pack_in_inode(inode.attribute_area_mut(), &inside);
        Ok(())
    }

    fn set_block(&mut self, inode: &mut Inode, mut bytes: Vec<u8>) -> Result<()> {
        let old = inode
            .xattr_block(&self.vol.geo)
            .map(|block| self.vol.block(inode, block).map(|held| (block, held)))
            .transpose()?;
        let same = |held: &[u8]| xattr::content(held) == xattr::content(&bytes);
        if old.as_ref().is_some_and(|(_, held)| same(held)) {
            return Ok(());
        }
        let key = digest(xattr::content(&bytes));
        if let Some(twin) = self.shared.0.get(&key).copied()
            && let held = self.vol.block(inode, twin)?
            && same(&held)
            && xattr::references(&held) < MAX_SHARERS
        {
            self.drop_block(inode)?;
            count_sharers(self.vol, twin, 1, Phase::Allocate)?;
            inode.add_blocks(&self.vol.geo, 1);
            inode.set_xattr_block(Some(twin));
            return Ok(());
        }
        let own = old.filter(|(_, held)| xattr::references(held) == 1);
        // Only a transaction keeps a block that is rewritten in place from tearing.
        let in_place = self.vol.safety != Safety::Phases;
        let block = match own.filter(|_| in_place) {
            Some((block, held)) => {
                self.shared.0.pop(&digest(xattr::content(&held)));
                block
            }
            None => {
                let block = self.blocks.take_one(self.vol, inode)?;
                self.blocks.adopt(self.vol, inode, Run::new(block, 1))?;
                self.drop_block(inode)?;
                block
            }
        };
        xattr::set_references(&mut bytes, 1, block, self.vol.geo.seed);
        inode.set_xattr_block(Some(block));
        self.shared.0.put(key, block);
        self.vol.put_block(block, &bytes)
    }

    pub fn drop_block(&mut self, inode: &mut Inode) -> Result<()> {
        let Some(block) = inode.xattr_block(&self.vol.geo) else { return Ok(()) };
        let bytes = self.vol.block(inode, block)?;
        if let Some(flaw) = xattr::parse_block(&bytes, block, self.vol.geo.seed).flaw {
            return Err(inode.damage(flaw));
        }
        inode.set_xattr_block(None);
        if xattr::references(&bytes) > 1 {
            inode.add_blocks(&self.vol.geo, -1);
            return count_sharers(self.vol, block, -1, Phase::Free);
        }
        self.shared.0.pop(&digest(xattr::content(&bytes)));
        self.blocks.free(self.vol, inode, Run::new(block, 1))
    }
}
