//! The shape of a disk, and the mapping from a block to its sectors in the image.

use super::entry::Entry;
use crate::device::ByteOffset;

/// Files are counted in pieces of this size. One entry may hold several.
pub const LOGICAL_EXTENT: u64 = 16 << 10;

/// Blocks count from the end of the boot area. The directory is in the first ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Block(pub u64);

/// The versions of CP/M that read a directory entry differently.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Dialect {
    #[default]
    Classic,
    /// CP/M 3: the users from 16 on are passwords.
    Plus,
    /// An entry counts the unused bytes of its last record.
    Isx,
}

/// A disk definition, as it is written.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Parameters {
    pub sector_size: u64,
    pub tracks: u64,
    pub sectors_per_track: u64,
    pub block_size: u64,
    pub entries: u64,
    pub boot_sectors: u64,
    pub skew: Skew,
    pub dialect: Dialect,
    pub offset: ByteOffset,
    /// 0 for as many as the entries fill.
    pub directory_blocks: u64,
    /// 0 for as many as an entry's blocks hold.
    pub extents_per_entry: u64,
}

/// The order in which the sectors of a track are used.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Skew {
    #[default]
    None,
    /// Each sector lies this many after the previous one, or at the next free position.
    Step(u64),
    Table(Vec<u64>),
}

/// Validated parameters, with the defaults filled in.
pub struct Geometry {
    pub given: Parameters,
    pub blocks: u64,
    sector_order: Vec<u64>,
}

impl Skew {
    fn order(&self, sectors: u64) -> Vec<u64> {
        let step = match self {
            Self::Table(table) => return table.clone(),
            Self::Step(step) => (step % sectors).max(1),
            Self::None => 1,
        };
        let (mut is_taken, mut sector) = (vec![false; sectors as usize], 0);
        let next = |_| {
            while std::mem::replace(&mut is_taken[sector as usize], true) {
                sector = (sector + 1) % sectors;
            }
            let found = sector;
            sector = (sector + step) % sectors;
            found
        };
        (0..sectors).map(next).collect()
    }
}

fn require(holds: bool, rule: &'static str) -> Result<(), &'static str> {
    if holds { Ok(()) } else { Err(rule) }
}

impl Geometry {
    /// The error is the rule that the parameters break.
    pub fn new(mut given: Parameters) -> Result<Self, &'static str> {
        let Parameters { sector_size, tracks, sectors_per_track, block_size, entries, .. } = given;
        let is_size = |size: u64, least| size.is_power_of_two() && (least..=16384).contains(&size);
        require(is_size(block_size, 1024), "`blocksize` must be 1024, 2048, 4096, 8192 or 16384")?;
        require(
            is_size(sector_size, 128),
            "`seclen` must be 128, 256, 512 or another power of two",
        )?;
        require((1..1 << 16).contains(&sectors_per_track), "`sectrk` must be from 1 to 65535")?;
        require((1..=1 << 16).contains(&tracks), "`tracks` must be from 1 to 65536")?;
        require((1..=1 << 16).contains(&entries), "`maxdir` must be from 1 to 65536")?;
        let sectors = (tracks * sectors_per_track).saturating_sub(given.boot_sectors);
        let blocks = sectors * sector_size / block_size;
        let filled = (entries * size_of::<Entry>() as u64).div_ceil(block_size);
        given.directory_blocks = given.directory_blocks.max(filled);
        require(given.directory_blocks < blocks, "the boot area and the directory fill the disk")?;

        let sector_order = given.skew.order(sectors_per_track);
        let mut sorted = sector_order.clone();
        sorted.sort_unstable();
        let is_complete = sorted.into_iter().eq(0..sectors_per_track);
        require(is_complete, "`skewtab` must list each sector of a track once, counting from 0")?;

        let mut geometry = Self { given, blocks, sector_order };
        let most = if geometry.has_wide_blocks() { 8 } else { 16 } * block_size / LOGICAL_EXTENT;
        require(most > 0, "a disk of more than 256 blocks needs a `blocksize` of 2048 or more")?;
        let extents = &mut geometry.given.extents_per_entry;
        require(*extents <= most, "`logicalextents` is more than an entry can hold")?;
        *extents = if *extents == 0 { most } else { *extents };
        Ok(geometry)
    }

    /// Whether block numbers have 16 bits, and not 8.
    pub fn has_wide_blocks(&self) -> bool {
        self.blocks > 256
    }

    pub fn size(&self) -> u64 {
        let given = &self.given;
        given.offset + given.tracks * given.sectors_per_track * given.sector_size
    }

    /// Where the byte `within` bytes from the start of `block` lies in the image, and how many
    /// bytes of its sector are left from there.
    pub fn locate(&self, block: Block, within: u64) -> (ByteOffset, u64) {
        let Parameters { sector_size, sectors_per_track, .. } = self.given;
        let byte = block.0 * self.given.block_size + within;
        let logical = self.given.boot_sectors + byte / sector_size;
        let in_track = logical % sectors_per_track;
        let physical = logical - in_track + self.sector_order[in_track as usize];
        let in_sector = byte % sector_size;
        (self.given.offset + physical * sector_size + in_sector, sector_size - in_sector)
    }
}
