//! Extended attributes: in the inode, in a block that inodes may share, and with their values in
//! EA inodes (the feature `ea_inode`).

use std::collections::{BTreeMap, BTreeSet};

use super::findings::{Findings, Problem};
use super::inode::InodeCheck;
use super::nodes::Nodes;
use super::{is_intact, is_io_error};
use crate::allocator::{Cluster, Run};
use crate::cache::Phase;
use crate::error::{Errno, Result};
use crate::formats::census::Census;
use crate::formats::ext::disk::acl::{Acl, Form};
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::inode::{Flags, Inode, Time};
use crate::formats::ext::disk::xattr::{self, Holder, Key, Parsed, Xattr};
use crate::formats::ext::disk::{Flaw, Ino};
use crate::formats::ext::volume::Volume;
use crate::formats::ext::xattrs::value_of;
use crate::formats::ext::{Ext, inodes, map};
use crate::fs::{Kind, Severity};

/// The facts about an inode's attributes that the checks of its other fields need.
#[derive(Clone, Copy)]
pub struct XattrSummary {
    /// The attributes' share of `i_blocks`, in blocks.
    pub blocks: u64,
    pub has_inline_data: bool,
}

struct BlockUse {
    references: u32,
    is_valid: bool,
    /// The block's share of each user's `i_blocks`: its cluster, and those of its EA inodes.
    blocks: u64,
}

/// The references to attribute blocks and EA inodes that the inode scan has counted.
#[derive(Default)]
pub struct XattrUsage {
    blocks: BTreeMap<Cluster, BlockUse>,
    ea_inodes: BTreeMap<Ino, u64>,
    /// Inodes that need a new attribute block.
    pub damaged: BTreeSet<Ino>,
}

/// Loads the inode that an entry names for its value, unless that cannot be an EA inode.
fn load_ea_inode(vol: &Volume, ino: Ino) -> Result<Option<Inode>> {
    if ino == Ino::ROOT || !vol.geo.is_nameable(ino) || vol.system_inodes().contains(&ino) {
        return Ok(None);
    }
    let inode = inodes::load_unchecked(vol, ino)?;
    Ok((inode.links > 0 && inode.kind() == Some(Kind::File)).then_some(inode))
}

/// Lustre's older EA inodes point back to their one owner, and are not counted in its `i_blocks`.
fn points_back(ea_inode: &Inode, owner: &Inode) -> bool {
    ea_inode.time(Time::Modify).secs == i64::from(owner.ino.0)
        && ea_inode.generation == owner.generation
}

/// Whether an intact EA inode holds a value that fails its hash, as after a power cut without a
/// journal. e2fsck does not notice that, but Linux refuses to read the attribute.
fn has_corrupt_value(vol: &Volume, owner: &Inode, xattr: &Xattr, ea_inode: &Inode) -> Result<bool> {
    let is_readable = ea_inode.has(Flags::EA_INODE)
        && ea_inode.validate(&vol.geo).is_ok()
        && xattr.held_by.is_some_and(|holder| ea_inode.size() == u64::from(holder.len))
        && is_intact(map::walk(vol, ea_inode))?;
    match is_readable.then(|| value_of(vol, owner, xattr)) {
        Some(Err(error)) if is_io_error(&error) => Err(error),
        Some(Err(error)) => Ok(error.is_damage()),
        _ => Ok(false),
    }
}

/// Removes the invalid attributes from the list, and returns its first flaw.
fn remove_invalid(vol: &Volume, owner: &Inode, parsed: &mut Parsed) -> Result<Option<Flaw>> {
    let count = parsed.xattrs.len();
    // An ACL that our driver rejects stays, as under e2fsck, unless its bytes are known to be damaged.
    let is_damaged = parsed.flaw.is_some() || parsed.stale_hash;
    for mut xattr in std::mem::take(&mut parsed.xattrs) {
        if let Some(holder) = xattr.held_by {
            let Some(ea_inode) = load_ea_inode(vol, holder.ino)? else { continue };
            if has_corrupt_value(vol, owner, &xattr, &ea_inode)? {
                continue;
            }
            let hashes = xattr.hashes_for(ea_inode.value_hash());
            if !hashes.contains(&holder.hash) && !points_back(&ea_inode, owner) {
                parsed.stale_hash = true;
                xattr.held_by = Some(Holder { hash: hashes[0], ..holder });
                if !ea_inode.has(Flags::EA_INODE) || ea_inode.size() != u64::from(holder.len) {
                    continue;
                }
            }
        } else if is_damaged && xattr.key.is_acl() && Acl::parse(&xattr.value, Form::Disk).is_none()
        {
            continue;
        }
        parsed.xattrs.push(xattr);
    }
    Ok((parsed.flaw)
        .or((parsed.xattrs.len() < count).then_some("an extended attribute has an invalid value"))
        .or(parsed.is_untidy.then_some("an extended attribute has an invalid value offset"))
        .or(parsed.stale_hash.then_some("an extended attribute has a wrong hash")))
}

