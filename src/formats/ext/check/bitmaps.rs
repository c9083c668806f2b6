//! The bitmaps and the descriptors' counts (e2fsck's pass 5), which must agree with the inode scan.

use super::bad_blocks::BadBlocks;
use super::findings::{Findings, Problem};
use super::nodes::{InodeSummary, Nodes};
use super::scan::{Usage, salvage_map};
use super::{flush_if_full, hidden};
use crate::allocator::{Cluster, Run, bits};
use crate::error::Result;
use crate::formats::census::{Census, Fault};
use crate::formats::ext::disk::descriptor::Pool;
use crate::formats::ext::disk::{Group, Ino};
use crate::formats::ext::volume::Volume;
use crate::formats::ext::{Ext, inodes};
use crate::fs::{Kind, Progress, Severity};

/// Reports where the block bitmaps differ from the scan, and which files that endangers. Files
/// with multiply-claimed blocks are queued in `usage` for cloning.
pub fn report_differences(vol: &Volume, findings: &mut Findings, usage: &mut Usage) -> Result<()> {
    let census = &mut usage.census;
    for group in vol.geo.each_group() {
        let bitmap = vol.groups.bitmap_unverified(group, Pool::Blocks)?;
        vol.groups.free_in(group, &bitmap).into_iter().for_each(|run| census.add_free(run));
    }
    let mut endangers_files = false;
    for (fault, what) in [
        (Fault::CrossLinked, "claimed more than once; repair gives each file its own copy"),
        (Fault::UsedButFree, "in use but marked as free; repair corrects the block bitmap"),
        (Fault::Leaked, "marked as used but part of no file; repair corrects the block bitmap"),
    ] {
        let runs = census.find(fault);
        let message = match runs.iter().map(|run| run.len).sum::<u64>() {
            0 => continue,
            1 => format!("block {} is {what}", runs[0].start),
            total => format!("{total} blocks, the first at {}, are {what}", runs[0].start),
        };
        findings.add(Problem::Space(fault), fault.severity(), None, message);
        endangers_files |= fault.severity() == Severity::Unsafe;
    }
    for ino in usage.owners.iter().copied().filter(|_| endangers_files) {
        let inode = inodes::load_unchecked(vol, ino)?;
        let walk = salvage_map(vol, &inode)?;
        let xattr_block = inode.xattr_block(&vol.geo).map(|block| Run::new(block, 1));
        let shares_data = walk.runs().any(|run| census.any_shared(run));
        let shares_xattrs = xattr_block.is_some_and(|run| census.any_shared(run));
        usage.bad_maps.extend((shares_data && ino != Ino::BAD_BLOCKS).then_some(ino));
        usage.xattrs.damaged.extend(shares_xattrs.then_some(ino));
        if shares_data || shares_xattrs {
            let message = "it has multiply-claimed blocks, and may hold another file's data";
            findings.add_unsafe(Problem::Space(Fault::CrossLinked), ino, message);
        }
        if walk.runs().chain(xattr_block).any(|run| census.any_free(run)) {
            let message = "some of its blocks are marked as free in the block bitmap";
            findings.add_unsafe(Problem::Space(Fault::UsedButFree), ino, message);
        }
    }
    Ok(())
}

pub fn repair(
    fs: &mut Ext,
    findings: &mut Findings,
    nodes: &Nodes,
    census: &Census,
    bad_blocks: &BadBlocks,
    progress: &dyn Progress,
) -> Result<()> {
    let geo = fs.vol.geo;
    progress.begin("bitmaps", geo.groups.into());
    let mut rest = nodes.all();
    for group in geo.each_group() {
        let count = rest.partition_point(|node| geo.place_of(node.ino).0 == group);
        let nodes_in_group = rest.split_off(..count).unwrap_or_default();
        let mut check = GroupCheck { vol: &mut fs.vol, findings, group };
        check.repair_block_bitmap(census)?;
        check.repair_inode_bitmap(nodes_in_group, bad_blocks)?;
        flush_if_full(fs)?;
        progress.advance(1);
    }
    Ok(())
}

struct GroupCheck<'a> {
    vol: &'a mut Volume,
    findings: &'a mut Findings,
    group: Group,
}

