//! The bitmaps and counters, which must agree with the census.

use super::Checker;
use super::census::{Tally, survey_map};
use super::findings::Problem;
use crate::allocator::{Cluster, Run, bits};
use crate::error::Result;
use crate::formats::census::Fault;
use crate::formats::ext::disk::descriptor::Pool;
use crate::formats::ext::disk::{Group, Ino};
use crate::formats::ext::groups::Groups;
use crate::formats::ext::inodes;
use crate::fs::{Kind, Severity};

fn describe(runs: &[Run]) -> String {
    let total: u64 = runs.iter().map(|run| run.len).sum();
    if total == 1 {
        format!("block {} is", runs[0].start)
    } else {
        format!("{total} blocks, from {}, are", runs[0].start)
    }
}

impl Checker<'_> {
    /// Names the census's four faults, and the files that they touch.
    fn report_faults(&mut self, tally: &mut Tally) -> Result<()> {
        let (geo, census) = (self.fs.vol.geo, &mut tally.census);
        for group in geo.each_group() {
            let groups = &self.fs.vol.groups;
            let free = groups.free_in(group, &groups.bitmap_unverified(group, Pool::Blocks)?);
            free.into_iter().for_each(|run| census.add_free(run));
        }
        let mut endangered = false;
        for (fault, what) in [
            (Fault::CrossLinked, "used more than once; repair gives each file its own copy"),
            (Fault::UsedButFree, "in use but listed as free; repair marks them as used"),
            (Fault::FreeTwice, "listed as free twice; repair rebuilds the list"),
            (Fault::Leaked, "neither used nor free; repair frees them"),
        ] {
            let runs = census.find(fault);
            if !runs.is_empty() {
                self.findings.add(
                    Problem::Space(fault),
                    fault.severity(),
                    None,
                    format!("{} {what}", describe(&runs)),
                );
                endangered |= fault.severity() == Severity::Unsafe;
            }
        }
        for ino in tally.owners.iter().copied().filter(|_| endangered) {
            let inode = inodes::load_unchecked(&self.fs.vol, ino)?;
            let (walk, xattrs) = (
                survey_map(&self.fs.vol, &inode)?,
                inode.xattr_block(&geo).map(|block| Run::new(block, 1)),
            );
            let shared = (
                walk.runs().any(|run| census.any_shared(run)),
                xattrs.is_some_and(|run| census.any_shared(run)),
            );
            tally.bad_maps.extend((shared.0 && ino != Ino::BAD_BLOCKS).then_some(ino));
            tally.bad_xattrs.extend(shared.1.then_some(ino));
            if shared != (false, false) {
                self.findings.unsafe_to_write(
                    Problem::Space(Fault::CrossLinked),
                    ino,
                    "it shares blocks with another file, and may hold its data",
                );
            }
            if walk.runs().chain(xattrs).any(|run| census.any_free(run)) {
                self.findings.unsafe_to_write(
                    Problem::Space(Fault::UsedButFree),
                    ino,
                    "some of its blocks are listed as free",
                );
            }
        }
        Ok(())
    }

    pub(super) fn mend_bitmaps(&mut self, tally: &mut Tally) -> Result<()> {
        self.report_faults(tally)?;
        let geo = self.fs.vol.geo;
        self.progress.begin("bitmaps", geo.groups.into());
        let reserved = (1..geo.first_inode.0)
            .map(Ino)
            .chain(self.fs.vol.system_inodes())
            .chain(self.inodes_in_bad_blocks())
            .map(|ino| (ino, false));
        let nodes = self.nodes.all().iter().map(|node| (node.ino, node.kind == Kind::Directory));
        let mut in_use: Vec<_> =
            reserved.chain(nodes).filter(|(ino, _)| ino.0 <= geo.inodes()).collect();
        in_use.sort_unstable_by_key(|(ino, is_dir)| (*ino, !is_dir));
        in_use.dedup_by_key(|(ino, _)| *ino);
        let mut rest = &in_use[..];
        for group in geo.each_group() {
            let home = geo.blocks_of(group);
            let mut blocks = vec![0xff; geo.block_size];
            for run in tally.census.unused(home) {
                let bit = |block: Cluster| (block - home.start).div_ceil(geo.blocks_per_bit);
                bits::fill(&mut blocks, bit(run.start)..bit(run.end()), false);
            }
            self.mend_bitmap(group, Pool::Blocks, &blocks)?;
            if group.0 + 1 == geo.groups
                && self.fs.vol.groups.get(group).is_uninit(&geo, Pool::Blocks)
            {
                let message =
                    "the last group has no block bitmap yet, which it must; repair writes it";
                self.findings.add(Problem::Descriptor, Severity::Harmless, None, message);
                self.fs.vol.groups.set_bitmap(group, Pool::Blocks, &blocks)?;
            }
            let here =
                rest.split_off(..rest.partition_point(|(ino, _)| geo.place_of(*ino).0 == group));
            self.mend_inode_bitmap(group, here.unwrap_or_default())?;
            self.flush_if_full()?;
            self.progress.advance(1);
        }
        Ok(())
    }

    /// `in_use` has each inode of the group that is, and whether it is a directory.
    fn mend_inode_bitmap(&mut self, group: Group, in_use: &[(Ino, bool)]) -> Result<()> {
        let geo = self.fs.vol.geo;
        let mut right = self.fs.vol.groups.blank_bitmap(group, Pool::Inodes);
        let held = self.fs.vol.groups.bitmap_unverified(group, Pool::Inodes)?;
        let mut ever_used = 0;
        for (ino, _) in in_use {
            let index = u64::from(geo.place_of(*ino).1);
            if !bits::get(&held, index) {
                self.findings.unsafe_to_write(
                    Problem::InodeBitmap,
                    *ino,
                    "its inode is listed as free; repair marks it as used",
                );
            }
            bits::fill(&mut right, index..index + 1, true);
            ever_used = index as u32 + 1;
        }
        let unused = bits::stretches(&right, 0..geo.inodes_per_group.into(), false);
        let leaked: u64 = unused.map(|range| bits::count(&held, range, true)).sum();
        if leaked > 0 {
            let message =
                format!("{leaked} inodes of {group} are neither used nor free; repair frees them");
            self.findings.add(Problem::InodeBitmap, Severity::Harmless, None, message);
        }
        self.mend_bitmap(group, Pool::Inodes, &right)?;

        let mut descriptor = self.fs.vol.groups.get(group);
        descriptor.set_directories(in_use.iter().filter(|(_, is_dir)| *is_dir).count() as u32);
        if descriptor.inodes_ever_used(&geo).is_none_or(|claimed| claimed < ever_used) {
            let message =
                format!("{group} counts inodes as never used that are; repair corrects the count");
            self.findings.add(Problem::Descriptor, Severity::Unsafe, None, message);
            descriptor.set_inodes_ever_used(&geo, ever_used);
        } else if descriptor != self.fs.vol.groups.get(group) {
            let message = format!("{group} miscounts its directories; repair counts again");
            self.findings.add(Problem::Counter, Severity::Harmless, None, message);
        } else {
            return Ok(());
        }
        self.fs.vol.groups.set(group, &descriptor)
    }

    /// Wrong bits have been reported by now. This reports the rest, and writes `right`.
    fn mend_bitmap(&mut self, group: Group, pool: Pool, right: &[u8]) -> Result<()> {
        let (geo, groups): (_, &Groups) = (&self.fs.vol.geo, &self.fs.vol.groups);
        let (held, descriptor) = (groups.bitmap_unverified(group, pool)?, groups.get(group));
        let (bits, what) =
            (pool.bits(geo, group), if pool == Pool::Blocks { "block" } else { "inode" });
        let (problem, severity, flaw) = if groups.bitmap(group, pool).is_err() {
            (Problem::Checksum, Severity::Unsafe, "has a wrong checksum")
        } else if u64::from(descriptor.free(pool)) != bits::count(right, 0..bits, false) {
            (Problem::Counter, Severity::Harmless, "has a wrong count of free bits")
        } else if bits::find(&held, bits..8 * geo.bytes(1), false).is_some() {
            (Problem::Bitmap, Severity::Harmless, "is not padded to the end of its block")
        } else if *held == *right {
            return Ok(());
        } else {
            return self.fs.vol.groups.set_bitmap(group, pool, right);
        };
        self.findings.add(
            problem,
            severity,
            None,
            format!("the {what} bitmap of {group} {flaw}; repair rewrites it"),
        );
        self.fs.vol.groups.set_bitmap(group, pool, right)
    }
}
