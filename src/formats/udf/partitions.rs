//! Reads the partition maps, and loads the tables of sparable, virtual and metadata partitions.

use std::sync::Arc;

use zerocopy::little_endian::{U16, U32};

use super::descriptors::{Descriptors, Sectors};
use super::disk::volume::{SparableMap, SparingTable, TAG_ANCHOR, Type2Map};
use super::disk::{Address, Tag, identify, parse};
use super::space::{MetadataRun, Partition, Physical, Replica, Space, Translation};
use crate::cache::Cache;
use crate::error::{Error, Result};
use crate::text::printable;

const FILE_TYPE_VAT: u8 = 248;
const FILE_TYPE_METADATA: u8 = 250;
const FILE_TYPE_METADATA_MIRROR: u8 = 251;
/// The bytes at the end of the image in which the virtual allocation table is looked for.
const VAT_SEARCH: u64 = 32 << 20;
/// A table of this size has an entry for each block of the largest disc.
const MAX_VAT: u64 = 256 << 20;
/// UDF needs two maps. This bounds the memory of their tables.
const MAX_MAPS: u32 = 4;

#[derive(Clone, Copy)]
pub enum Map {
    Plain,
    Sparable(SparableMap),
    Virtual,
    /// The blocks of the file entries of the metadata file and of its mirror.
    Metadata([U32; 2]),
}

impl Map {
    /// The name that `info` lists as a feature.
    pub fn feature(&self) -> Option<&'static str> {
        match self {
            Self::Plain => None,
            Self::Sparable(_) => Some("sparable"),
            Self::Virtual => Some("virtual"),
            Self::Metadata(_) => Some("metadata"),
        }
    }
}

fn damaged(what: &str) -> Error {
    Error::damage("the UDF partition maps", what)
}

/// Each map with its partition number.
pub fn parse_maps(descriptors: &Descriptors) -> Result<Vec<(u16, Map)>> {
    let malformed = || damaged("a map is malformed");
    let count = descriptors.logical.number_of_partition_maps.get();
    if count > MAX_MAPS {
        return Err(damaged("there are too many maps"));
    }
    let mut rest = &descriptors.partition_maps[..];
    let next_map = |_| {
        let [map_type, length]: [u8; 2] = parse(rest, 0).ok_or_else(malformed)?;
        let (bytes, after) = rest.split_at_checked(length.into()).ok_or_else(malformed)?;
        rest = after;
        if map_type == 1 {
            return Ok((parse::<U16>(bytes, 4).ok_or_else(malformed)?.get(), Map::Plain));
        }
        let map: Type2Map = parse(bytes, 0).filter(|_| map_type == 2).ok_or_else(malformed)?;
        let identifier = &map.partition_type_identifier.identifier;
        let kind = match identifier.split(|byte| *byte == 0).next().unwrap_or_default() {
            b"*UDF Sparable Partition" => parse(&map.details, 0).map(Map::Sparable),
            b"*UDF Virtual Partition" => Some(Map::Virtual),
            b"*UDF Metadata Partition" => parse(&map.details, 0).map(Map::Metadata),
            other => {
                return Err(Error::Unsupported(format!(
                    "the UDF volume has an unknown kind of partition ({}): try `7z x`",
                    printable(other)
                )));
            }
        };
        Ok((map.partition_number.get(), kind.ok_or_else(malformed)?))
    };
    (0..count).map(next_map).collect()
}

pub fn load(cache: Arc<Cache>, descriptors: &Descriptors, maps: &[(u16, Map)]) -> Result<Space> {
    let sectors = Sectors { device: &**cache.device(), size: descriptors.sector_size };
    let mut partitions = Vec::new();
    for (number, _) in maps {
        let descriptor = descriptors.partitions.get(number);
        let descriptor = descriptor.ok_or_else(|| damaged("a map names no known partition"))?;
        let mut physical = Physical {
            start: descriptor.partition_starting_location.get(),
            length: descriptor.partition_length.get(),
            ..Physical::default()
        };
        // A metadata partition may lie on a sparable one, which has the same number.
        for (_, map) in maps.iter().filter(|(other, _)| other == number) {
            if let Map::Sparable(map) = map {
                load_sparing_table(sectors, map, &mut physical)?;
            }
        }
        partitions.push(Partition { physical, translation: Translation::Identity });
    }
    // Until its table is loaded, a partition reads as the physical one, where that table lies.
    let mut space = Space {
        cache: cache.clone(),
        block_size: sectors.size,
        partitions,
        has_later_writes: false,
    };
    for (partition, (_, map)) in (0..).zip(maps) {
        let translation = match map {
            Map::Plain | Map::Sparable(_) => continue,
            Map::Virtual => {
                Translation::Virtual(find_virtual_table(&mut space, sectors, partition)?)
            }
            Map::Metadata(files) => load_metadata_files(&space, partition, *files)?,
        };
        space.partitions[usize::from(partition)].translation = translation;
    }
    Ok(space)
}

