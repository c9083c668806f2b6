//! Finds the anchor, and through it the descriptors of the volume.
//!
//! An image does not record its sector size. It is the size at which an anchor is found.

use std::collections::BTreeMap;
use std::sync::Arc;

use zerocopy::little_endian::U32;

use super::disk::volume::{
    Anchor, Integrity, LogicalVolume, PartitionDescriptor, Primary, SequenceHeader, TAG_ANCHOR,
    TAG_INTEGRITY, TAG_LOGICAL_VOLUME, TAG_PARTITION, TAG_POINTER, TAG_PRIMARY, TAG_TERMINATOR,
};
use super::disk::{ShortAd, identify, parse};
use crate::device::{ByteOffset, Device};
use crate::error::{Error, Result};

/// The sector sizes, the most common first.
const SECTOR_SIZES: [u64; 7] = [2048, 512, 4096, 1024, 8192, 16384, 32768];
const RECOGNITION_START: ByteOffset = 32 << 10;
/// The bound on each sequence of descriptors, which may form a loop.
const MAX_DESCRIPTORS: usize = 4096;

/// A device, as sectors of one size.
#[derive(Clone, Copy)]
pub struct Sectors<'a> {
    pub device: &'a dyn Device,
    pub size: u64,
}

impl Sectors<'_> {
    pub fn count(&self) -> u32 {
        (self.device.size() / self.size).min(u32::MAX.into()) as u32
    }

    /// `len` bytes from the start of a sector. Bytes past the end of the device are left out.
    pub fn read(&self, sector: u32, len: u64) -> Result<Vec<u8>> {
        let at = u64::from(sector) * self.size;
        let mut bytes = vec![0; len.min(self.device.size().saturating_sub(at)) as usize];
        if !bytes.is_empty() {
            let failed = |error| Error::io(format_args!("cannot read byte {at}"), error);
            self.device.read_at(at, &mut bytes).map_err(failed)?;
        }
        Ok(bytes)
    }

    /// The tag identifier and the bytes of the descriptor in a sector, if it holds one.
    fn descriptor(&self, sector: u32) -> Result<Option<(u16, Vec<u8>)>> {
        let bytes = self.read(sector, self.size)?;
        Ok(identify(&bytes, sector).map(|tag| (tag, bytes)))
    }

    fn anchor_at(&self, sector: u32) -> Result<Option<Anchor>> {
        let found = self.descriptor(sector)?.filter(|(tag, _)| *tag == TAG_ANCHOR);
        Ok(found.and_then(|(_, bytes)| parse(&bytes, 0)))
    }

    /// Whether the volume recognition sequence, 2/8.3, announces ECMA-167.
    fn is_announced(&self) -> Result<bool> {
        let step = self.size.max(2048);
        for index in 0..64 {
            let bytes = self.read(((RECOGNITION_START + index * step) / self.size) as u32, 6)?;
            match bytes.get(1..) {
                Some(b"NSR02" | b"NSR03") => return Ok(true),
                Some(b"BEA01" | b"BOOT2" | b"CD001" | b"CDW02" | b"TEA01") => {}
                _ => break,
            }
        }
        Ok(false)
    }

    fn sectors_of(&self, extent: ShortAd) -> std::ops::Range<u32> {
        let start = extent.extent_location.get();
        start..start.saturating_add(extent.extent_length.get().div_ceil(self.size as u32))
    }
}

/// The sector size and the anchor. An anchor at sector 256 outranks the copies elsewhere.
pub fn find_anchor(device: &dyn Device) -> Result<Option<(Sectors<'_>, Anchor)>> {
    let mut announced = Vec::new();
    for sectors in SECTOR_SIZES.map(|size| Sectors { device, size }) {
        if sectors.is_announced()? {
            announced.push(sectors);
        }
    }
    for choice in 0..4 {
        for sectors in &announced {
            let last = sectors.count().saturating_sub(1);
            // A disc that was never closed has its anchor at sector 512.
            let sector = [256, last, last.saturating_sub(256), 512][choice];
            if let Some(anchor) = sectors.anchor_at(sector)? {
                return Ok(Some((*sectors, anchor)));
            }
        }
    }
    Ok(None)
}

