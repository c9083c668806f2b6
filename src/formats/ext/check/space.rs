//! The census of blocks, and the bitmaps and counters that must agree with it.

use std::collections::{BTreeMap, BTreeSet};

use super::Checker;
use super::inode::sift;
use super::nodes::{Node, Nodes};
use crate::allocator::{Cluster, Record, Run, Space, bits};
use crate::cache::Phase;
use crate::error::Result;
use crate::formats::census::{Census, Fault};
use crate::formats::ext::Ext;
use crate::formats::ext::disk::descriptor::Pool;
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::inode::Inode;
use crate::formats::ext::disk::{Group, Ino, xattr};
use crate::formats::ext::groups::Groups;
use crate::formats::ext::{inodes, map};
use crate::fs::{Kind, Severity};

/// Past this many times the volume's size in claims, later inodes are taken to be garbage.
const MAX_OVERCOMMIT: u64 = 16;

pub struct Tally {
    pub census: Census,
    /// Every inode that has blocks, the volume's own included.
    pub owners: Vec<Ino>,
    /// Inodes that need a new map, and those that need their attributes laid out afresh.
    pub bad_maps: BTreeSet<Ino>,
    pub bad_xattrs: BTreeSet<Ino>,
    /// How many inodes point at each attribute block, and whether it is sound.
    pub xattr_blocks: BTreeMap<Cluster, (u32, bool)>,
    claimed: u64,
}

/// The block bitmaps as they stand, whatever their checksums say.
struct Listed<'a>(&'a Ext);

impl Record for Listed<'_> {
    fn free_runs(&self, zone: Run) -> Result<Vec<Run>> {
        let group = self.0.vol.geo.group_of(zone.start);
        Ok(self
            .0
            .vol
            .groups
            .free_in(group, &self.0.vol.groups.bitmap_unverified(group, Pool::Blocks)?))
    }
}

fn describe(runs: &[Run]) -> String {
    let total: u64 = runs.iter().map(|run| run.len).sum();
    if total == 1 {
        format!("block {} is", runs[0].start)
    } else {
        format!("{total} blocks, from {}, are", runs[0].start)
    }
}