fn valid_in_block(vol: &Volume, inode: &Inode, block: Cluster) -> Result<Vec<Xattr>> {
    let mut parsed = xattr::parse_block(&vol.block(inode, block)?, block, vol.geo.seed);
    remove_invalid(vol, inode, &mut parsed)?;
    Ok(parsed.xattrs)
}

/// The valid attributes of an inode that has been through [`XattrUsage::add_inode`].
pub fn valid_xattrs(vol: &Volume, inode: &Inode) -> Result<Vec<Xattr>> {
    let mut xattrs = xattr::parse_in_inode(inode.attribute_area()).xattrs;
    if let Some(block) = inode.xattr_block(&vol.geo) {
        xattrs.extend(valid_in_block(vol, inode, block)?);
    }
    Ok(xattrs)
}

/// Rewrites the attributes inside the inode, keeping as many of `xattrs` as fit.
fn repack_in_inode(inode: &mut Inode, inode_size: usize, xattrs: &mut Vec<Xattr>) {
    // An inline directory needs `system.data`, if only empty, for the entries in i_block to be read.
    let is_inline_dir = inode.is_dir()
        && inode.has(Flags::INLINE)
        && !inode.has(Flags::EXTENTS)
        && inode.size() < inode_size as u64;
    if is_inline_dir && xattrs.iter().all(|xattr| xattr.key != Key::inline_data()) {
        xattrs.insert(0, Xattr::new(Key::inline_data(), Vec::new()));
    }
    let mut space = xattr::room_in_inode(inode.attribute_area());
    xattrs.retain(|xattr| space.checked_sub(xattr.size()).map(|left| space = left).is_some());
    xattr::pack_in_inode(inode.attribute_area_mut(), &xattrs.iter().collect::<Vec<_>>());
}

/// Gives the inode a new attribute block. The next inode scan frees the old one.
pub fn rebuild_block(
    fs: &mut Ext,
    findings: &mut Findings,
    census: &Census,
    ino: Ino,
) -> Result<()> {
    let geo = fs.vol.geo;
    let old = inodes::load_unchecked(&fs.vol, ino)?;
    let Some(block) = old.xattr_block(&geo) else { return Ok(()) };
    let mut inode = old.clone();
    inode.set_xattr_block(None);
    let xattrs = valid_xattrs(&fs.vol, &old)?;
    match fs.xattr_editor().lay_out(&mut inode, &xattrs) {
        // On a full volume, a block that holds nobody else's data is repaired in place.
        Err(error) if error.is(Errno::NOSPC) && !census.any_shared(Run::new(block, 1)) => {
            let kept = valid_in_block(&fs.vol, &old, block)?;
            if kept.iter().map(Xattr::size).sum::<usize>() <= xattr::space_in_block(geo.block_size)
            {
                let mut bytes = xattr::pack_block(geo.block_size, &mut Vec::from_iter(&kept));
                xattr::set_references(&mut bytes, 1, block, geo.seed);
                return fs.vol.put_block(block, &bytes);
            }
        }
        Err(error) if error.is(Errno::NOSPC) => {}
        result => return result.and_then(|()| inodes::store_in(&fs.vol, &mut inode, Phase::Inode)),
    }
    let message = "there is no space to copy its extended attribute block; repair drops the block";
    findings.add_unsafe(Problem::BadAttributes, ino, message);
    inodes::store_in(&fs.vol, &mut inode, Phase::Inode)
}

impl XattrUsage {
    /// Repairs the attributes inside the inode, and counts its references.
    pub fn add_inode(
        &mut self,
        check: &mut InodeCheck<'_>,
        census: &mut Census,
    ) -> Result<XattrSummary> {
        if check.inode.has(Flags::EA_INODE) {
            self.ea_inodes.entry(check.inode.ino).or_default();
        }
        let mut parsed = xattr::parse_in_inode(check.inode.attribute_area());
        if let Some(flaw) = remove_invalid(check.vol, &check.inode, &mut parsed)? {
            let message = format!("{flaw}; repair keeps the valid attributes");
            check.report(Problem::BadAttributes, message);
            repack_in_inode(&mut check.inode, check.vol.geo.inode_size, &mut parsed.xattrs);
        }
        Ok(XattrSummary {
            blocks: self.add_ea_inodes(check, &parsed.xattrs)? + self.add_block(check, census)?,
            has_inline_data: parsed.xattrs.iter().any(|xattr| xattr.key == Key::inline_data()),
        })
    }

