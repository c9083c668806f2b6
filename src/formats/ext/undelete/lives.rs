//! The files and directories that each inode number has stood for.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use crate::allocator::Cluster;
use crate::error::Result;
use crate::formats::ext::disk::descriptor::Pool;
use crate::formats::ext::disk::inode::Inode;
use crate::formats::ext::disk::{Group, Ino};
use crate::formats::ext::inodes;
use crate::formats::ext::journal::{History, Moment};
use crate::formats::ext::volume::Volume;
use crate::fs::{DirectoryKey, Kind, Search};

pub const ROOT: DirectoryKey = DirectoryKey(Ino::ROOT.0 as u64);

/// One use of an inode number, from its creation to its deletion.
pub struct Life {
    /// The newest copy from before the deletion, or else what the deletion left.
    pub inode: Inode,
    /// The moment of that copy.
    pub seen: Moment,
    pub born: Moment,
    /// The first moment at which it is known to be deleted.
    pub died: Option<Moment>,
    pub is_in_use: bool,
    /// The number of earlier lives of the inode number.
    pub ordinal: u32,
}

impl Life {
    pub fn key(&self) -> DirectoryKey {
        match self.inode.ino {
            Ino::ROOT => ROOT,
            ino => DirectoryKey(u64::from(self.ordinal) << 32 | u64::from(ino.0)),
        }
    }

    /// The moments whose copies of a directory block can be this life's own.
    pub fn span(&self) -> RangeInclusive<Moment> {
        self.born..=self.died.unwrap_or(Moment::NOW)
    }
}

/// The lives of each inode number, from the oldest. Files in use are left out.
pub type Lives = BTreeMap<u32, Vec<Life>>;

pub fn find(vol: &Volume, history: &History, search: &Search<'_>) -> Result<Lives> {
    let mut all = Lives::new();
    search.progress.begin("searching the inode tables", vol.geo.groups.into());
    for group in vol.geo.each_group() {
        search.advance(1)?;
        let mut lives = Lives::new();
        search.or_skip(add_group(vol, history, group, &mut lives));
        for (ino, mut lives) in lives {
            lives.retain(|life| match life.inode.kind() {
                Some(Kind::Directory) => true,
                kind => kind == Some(Kind::File) && !life.is_in_use,
            });
            all.extend((!lives.is_empty()).then_some((ino, lives)));
        }
    }
    Ok(all)
}

fn add_group(vol: &Volume, history: &History, group: Group, lives: &mut Lives) -> Result<()> {
    let geo = &vol.geo;
    let descriptor = vol.groups.placed(group)?;
    let table = descriptor.table();
    let per_block = (geo.block_size / geo.inode_size) as u64;
    let blocks = history.range(table..Cluster(table.0 + geo.inode_table_blocks()));
    for (block, copies) in blocks {
        for copy in copies {
            let bytes = copy.read(vol)?;
            let indices = (*block - table) * per_block..geo.inodes_per_group.into();
            for (raw, index) in bytes.chunks(geo.inode_size).zip(indices) {
                let ino = geo.ino_at(group, index as u32);
                note(vol, lives, Inode::decode(ino, raw), copy.moment);
            }
        }
    }
    // Checksums tell this volume's old inodes from whatever an uninitialised table holds.
    let mut scan = match geo.seed {
        Some(_) if !descriptor.is_uninit(geo, Pool::Inodes) => {
            inodes::scan_slots(group, 0..geo.inodes_per_group)
        }
        _ => inodes::scan_table(vol, group)?,
    };
    while let Some(inode) = scan.next(vol)? {
        note(vol, lives, inode, Moment::NOW);
    }
    Ok(())
}

/// Takes in one copy of an inode. The copies of an inode must come in order.
fn note(vol: &Volume, all: &mut Lives, inode: Inode, moment: Moment) {
    if inode.ino != Ino::ROOT && inode.ino < vol.geo.first_inode {
        return;
    }
    let is_valid = inode.validate(&vol.geo).is_ok();
    let is_linked = is_valid && inode.links.get() > 0;
    let is_in_use = is_linked && moment == Moment::NOW;
    let born = if all.contains_key(&inode.ino.0) { moment } else { Moment::EARLIEST };
    let lives = all.entry(inode.ino.0).or_default();
    let ordinal = lives.len() as u32;
    if let Some(last) = lives.last_mut() {
        let is_same =
            last.inode.generation == inode.generation && last.inode.kind() == inode.kind();
        if is_same && is_linked && last.died.is_none() {
            *last = Life { inode, seen: moment, is_in_use, ..*last };
            return;
        }
        last.died.get_or_insert(moment);
        if is_same && !is_linked {
            // Without generations, this may also be a later file that kept its map.
            let has_kept_map = is_valid && inode.size() > 0 && inode.sectors(&vol.geo) > 0;
            if !has_kept_map || last.inode.map == inode.map || last.inode.generation != 0 {
                return;
            }
        }
    }
    if is_valid {
        let died = (!is_linked).then_some(moment);
        let born = if is_linked || ordinal > 0 { born } else { Moment::EARLIEST };
        lives.push(Life { inode, seen: moment, born, died, is_in_use, ordinal });
    }
}
