//! Extended attributes: in the inode, in blocks that inodes share, and as inodes of their own.

use super::Checker;
use super::census::Tally;
use super::findings::Problem;
use crate::allocator::Run;
use crate::cache::Phase;
use crate::error::{Errno, Result};
use crate::formats::ext::disk::acl::{Acl, Form};
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::inode::{Flags, Inode, Time};
use crate::formats::ext::disk::xattr::{self, Holder, Key, Parsed, Xattr};
use crate::formats::ext::disk::{Flaw, Ino};
use crate::formats::ext::inodes;
use crate::fs::{Kind, Severity};

/// What an inode's attributes mean for the rest of it.
#[derive(Clone, Copy, Default)]
pub struct Attributes {
    /// How many of the blocks that the inode counts are theirs.
    pub blocks: u64,
    pub has_inline_data: bool,
}

pub struct BlockUse {
    sharers: u32,
    is_sound: bool,
    /// What each sharer counts for it: its own cluster, and those of the values in inodes.
    blocks: u64,
}

/// Lustre's older form of a value in an inode points back at its one owner, and counts no blocks.
fn points_back(holder: &Inode, owner: &Inode) -> bool {
    holder.time(Time::Modify).secs == i64::from(owner.ino.0)
        && holder.generation == owner.generation
}

