//! Reads the layout and the usage of a volume, for planning a resize.

use std::sync::Arc;

use super::layout::Layout;
use super::route::Contents;
use crate::allocator::{Cluster, Run, runs};
use crate::device::Device;
use crate::error::{Error, Result};
use crate::formats::ext::disk::Ino;
use crate::formats::ext::disk::descriptor::Pool;
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::geometry::Geometry;
use crate::formats::ext::disk::inode::{Flags, Inode};
use crate::formats::ext::volume::Volume;
use crate::formats::ext::{inodes, journal, map, open};
use crate::fs::Options;

pub struct Survey {
    pub layout: Layout,
    pub contents: Contents,
    free: Vec<Run>,
    /// By group.
    inodes: Vec<GroupInodes>,
    /// How many blocks one transaction holds, if there is a journal.
    transaction_blocks: Option<usize>,
}

#[derive(Clone, Copy, Default)]
struct GroupInodes {
    used: u64,
    /// The highest link count among them.
    most_names: u32,
}

/// Calls `visit` with each inode that is in use, in order.
pub fn for_each_inode(vol: &Volume, mut visit: impl FnMut(Inode) -> Result<()>) -> Result<()> {
    for group in vol.geo.each_group() {
        let mut scan = inodes::scan_table(vol, group)?;
        while let Some(inode) = scan.next(vol)? {
            if inode.links.get() > 0 {
                visit(inode)?;
            }
        }
    }
    Ok(())
}

/// Files that share blocks cannot move, but their volume can grow around them.
pub fn has_fixed_files(geo: &Geometry) -> bool {
    geo.has(Features::SHARED_BLOCKS)
}

fn require_resizable(vol: &Volume) -> Result<()> {
    let refused = (vol.geo.features & (Features::BIGALLOC | Features::MMP)).names();
    let why = refused.first().map(|name| {
        format!("platterfs does not resize volumes with the feature {name}: use resize2fs")
    });
    let only_shares_blocks = has_fixed_files(&vol.geo)
        && (vol.geo.features - Features::SHARED_BLOCKS).why_read_only().is_none();
    let read_only =
        if only_shares_blocks { vol.truncation() } else { vol.health.read_only.clone() };
    why.or(read_only).map_or(Ok(()), |why| Err(Error::Unsupported(why)))
}

impl Survey {
    pub fn read(device: Arc<dyn Device>, options: &Options) -> Result<Self> {
        let mut vol = open::open(device, &Options { writable: false, ..options.clone() })?.vol;
        require_resizable(&vol)?;
        // Opening counts the journal as fixed, but here it can move.
        vol.groups.survey();
        let (vol, geo) = (&vol, vol.geo);
        let mut places = Vec::new();
        let mut free = Vec::new();
        for group in geo.each_group() {
            let found = vol.groups.get(group).metadata(&geo, group);
            places.push(found.ok_or_else(|| Error::damage(group, "its descriptor has a wrong checksum or an invalid bitmap or inode table location"))?);
            let bitmap = vol.groups.bitmap(group, Pool::Blocks)?;
            vol.groups.free_in(group, &bitmap).into_iter().for_each(|run| run.append_to(&mut free));
        }
        let layout = Layout { sb: vol.sb.clone(), geo, places };
        let blocks = geo.all.len.saturating_sub(runs::total(&layout.fixed()) + runs::total(&free));
        let bad_blocks = map::salvage(vol, &inodes::load_unchecked(vol, Ino::BAD_BLOCKS)?)?;
        let mut contents = Contents {
            blocks,
            // A file that moves into scattered gaps needs a larger map, beside its old one.
            spare_blocks: 64 + blocks / 128 + free.len() as u64 / 4,
            inodes: u64::from(geo.inodes()).saturating_sub(vol.groups.free(Pool::Inodes)),
            last_pinned_inode: vol.system_inodes().iter().map(|ino| ino.0).max().unwrap_or(0),
            pinned: match has_fixed_files(&geo) {
                true => runs::complement(geo.all, [layout.fixed(), free.clone()].concat()),
                false => runs::union(bad_blocks.runs()),
            },
        };
        let mut inodes = vec![GroupInodes::default(); geo.groups as usize];
        for_each_inode(vol, |inode| {
            // A directory with too many links to count has 1.
            let is_uncounted = inode.is_dir() && inode.links.get() == 1;
            let names = if is_uncounted { u32::MAX } else { inode.links.get().into() };
            let group = &mut inodes[geo.place_of(inode.ino).0.0 as usize];
            (group.used, group.most_names) = (group.used + 1, group.most_names.max(names));
            contents.spare_blocks += u64::from(inode.is_dir() && inode.has(Flags::INLINE));
            let keeps_numbers = geo.has(Features::STABLE_INODES) || has_fixed_files(&geo);
            if keeps_numbers || inode.has(Flags::EA_INODE) {
                contents.last_pinned_inode = contents.last_pinned_inode.max(inode.ino.0);
            }
            Ok(())
        })?;
        let transaction_blocks = journal::read_log(vol)?.map(|log| log.capacity());
        Ok(Self { layout, contents, free, inodes, transaction_blocks })
    }

    /// How many blocks of `set` are in use. Those past the volume's end count as free.
    pub fn blocks_in(&self, set: &[Run]) -> u64 {
        let own: Vec<Run> = runs::within(set, Run::new(Cluster(0), self.layout.blocks())).collect();
        runs::total(&runs::difference(&own, &self.free))
    }

    fn groups_past(&self, groups: u32) -> impl Iterator<Item = &GroupInodes> {
        self.inodes.iter().skip(groups as usize)
    }

    pub fn inodes_past(&self, groups: u32) -> u64 {
        self.groups_past(groups).map(|group| group.used).sum()
    }

    /// The reason why inodes cannot be renumbered safely in place, if there is one. An inode and
    /// all its directory entries must change in one transaction.
    pub fn why_renumbering_is_unsafe(&self, groups: u32) -> Option<&'static str> {
        let most_names = self.groups_past(groups).map(|group| group.most_names).max().unwrap_or(0);
        match self.transaction_blocks {
            _ if most_names == 0 => None,
            None => Some("inodes must move, and the volume has no journal"),
            Some(blocks) => (most_names as usize > blocks / 2).then_some(
                "an inode must move that has more links than one transaction can update",
            ),
        }
    }
}
