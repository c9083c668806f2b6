//! The lists of extended attributes. Any change lays out all of an inode's attributes again: in the
//! inode while they fit, and the rest in a block. A shared block is never changed in place.

use std::num::NonZeroUsize;

use lru::LruCache;

use crate::allocator::{Cluster, Run};
use crate::cache::Phase;
use crate::error::{Errno, Result};
use crate::formats::ext::blocks::Blocks;
use crate::formats::ext::disk::acl::{Acl, Form};
use crate::formats::ext::disk::checksum::digest;
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::inode::Inode;
use crate::formats::ext::disk::xattr::{self, Key, Xattr};
use crate::formats::ext::inode_allocator::InodeAllocator;
use crate::formats::ext::map::Maps;
use crate::formats::ext::volume::{Safety, Volume};

const SHAREABLE_BLOCKS: NonZeroUsize = NonZeroUsize::new(256).unwrap();
/// How many inodes the kernel lets share a block.
const MAX_REFCOUNT: u32 = 1024;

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
    pub inodes: &'a mut InodeAllocator,
    pub maps: &'a mut Maps,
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

/// Divides the attributes into those for the inode and those for its block. `None` if they do not
/// fit.
pub fn divide<'a>(
    vol: &Volume,
    inode: &Inode,
    xattrs: &'a [Xattr],
) -> Option<(Vec<&'a Xattr>, Vec<&'a Xattr>)> {
    let mut room = xattr::room_in_inode(inode.attribute_area());
    // Inline data has to be in the inode, so it goes first.
    let (first, others): (Vec<_>, Vec<_>) =
        xattrs.iter().partition(|xattr| xattr.key == Key::inline_data());
    let (inside, outside): (Vec<_>, Vec<_>) = first.into_iter().chain(others).partition(|xattr| {
        let fits = xattr.size() <= room;
        room -= if fits { xattr.size() } else { 0 };
        fits
    });
    let needed: usize = outside.iter().map(|xattr| xattr.size()).sum();
    (needed <= xattr::space_in_block(vol.geo.block_size)).then_some((inside, outside))
}

fn change_refcount(vol: &Volume, block: Cluster, change: i32, phase: Phase) -> Result<()> {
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
    /// Gives the inode exactly these attributes. A failure changes nothing. The caller manages the
    /// inodes that hold values.
    pub fn lay_out(&mut self, inode: &mut Inode, xattrs: &[Xattr]) -> Result<()> {
        let (inside, mut outside) = divide(self.vol, inode, xattrs).ok_or(Errno::NOSPC)?;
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
            && xattr::references(&held) < MAX_REFCOUNT
        {
            self.drop_block(inode)?;
            change_refcount(self.vol, twin, 1, Phase::Allocate)?;
            inode.add_blocks(&self.vol.geo, self.vol.geo.blocks_per_bit as i64);
            inode.set_xattr_block(Some(twin));
            return Ok(());
        }
        let own = old.filter(|(_, held)| xattr::references(held) == 1);
        // A further block counts against the reserve like file data. A replacement does not, and a repair
        // may use every free block.
        let is_further_block = own.is_none() && self.vol.safety != Safety::None;
        if is_further_block && self.blocks.allowance(self.vol, inode) < self.vol.geo.blocks_per_bit
        {
            return Err(Errno::NOSPC.into());
        }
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
            inode.add_blocks(&self.vol.geo, -(self.vol.geo.blocks_per_bit as i64));
            return change_refcount(self.vol, block, -1, Phase::Free);
        }
        self.shared.0.pop(&digest(xattr::content(&bytes)));
        self.blocks.free(self.vol, inode, Run::new(block, 1))
    }
}