/// The prevailing descriptors of a volume descriptor sequence, 3/8.4.
pub struct Descriptors {
    pub sector_size: u64,
    pub primary: Option<Primary>,
    pub logical: LogicalVolume,
    pub partition_maps: Vec<u8>,
    /// The key is the partition number.
    pub partitions: BTreeMap<u16, PartitionDescriptor>,
    pub is_open: bool,
    /// The free blocks of each partition, where they are known.
    pub free_blocks: Vec<Option<u32>>,
    /// Whether the device's last sector is an anchor of this volume, or of a later session.
    pub last_anchor: Option<LastAnchor>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum LastAnchor {
    Own,
    Other,
}

fn damaged(what: &str) -> Error {
    Error::damage("the UDF volume descriptors", what)
}

impl Descriptors {
    pub fn read(device: &Arc<dyn Device>) -> Result<Self> {
        let (sectors, anchor) =
            find_anchor(&**device)?.ok_or_else(|| damaged("no anchor is valid"))?;
        let mut found = match Self::read_sequence(sectors, anchor.main_sequence) {
            Err(error) if error.is_damage() => {
                Self::read_sequence(sectors, anchor.reserve_sequence)
            }
            main => main,
        }?;
        found.read_integrity(sectors)?;
        found.last_anchor = sectors.anchor_at(sectors.count().saturating_sub(1))?.map(|last| {
            let is_own =
                [last.main_sequence, last.reserve_sequence].contains(&anchor.main_sequence);
            if is_own { LastAnchor::Own } else { LastAnchor::Other }
        });
        Ok(found)
    }

    fn read_sequence(sectors: Sectors<'_>, extent: ShortAd) -> Result<Self> {
        let mut all = Vec::new();
        let mut remaining = sectors.sectors_of(extent);
        for _ in 0..MAX_DESCRIPTORS {
            let Some(sector) = remaining.next() else { break };
            match sectors.descriptor(sector)? {
                None | Some((TAG_TERMINATOR, _)) => break,
                Some((TAG_POINTER, bytes)) => {
                    let next = parse(&bytes, size_of::<SequenceHeader>());
                    remaining = next.map_or(0..0, |next| sectors.sectors_of(next));
                }
                Some((tag, bytes)) => all.push((tag, sector, bytes)),
            }
        }
        all.sort_by_key(|(.., bytes)| parse(bytes, 0).map(|it: SequenceHeader| it.sequence_number));
        let with_tag = |wanted: u16| all.iter().filter(move |(tag, ..)| *tag == wanted);
        let missing = || damaged("the logical volume or its partition is not described");
        let (_, sector, _) = with_tag(TAG_LOGICAL_VOLUME).next_back().ok_or_else(missing)?;
        // With two partition maps, the descriptor may be longer than a sector of 512 bytes.
        let bytes = sectors.read(*sector, sectors.size.max(4096))?;
        let logical =
            parse::<LogicalVolume>(&bytes, 0).filter(|_| identify(&bytes, *sector).is_some());
        let logical = logical.ok_or_else(missing)?;
        let partitions = with_tag(TAG_PARTITION).filter_map(|(.., bytes)| parse(bytes, 0));
        let partitions: BTreeMap<_, _> =
            partitions.map(|it: PartitionDescriptor| (it.partition_number.get(), it)).collect();
        if partitions.is_empty() {
            return Err(missing());
        } else if u64::from(logical.logical_block_size.get()) != sectors.size {
            return Err(damaged("the logical block size is not the sector size"));
        }
        Ok(Self {
            sector_size: sectors.size,
            primary: with_tag(TAG_PRIMARY).next_back().and_then(|(.., bytes)| parse(bytes, 0)),
            logical,
            partition_maps: bytes[size_of::<LogicalVolume>()..].to_vec(),
            partitions,
            is_open: false,
            free_blocks: Vec::new(),
            last_anchor: None,
        })
    }

    /// The last descriptor of the integrity sequence, 3/8.8.2, prevails.
    fn read_integrity(&mut self, sectors: Sectors<'_>) -> Result<()> {
        let mut remaining = sectors.sectors_of(self.logical.integrity_sequence);
        for _ in 0..MAX_DESCRIPTORS {
            let Some(sector) = remaining.next() else { break };
            let Some((TAG_INTEGRITY, bytes)) = sectors.descriptor(sector)? else { break };
            let Some(integrity) = parse::<Integrity>(&bytes, 0) else { break };
            self.is_open = integrity.integrity_type.get() == 0;
            let table = (0..integrity.number_of_partitions.get() as usize)
                .map_while(|index| parse::<U32>(&bytes, size_of::<Integrity>() + 4 * index));
            self.free_blocks =
                table.map(|it| Some(it.get()).filter(|it| *it != u32::MAX)).collect();
            if integrity.next_integrity_extent.extent_length.get() != 0 {
                remaining = sectors.sectors_of(integrity.next_integrity_extent);
            }
        }
        Ok(())
    }
}