/// Takes the newest valid copy of the table.
fn load_sparing_table(sectors: Sectors<'_>, map: &SparableMap, into: &mut Physical) -> Result<()> {
    /// Original locations from this one on mark spare packets that are unused or defective.
    const FIRST_MARK: u32 = 0xffff_fff0;
    const LARGEST_TABLE: u64 = 56 + 8 * 65535;
    let mut newest = None;
    let locations = map.locations_of_sparing_tables.iter();
    for location in locations.take(map.number_of_sparing_tables.into()) {
        let bytes = sectors.read(location.get(), LARGEST_TABLE)?;
        let table = parse::<SparingTable>(&bytes, 0).filter(|table| {
            table.sparing_identifier.identifier.starts_with(b"*UDF Sparing Table")
                && identify(&bytes, location.get()).is_some()
        });
        if let Some(table) = table.filter(|table| Some(table.sequence_number) > newest) {
            newest = Some(table.sequence_number);
            into.spared = (0..usize::from(table.reallocation_table_length.get()))
                .map_while(|index| parse(&bytes, size_of::<SparingTable>() + 8 * index))
                .map(|[original, mapped]: [U32; 2]| (original.get(), mapped.get()))
                .filter(|(original, _)| *original < FIRST_MARK)
                .collect();
        }
    }
    into.packet_length = map.packet_length.get().into();
    if newest.is_none() || into.packet_length == 0 {
        return Err(damaged("no sparing table is valid"));
    }
    Ok(())
}

/// The table's file entry is the last block that was written, but an image may have padding.
fn find_virtual_table(space: &mut Space, sectors: Sectors<'_>, partition: u16) -> Result<Vec<u32>> {
    let Physical { start, length, .. } = space.partitions[usize::from(partition)].physical;
    let end = sectors.count().saturating_sub(start).min(length);
    for block in (end.saturating_sub((VAT_SEARCH / sectors.size) as u32)..end).rev() {
        let Some(tag) = Tag::of(&sectors.read(start + block, size_of::<Tag>() as u64)?) else {
            continue;
        };
        if tag.tag_location.get() == block {
            match virtual_table_at(space, Address { partition, block }) {
                Ok(Some(table)) => return Ok(table),
                Err(error) if !error.is_damage() => return Err(error),
                _ => {}
            }
        }
        space.has_later_writes |= tag.tag_identifier.get() != TAG_ANCHOR;
    }
    Err(damaged("the virtual allocation table is missing from the end of the image"))
}

/// From UDF 2.00 on the table has a header. In 1.50 it has no file type, and a trailer instead.
fn virtual_table_at(space: &Space, address: Address) -> Result<Option<Vec<u32>>> {
    const TRAILER: usize = 36;
    let node = space.node(address)?;
    let file_type = node.entry.header.file_type;
    if file_type != FILE_TYPE_VAT && file_type != 0 {
        return Ok(None);
    }
    let bytes = space.read_all(&node, MAX_VAT, Replica::Main)?;
    let entries = if file_type == FILE_TYPE_VAT {
        parse::<U16>(&bytes, 0).and_then(|header_len| bytes.get(header_len.get().into()..))
    } else {
        let split = bytes.split_last_chunk::<TRAILER>();
        split.filter(|(_, it)| it[1..].starts_with(b"*UDF Virtual Alloc Tbl")).map(|(it, _)| it)
    };
    Ok(entries.map(|it| it.as_chunks().0.iter().map(|entry| u32::from_le_bytes(*entry)).collect()))
}

fn load_metadata_files(space: &Space, partition: u16, files: [U32; 2]) -> Result<Translation> {
    let [main, mirror] = files.map(|block| {
        let node = space.node(Address { partition, block: block.get() })?;
        if ![FILE_TYPE_METADATA, FILE_TYPE_METADATA_MIRROR].contains(&node.entry.header.file_type) {
            return Err(Error::damage(node.address, "it is not the metadata file's entry"));
        }
        let runs = space.content(&node)?.extents.into_iter().filter_map(|extent| {
            Some(MetadataRun {
                first: extent.start / space.block_size,
                count: (extent.end - extent.start).div_ceil(space.block_size) as u32,
                physical: extent.address?.block,
            })
        });
        Ok(runs.collect::<Vec<_>>())
    });
    match (main, mirror) {
        (Ok(main), Ok(mirror)) => Ok(Translation::Metadata([main, mirror])),
        (Ok(only), Err(_)) | (Err(_), Ok(only)) => Ok(Translation::Metadata([only.clone(), only])),
        (Err(error), Err(_)) => Err(error),
    }
}