    /// Returns the EA inodes' share of the owner's `i_blocks`, in blocks.
    fn add_ea_inodes(&mut self, check: &mut InodeCheck<'_>, xattrs: &[Xattr]) -> Result<u64> {
        let mut blocks = 0;
        for (xattr, holder) in xattrs.iter().filter_map(|xattr| Some((xattr, xattr.held_by?))) {
            check.restore_feature(Features::EA_INODE);
            *self.ea_inodes.entry(holder.ino).or_default() += 1;
            let is_counted = |ea: Inode| xattr.hashes_for(ea.value_hash()).contains(&holder.hash);
            if load_ea_inode(check.vol, holder.ino)?.is_some_and(is_counted) {
                let geo = &check.vol.geo;
                blocks += geo.end_block(holder.len.into()).0.next_multiple_of(geo.blocks_per_bit);
            }
        }
        Ok(blocks)
    }

    /// Returns the attribute block's share of `i_blocks`, in blocks.
    fn add_block(&mut self, check: &mut InodeCheck<'_>, census: &mut Census) -> Result<u64> {
        let Some(block) = check.inode.xattr_block(&check.vol.geo) else { return Ok(0) };
        let geo = check.vol.geo;
        let is_ownable = check.vol.groups.is_ownable(Run::new(block, 1));
        let bytes = is_ownable.then(|| check.vol.block(&check.inode, block)).transpose()?;
        let Some(bytes) = bytes.filter(|bytes| xattr::is_block(bytes)) else {
            let message = format!(
                "i_file_acl ({block}) is not an extended attribute block; repair clears it"
            );
            check.report(Problem::BadAttributes, message);
            check.inode.set_xattr_block(None);
            return Ok(0);
        };
        check.restore_feature(Features::EXT_ATTR);
        let mut usage = match self.blocks.remove(&block) {
            Some(usage) => usage,
            None => {
                census.add_use(geo.whole_clusters(Run::new(block, 1)));
                let mut parsed = xattr::parse_block(&bytes, block, geo.seed);
                let is_valid = remove_invalid(check.vol, &check.inode, &mut parsed)?.is_none();
                let blocks = geo.blocks_per_bit + self.add_ea_inodes(check, &parsed.xattrs)?;
                BlockUse { references: 0, is_valid, blocks }
            }
        };
        usage.references += 1;
        if !usage.is_valid {
            let message = format!(
                "its extended attribute block {block} is corrupt; repair keeps the valid attributes"
            );
            check.report(Problem::BadAttributes, message);
            self.damaged.insert(check.inode.ino);
        }
        Ok(self.blocks.entry(block).or_insert(usage).blocks)
    }

    /// Corrects the reference count of each attribute block and each EA inode.
    pub fn repair_reference_counts(
        &self,
        vol: &Volume,
        findings: &mut Findings,
        nodes: &mut Nodes,
    ) -> Result<()> {
        // With too low a count, deleting one file would free what another still uses.
        let severity =
            |is_too_high| if is_too_high { Severity::Harmless } else { Severity::Unsafe };
        for (&block, &BlockUse { references, .. }) in &self.blocks {
            let at = vol.geo.offset(block);
            let stored = xattr::references(&vol.cache.unit(at)?);
            if stored != references {
                let message = format!(
                    "extended attribute block {block} has reference count {stored}, should be \
                    {references}; repair corrects it"
                );
                findings.add(Problem::Counter, severity(stored > references), None, message);
                vol.cache.update(at, vol.geo.block_size, Phase::Inode, |bytes| {
                    xattr::set_references(bytes, references, block, vol.geo.seed)
                })?;
            }
        }
        for (&ino, &references) in &self.ea_inodes {
            let mut inode = inodes::load_unchecked(vol, ino)?;
            let is_used = references > 0;
            nodes.update(ino, |node| node.needs_no_name |= is_used);
            // Lustre's older EA inodes have real timestamps in the fields that hold the count.
            let has_count = inode.value_references() >> 32 != u64::from(inode.value_hash());
            let stored = if has_count && is_used { inode.value_references() } else { references };
            if stored != references || inode.has(Flags::EA_INODE) != is_used {
                let message = format!(
                    "{references} extended attributes use it as their EA inode, which its \
                    reference count or EA_INODE flag contradicts; repair corrects them"
                );
                findings.add(Problem::BadAttributes, severity(stored > references), ino, message);
                inode.set_flag(Flags::EA_INODE, is_used);
                if stored != references {
                    inode.set_value_references(references);
                }
                inodes::store_in(vol, &mut inode, Phase::Inode)?;
            }
        }
        Ok(())
    }
}