impl Checker<'_> {
    /// The inode that an entry names, if it can hold a value.
    fn load_holder(&self, holder: Holder) -> Option<Inode> {
        let vol = &self.fs.vol;
        let is_free_to =
            holder.ino >= vol.geo.first_inode && !vol.system_inodes().contains(&holder.ino);
        let inode = inodes::load_unchecked(vol, holder.ino).ok().filter(|_| is_free_to)?;
        (inode.links.get() > 0 && inode.kind() == Some(Kind::File)).then_some(inode)
    }

    /// Drops the attributes that cannot stand, and says what was wrong with the list.
    fn sift(&self, owner: &Inode, parsed: &mut Parsed) -> Option<Flaw> {
        let count = parsed.xattrs.len();
        parsed.xattrs.retain_mut(|xattr| {
            let Some(held) = xattr.held_by else {
                return !xattr.key.is_acl() || Acl::parse(&xattr.value, Form::Disk).is_some();
            };
            let Some(holder) = self.load_holder(held) else { return false };
            let hashes = xattr.hashes_for(holder.value_hash());
            if hashes.contains(&held.hash) || points_back(&holder, owner) {
                return true;
            }
            parsed.stale_hash = true;
            xattr.held_by = Some(Holder { hash: hashes[0], ..held });
            holder.has(Flags::EA_INODE) && holder.size() == u64::from(held.len)
        });
        (parsed.flaw)
            .or((parsed.xattrs.len() < count)
                .then_some("one of its extended attributes is malformed"))
            .or(parsed.is_untidy.then_some("the values of its extended attributes are misplaced"))
            .or(parsed.stale_hash.then_some("the hash of one of its extended attributes is wrong"))
    }

    /// Counts the references to values in inodes, and returns the blocks that their owner counts.
    fn count_values(&mut self, owner: &Inode, xattrs: &[Xattr], tally: &mut Tally) -> u64 {
        let (geo, mut blocks) = (self.fs.vol.geo, 0);
        for (xattr, held) in xattrs.iter().filter_map(|xattr| Some((xattr, xattr.held_by?))) {
            self.restore_feature(Features::EA_INODE, owner.ino);
            *tally.values.entry(held.ino).or_default() += 1;
            let is_counted =
                |holder: Inode| xattr.hashes_for(holder.value_hash()).contains(&held.hash);
            if self.load_holder(held).is_some_and(is_counted) {
                blocks += geo.end_block(held.len.into()).0.next_multiple_of(geo.blocks_per_bit);
            }
        }
        blocks
    }

    /// Mends those in the inode, in memory, and counts its block of them.
    pub(super) fn mend_attributes(
        &mut self,
        inode: &mut Inode,
        tally: &mut Tally,
    ) -> Result<Attributes> {
        let mut parsed = xattr::parse_in_inode(inode.attribute_area());
        if let Some(flaw) = self.sift(inode, &mut parsed) {
            let message = format!("{flaw}; repair keeps those that are sound");
            self.findings.unsafe_to_write(Problem::BadAttributes, inode.ino, message);
            // The names in the inode's own map can still be read as an inline directory.
            let is_inline_dir = inode.is_dir()
                && inode.has(Flags::INLINE)
                && !inode.has(Flags::EXTENTS)
                && inode.size() < self.fs.vol.geo.inode_size as u64;
            if is_inline_dir && parsed.xattrs.iter().all(|xattr| xattr.key != Key::inline_data()) {
                parsed.xattrs.insert(0, Xattr::new(Key::inline_data(), Vec::new()));
            }
            let mut room = xattr::room_in_inode(inode.attribute_area());
            parsed
                .xattrs
                .retain(|xattr| room.checked_sub(xattr.size()).map(|left| room = left).is_some());
            let kept: Vec<_> = parsed.xattrs.iter().collect();
            xattr::pack_in_inode(inode.attribute_area_mut(), &kept);
        }
        Ok(Attributes {
            blocks: self.count_values(inode, &parsed.xattrs, tally)
                + self.count_block(inode, tally)?,
            has_inline_data: parsed.xattrs.iter().any(|xattr| xattr.key == Key::inline_data()),
        })
    }

    /// Returns how many blocks the inode counts for it.
    fn count_block(&mut self, inode: &mut Inode, tally: &mut Tally) -> Result<u64> {
        let geo = self.fs.vol.geo;
        let Some(block) = inode.xattr_block(&geo) else { return Ok(0) };
        let is_ownable = self.fs.vol.groups.is_ownable(Run::new(block, 1));
        let bytes = is_ownable.then(|| self.fs.vol.block(inode, block)).transpose()?;
        let Some(bytes) = bytes.filter(|bytes| xattr::is_block(bytes)) else {
            let message =
                "its block of extended attributes is something else; repair drops the pointer";
            self.findings.unsafe_to_write(Problem::BadAttributes, inode.ino, message);
            inode.set_xattr_block(None);
            return Ok(0);
        };
        self.restore_feature(Features::EXT_ATTR, inode.ino);
        let mut used = tally.xattr_blocks.remove(&block).unwrap_or_else(|| {
            tally.census.add_use(geo.whole_clusters(Run::new(block, 1)));
            let mut parsed = xattr::parse_block(&bytes, block, geo.seed);
            let is_sound = self.sift(inode, &mut parsed).is_none();
            let blocks = geo.blocks_per_bit + self.count_values(inode, &parsed.xattrs, tally);
            BlockUse { sharers: 0, is_sound, blocks }
        });
        used.sharers += 1;
        if !used.is_sound {
            let message =
                "its block of extended attributes is damaged; repair keeps those that are sound";
            self.findings.unsafe_to_write(Problem::BadAttributes, inode.ino, message);
            tally.bad_xattrs.insert(inode.ino);
        }
        Ok(tally.xattr_blocks.entry(block).or_insert(used).blocks)
    }

    /// All that can stand, of an inode that [`Checker::mend_attributes`] has seen.
    pub(super) fn readable_xattrs(&self, inode: &Inode) -> Result<Vec<Xattr>> {
        let mut xattrs = xattr::parse_in_inode(inode.attribute_area()).xattrs;
        if let Some(block) = inode.xattr_block(&self.fs.vol.geo) {
            let mut outside = xattr::parse_block(&self.fs.vol.block(inode, block)?, block, None);
            self.sift(inode, &mut outside);
            xattrs.append(&mut outside.xattrs);
        }
        Ok(xattrs)
    }

    /// Gives the inode a new block of attributes. The next census frees the old one.
    pub(super) fn rebuild_xattrs(&mut self, ino: Ino) -> Result<()> {
        let mut inode = inodes::load_unchecked(&self.fs.vol, ino)?;
        let xattrs = self.readable_xattrs(&inode)?;
        inode.set_xattr_block(None);
        match self.fs.xattr_editor().lay_out(&mut inode, &xattrs) {
            Err(error) if error.is(Errno::NOSPC) => {
                let message = "there is no space to keep its attribute block";
                self.findings.unsafe_to_write(Problem::BadAttributes, ino, message);
            }
            other => other?,
        }
        inodes::store_in(&self.fs.vol, &mut inode, Phase::Inode)
    }

    /// Makes each block of attributes, and each value in an inode, count its users.
    pub(super) fn mend_attribute_counts(&mut self, tally: &Tally) -> Result<()> {
        let geo = self.fs.vol.geo;
        let severity =
            |held, right| if held > right { Severity::Harmless } else { Severity::Unsafe };
        for (&block, &BlockUse { sharers, .. }) in &tally.xattr_blocks {
            let held = xattr::references(&self.fs.vol.cache.unit(geo.offset(block))?);
            if held != sharers {
                let message = format!(
                    "attribute block {block} counts {held} users and has {sharers}; repair corrects that"
                );
                self.findings.add(
                    Problem::Counter,
                    severity(held.into(), sharers.into()),
                    None,
                    message,
                );
                let recount =
                    |bytes: &mut [u8]| xattr::set_references(bytes, sharers, block, geo.seed);
                self.fs.vol.cache.update(
                    geo.offset(block),
                    geo.block_size,
                    Phase::Inode,
                    recount,
                )?;
            }
        }
        for (&ino, &users) in &tally.values {
            let mut inode = inodes::load_unchecked(&self.fs.vol, ino)?;
            self.nodes.get_mut(ino).into_iter().for_each(|node| node.is_value = users > 0);
            // Lustre's older form keeps true times where the count would be.
            let is_counted = inode.value_references() >> 32 != u64::from(inode.value_hash());
            let held = if is_counted && users > 0 { inode.value_references() } else { users };
            if held != users || inode.has(Flags::EA_INODE) != (users > 0) {
                let message = format!(
                    "it is the value of {users} attributes, and says otherwise; repair corrects that"
                );
                self.findings.add(
                    Problem::BadAttributes,
                    severity(held, users),
                    Some(ino),
                    message,
                );
                inode.set_flag(Flags::EA_INODE, users > 0);
                if held != users {
                    inode.set_value_references(users);
                }
                inodes::store_in(&self.fs.vol, &mut inode, Phase::Inode)?;
            }
        }
        Ok(())
    }
}