impl Checker<'_> {
    /// Mends each inode's own fields, and counts the blocks of those in use.
    pub(super) fn take_census(&mut self) -> Result<Tally> {
        let geo = self.fs.vol.geo;
        let (owners, bad_maps, bad_xattrs, xattr_blocks) = Default::default();
        let mut tally = Tally {
            census: Census::new(geo.all),
            owners,
            bad_maps,
            bad_xattrs,
            xattr_blocks,
            claimed: 0,
        };
        for run in self.fs.vol.groups.fixed().iter().copied().chain(
            self.fs.vol.sb.mmp_block().map(|at| Run::new(Cluster(at.min(geo.all.end().0)), 1)),
        ) {
            tally.census.add_use(run);
        }
        self.nodes = Nodes::default();
        self.progress.begin("inodes", geo.groups.into());
        let system = self.fs.vol.system_inodes();
        for group in geo.each_group() {
            let mut scan = inodes::scan_table(&self.fs.vol, group)?;
            while let Some(mut inode) = scan.next(&self.fs.vol)? {
                if self.is_in_use(&mut inode, &system)? {
                    self.examine(inode, &system, &mut tally)?;
                }
            }
            self.breathe()?;
            self.progress.advance(1);
        }
        Ok(tally)
    }

    fn examine(&mut self, mut inode: Inode, system: &[Ino], tally: &mut Tally) -> Result<()> {
        let (geo, before) = (self.fs.vol.geo, inode.clone());
        if inode.ino == Ino::RESIZE {
            let block =
                inodes::resize_block(&inode).filter(|run| self.fs.vol.groups.is_ownable(*run));
            block.inspect(|run| _ = tally.census.add_use(*run));
            return Ok(());
        }
        self.mend_fields(&mut inode)?;
        if tally.claimed > MAX_OVERCOMMIT * geo.all.len && inode.has_block_map() {
            self.findings.unsafe_to_write(
                "bad-pointer",
                inode.ino,
                "files claim the volume many times over; repair empties it",
            );
            map::reset(&self.fs.vol, &mut inode);
        }
        let walk = map::salvage(&self.fs.vol, &inode)?;
        // Bad blocks may lie anywhere, in the volume's own metadata too.
        if let Some(flaw) = walk.flaw.filter(|_| inode.ino != Ino::BAD_BLOCKS) {
            self.findings.unsafe_to_write(
                "bad-pointer",
                inode.ino,
                format!("{flaw}; repair keeps the blocks that are sound"),
            );
            tally.bad_maps.insert(inode.ino);
        }
        for run in walk.runs() {
            tally.census.add_use(run);
            tally.claimed += run.len;
        }
        self.count_xattr_block(&mut inode, tally)?;
        tally.owners.extend(
            (walk.runs().next().is_some() || inode.xattr_block(&geo).is_some())
                .then_some(inode.ino),
        );
        if inode.ino != Ino::BAD_BLOCKS {
            self.mend_sizes(&mut inode, &walk)?;
        }
        if inode != before || !before.checksum_is_right(&geo) {
            inodes::store_in(&self.fs.vol, &mut inode, Phase::Inode)?;
        }
        if let Some(kind) = inode.kind().filter(|_| {
            geo.is_nameable(inode.ino)
                && (!system.contains(&inode.ino)
                    || self.fs.vol.visible_journal() == Some(inode.ino))
        }) {
            self.nodes.insert(Node::new(inode.ino, kind, inode.links.get()));
        }
        Ok(())
    }

    fn count_xattr_block(&mut self, inode: &mut Inode, tally: &mut Tally) -> Result<()> {
        let Some(block) = inode.xattr_block(&self.fs.vol.geo) else { return Ok(()) };
        let bytes = self
            .fs
            .vol
            .groups
            .is_ownable(Run::new(block, 1))
            .then(|| self.fs.vol.block(inode, block))
            .transpose()?;
        let Some(bytes) = bytes.filter(|bytes| xattr::is_block(bytes)) else {
            let message =
                "its block of extended attributes is something else; repair drops the pointer";
            self.findings.unsafe_to_write("bad-attributes", inode.ino, message);
            inode.set_xattr_block(None);
            return Ok(());
        };
        self.restore_feature(Features::EXT_ATTR, inode.ino);
        let (sharers, sound) = tally.xattr_blocks.entry(block).or_insert_with(|| {
            tally.census.add_use(Run::new(block, 1));
            (0, sift(&mut xattr::parse_block(&bytes, block, self.fs.vol.geo.seed)).is_none())
        });
        *sharers += 1;
        if !*sound {
            let message =
                "its block of extended attributes is damaged; repair keeps those that are sound";
            self.findings.unsafe_to_write("bad-attributes", inode.ino, message);
            tally.bad_xattrs.insert(inode.ino);
        }
        Ok(())
    }

    /// Names the census's four faults, and the files that they touch.
    fn report_faults(&mut self, tally: &mut Tally) -> Result<()> {
        let (geo, census) = (self.fs.vol.geo, &mut tally.census);
        let listed = Space::new(self.fs.vol.options.policy, geo.all, geo.blocks_per_group)
            .listed(&Listed(&self.fs))?;
        listed.into_iter().for_each(|run| census.add_free(run));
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
                    fault.kind(),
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
                map::salvage(&self.fs.vol, &inode)?,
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
                    Fault::CrossLinked.kind(),
                    ino,
                    "it shares blocks with another file, and may hold its data",
                );
            }
            if walk.runs().chain(xattrs).any(|run| census.any_free(run)) {
                self.findings.unsafe_to_write(
                    Fault::UsedButFree.kind(),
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
            .map(|ino| (ino, false));
        let nodes = self.nodes.all().iter().map(|node| (node.ino, node.kind == Kind::Directory));
        let mut in_use: Vec<_> =
            reserved.chain(nodes).filter(|(ino, _)| ino.0 <= geo.inodes()).collect();
        in_use.sort_unstable();
        let mut rest = &in_use[..];
        for group in geo.each_group() {
            let home = geo.blocks_of(group);
            let mut blocks = vec![0xff; geo.block_size];
            for run in tally.census.unused(home) {
                bits::fill(&mut blocks, run.start - home.start..run.end() - home.start, false);
            }
            self.mend_bitmap(group, Pool::Blocks, &blocks)?;
            if group.0 + 1 == geo.groups
                && self.fs.vol.groups.get(group).is_uninit(&geo, Pool::Blocks)
            {
                let message =
                    "the last group has no block bitmap yet, which it must; repair writes it";
                self.findings.add("descriptor", Severity::Harmless, None, message);
                self.fs.vol.groups.set_bitmap(group, Pool::Blocks, &blocks)?;
            }
            let here =
                rest.split_off(..rest.partition_point(|(ino, _)| geo.place_of(*ino).0 == group));
            self.mend_inode_bitmap(group, here.unwrap_or_default())?;
            self.breathe()?;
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
                    "inode-bitmap",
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
            self.findings.add("inode-bitmap", Severity::Harmless, None, message);
        }
        self.mend_bitmap(group, Pool::Inodes, &right)?;

        let mut descriptor = self.fs.vol.groups.get(group);
        descriptor.set_directories(in_use.iter().filter(|(_, is_dir)| *is_dir).count() as u32);
        if descriptor.inodes_ever_used(&geo).is_none_or(|claimed| claimed < ever_used) {
            let message =
                format!("{group} counts inodes as never used that are; repair corrects the count");
            self.findings.add("descriptor", Severity::Unsafe, None, message);
            descriptor.set_inodes_ever_used(&geo, ever_used);
        } else if descriptor != self.fs.vol.groups.get(group) {
            let message = format!("{group} miscounts its directories; repair counts again");
            self.findings.add("counter", Severity::Harmless, None, message);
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
        let (kind, severity, problem) = if groups.bitmap(group, pool).is_err() {
            ("checksum", Severity::Unsafe, "has a wrong checksum")
        } else if u64::from(descriptor.free(pool)) != bits::count(right, 0..bits, false) {
            ("counter", Severity::Harmless, "has a wrong count of free bits")
        } else if bits::find(&held, bits..8 * geo.bytes(1), false).is_some() {
            ("bitmap", Severity::Harmless, "is not padded to the end of its block")
        } else if *held == *right {
            return Ok(());
        } else {
            return self.fs.vol.groups.set_bitmap(group, pool, right);
        };
        self.findings.add(
            kind,
            severity,
            None,
            format!("the {what} bitmap of {group} {problem}; repair rewrites it"),
        );
        self.fs.vol.groups.set_bitmap(group, pool, right)
    }
}
