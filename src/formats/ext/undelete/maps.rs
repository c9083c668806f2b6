//! Reading a block map as it was at some moment.

use rustc_hash::FxHashSet;

use super::lives::Life;
use crate::allocator::{Cluster, Run};
use crate::formats::ext::disk::extent::{Extent, View};
use crate::formats::ext::disk::inode::Flags;
use crate::formats::ext::disk::{FileBlock, words};
use crate::formats::ext::journal::{History, Moment};
use crate::formats::ext::volume::Volume;

const DIRECT_BLOCKS: usize = 12;

pub struct OldMap {
    pub extents: Vec<Extent>,
    /// Whether the map is sound, and has as many blocks as `i_blocks` counts.
    pub is_complete: bool,
}

struct Walker<'a> {
    vol: &'a Volume,
    history: &'a History,
    moment: Moment,
    extents: Vec<Extent>,
    index_blocks: FxHashSet<Cluster>,
    data_blocks: u64,
    is_sound: bool,
}

pub fn read(vol: &Volume, history: &History, life: &Life) -> OldMap {
    let inode = &life.inode;
    let mut walker = Walker {
        vol,
        history,
        moment: life.seen,
        extents: Vec::new(),
        index_blocks: FxHashSet::default(),
        data_blocks: 0,
        is_sound: true,
    };
    if inode.has(Flags::EXTENTS) {
        walker.extent_node(&inode.map, None);
    } else {
        let mut first = 0;
        for (slot, pointer) in words(&inode.map).iter().enumerate() {
            let depth = (slot + 1).saturating_sub(DIRECT_BLOCKS) as u32;
            first += walker.indirect(pointer.get(), depth, first);
        }
    }
    let Walker { extents, index_blocks, is_sound, .. } = walker;
    let geo = &vol.geo;
    let other_blocks = index_blocks.len() as u64 + u64::from(inode.xattr_block(geo).is_some());
    let data_blocks: u64 = geo.runs_taken(&extents).map(|run| run.len).sum();
    let sectors = geo.bytes(data_blocks + other_blocks * geo.blocks_per_bit) / 512;
    OldMap { extents, is_complete: is_sound && sectors >= inode.sectors(geo) }
}

impl Walker<'_> {
    /// The newest copy that is no later than the inode's, or else the block in its own place.
    fn index_block(&mut self, block: Cluster) -> Option<Vec<u8>> {
        let vol = self.vol;
        let may_read = vol.groups.is_ownable(Run::new(block, 1)) && self.index_blocks.insert(block);
        let copies = self.history.get(&block).filter(|_| self.moment != Moment::NOW);
        let bytes = match copies.and_then(|it| it.iter().rfind(|copy| copy.moment <= self.moment)) {
            _ if !may_read => None,
            Some(copy) => copy.read(vol).ok(),
            None => vol.cache.unit(vol.geo.offset(block)).ok().map(|unit| unit.to_vec()),
        };
        self.is_sound &= bytes.is_some();
        bytes
    }

    fn add(&mut self, extent: Extent) {
        let is_valid = extent.run.len > 0
            && self.vol.groups.is_ownable(extent.run)
            && self.data_blocks < self.vol.geo.all.len
            && self.extents.last().is_none_or(|last| last.end() <= extent.first);
        if !is_valid {
            self.is_sound = false;
            return;
        }
        match self.extents.last_mut() {
            Some(last) if last.leads_to(extent) => last.run.len += extent.run.len,
            _ => self.extents.push(extent),
        }
        self.data_blocks += extent.run.len;
    }

    fn extent_node(&mut self, bytes: &[u8], depth: Option<u16>) {
        let Ok(node) = View::parse(bytes, depth) else {
            self.is_sound = false;
            return;
        };
        for index in 0..node.len() {
            if node.depth == 0 {
                self.add(node.extent(index));
            } else if let Some(child) = self.index_block(node.child(index).block) {
                self.extent_node(&child, Some(node.depth - 1));
            }
        }
    }

    /// Follows a pointer with `depth` levels below it, and returns how many blocks it spans. After
    /// a fault the walk enters no more blocks, since they probably hold another file's data.
    fn indirect(&mut self, pointer: u32, depth: u32, first: u64) -> u64 {
        let block = Cluster(pointer.into());
        if pointer != 0 && depth == 0 {
            self.add(Extent::new(FileBlock(first), Run::new(block, 1)));
        } else if pointer != 0
            && self.is_sound
            && let Some(bytes) = self.index_block(block)
        {
            let mut next = first;
            for pointer in words(&bytes) {
                next += self.indirect(pointer.get(), depth - 1, next);
            }
        }
        (self.vol.geo.bytes(1) / 4).pow(depth)
    }
}