impl GroupCheck<'_> {
    fn repair_block_bitmap(&mut self, census: &Census) -> Result<()> {
        let geo = self.vol.geo;
        let blocks = geo.blocks_of(self.group);
        let bit = |block: Cluster| (block - blocks.start).div_ceil(geo.blocks_per_bit);
        let mut right = vec![0xff; geo.block_size];
        for run in census.unused(blocks) {
            bits::fill(&mut right, bit(run.start)..bit(run.end()), false);
        }
        let stored = self.vol.groups.bitmap_unverified(self.group, Pool::Blocks)?;
        self.replace_bitmap(Pool::Blocks, &stored, &right)?;
        let is_last = self.group.0 + 1 == geo.groups;
        if is_last && self.vol.groups.get(self.group).is_uninit(&geo, Pool::Blocks) {
            let message = "the last group's block bitmap is uninitialised; repair writes it";
            self.findings.add_harmless(Problem::Descriptor, None, message);
            self.vol.groups.set_bitmap(self.group, Pool::Blocks, &right)?;
        }
        Ok(())
    }

    fn repair_inode_bitmap(
        &mut self,
        nodes: &[InodeSummary],
        bad_blocks: &BadBlocks,
    ) -> Result<()> {
        let geo = self.vol.geo;
        let group = self.group;
        let first = geo.ino_at(group, 0);
        let len = u64::from(geo.inodes_per_group);
        let mut right = self.vol.groups.blank_bitmap(group, Pool::Inodes);
        let reserved = u64::from(geo.first_inode.0.saturating_sub(first.0));
        bits::fill(&mut right, 0..reserved.min(len), true);
        let system = self.vol.system_inodes().into_iter();
        let unusable = bad_blocks.unusable_inodes(self.vol, group);
        for ino in nodes.iter().map(|node| node.ino).chain(system).chain(unusable) {
            if let Some(bit) = ino.0.checked_sub(first.0).map(u64::from).filter(|bit| *bit < len) {
                bits::fill(&mut right, bit..bit + 1, true);
            }
        }
        let stored = self.vol.groups.bitmap_unverified(group, Pool::Inodes)?;
        let mut ever_used = 0;
        for used in bits::stretches(&right, 0..len, true) {
            ever_used = used.end as u32;
            for bit in bits::stretches(&stored, used, false).flatten() {
                let message = "its inode is marked as free; repair corrects the inode bitmap";
                self.findings.add_unsafe(Problem::InodeBitmap, Ino(first.0 + bit as u32), message);
            }
        }
        let unused = bits::stretches(&right, 0..len, false);
        let leaked: u64 = unused.map(|range| bits::count(&stored, range, true)).sum();
        if leaked > 0 {
            let message =
                format!("{leaked} unused inodes of {group} are marked as used; repair frees them");
            self.findings.add_harmless(Problem::InodeBitmap, None, message);
        }
        self.replace_bitmap(Pool::Inodes, &stored, &right)?;

        let mut descriptor = self.vol.groups.get(group);
        let directories = nodes.iter().filter(|node| node.kind == Kind::Directory).count() as u32;
        if descriptor.inodes_ever_used(&geo).is_none_or(|claimed| claimed < ever_used) {
            hidden::report_unused_count(self.findings, group);
            descriptor.set_inodes_ever_used(&geo, ever_used);
        } else if descriptor.directories() != directories {
            let message = format!(
                "the directory count of {group} is {}, should be {directories}; repair corrects it",
                descriptor.directories()
            );
            self.findings.add_harmless(Problem::Counter, None, message);
        } else {
            return Ok(());
        }
        descriptor.set_directories(directories);
        self.vol.groups.set(group, &descriptor)
    }

    /// Reports a wrong checksum, free count or padding, and writes `right` if anything was wrong.
    /// Wrong bits have been reported already.
    fn replace_bitmap(&mut self, pool: Pool, stored: &[u8], right: &[u8]) -> Result<()> {
        let geo = &self.vol.geo;
        let group = self.group;
        let descriptor = self.vol.groups.get(group);
        let name = if pool == Pool::Blocks { "block" } else { "inode" };
        let len = pool.bits(geo, group);
        let free = bits::count(right, 0..len, false);
        if !descriptor.is_uninit(geo, pool)
            && !descriptor.bitmap_checksum_matches(geo, pool, stored)
        {
            let message =
                format!("the {name} bitmap of {group} has a wrong checksum; repair rewrites it");
            self.findings.add_unsafe(Problem::Checksum, None, message);
        } else if u64::from(descriptor.free(pool)) != free {
            let message = format!(
                "the free {name}s count of {group} is {}, should be {free}; repair corrects it",
                descriptor.free(pool)
            );
            self.findings.add_harmless(Problem::Counter, None, message);
        } else if bits::find(stored, len..8 * geo.bytes(1), false).is_some() {
            let message = format!(
                "the padding at the end of the {name} bitmap of {group} is not set; repair sets it"
            );
            self.findings.add_harmless(Problem::Bitmap, None, message);
        } else if stored == right {
            return Ok(());
        }
        self.vol.groups.set_bitmap(group, pool, right)
    }
}
