//! Attributes: their headers, their data runs, and the values of the small fixed ones.

use zerocopy::FromBytes;
use zerocopy::little_endian::{I64, U16, U32, U64};

use super::record::Reference;
use super::{Parsed, read_at, slice_at};
use crate::fs::Timestamp;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct AttributeType(u32);

impl AttributeType {
    pub const STANDARD_INFORMATION: Self = Self(0x10);
    pub const ATTRIBUTE_LIST: Self = Self(0x20);
    pub const FILE_NAME: Self = Self(0x30);
    pub const SECURITY_DESCRIPTOR: Self = Self(0x50);
    pub const VOLUME_NAME: Self = Self(0x60);
    pub const VOLUME_INFORMATION: Self = Self(0x70);
    pub const DATA: Self = Self(0x80);
    pub const INDEX_ROOT: Self = Self(0x90);
    pub const INDEX_ALLOCATION: Self = Self(0xa0);
    pub const BITMAP: Self = Self(0xb0);
    pub const REPARSE_POINT: Self = Self(0xc0);
    pub const EA: Self = Self(0xe0);
}

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default)]
    pub struct FileAttributes: u32 {
        const HIDDEN = 0x2;
        const SYSTEM = 0x4;
        const REPARSE_POINT = 0x400;
        const OFFLINE = 0x1000;
        const RECALL_ON_DATA_ACCESS = 0x40_0000;
        /// Only `$FILE_NAME` has this flag.
        const DIRECTORY = 0x1000_0000;
        const _ = !0;
    }

    #[derive(Clone, Copy, Debug, Default)]
    pub struct AttributeFlags: u16 {
        const COMPRESSED = 0xff;
        const ENCRYPTED = 0x4000;
        const SPARSE = 0x8000;
    }
}

#[derive(FromBytes)]
#[repr(C)]
struct CommonHeader {
    attribute_type: U32,
    length: U32,
    non_resident: u8,
    name_length: u8,
    name_offset: U16,
    flags: U16,
    _instance: U16,
}

#[derive(FromBytes)]
#[repr(C)]
struct ResidentHeader {
    value_length: U32,
    value_offset: U16,
}

/// The sizes are valid only in the extent whose `lowest_vcn` is 0.
#[derive(FromBytes)]
#[repr(C)]
pub struct NonResidentHeader {
    pub lowest_vcn: U64,
    _highest_vcn: U64,
    mapping_pairs_offset: U16,
    /// The logarithm of the number of clusters that are compressed together.
    pub compression_unit: u8,
    _reserved: [u8; 5],
    _allocated_size: U64,
    pub data_size: U64,
    pub initialized_size: U64,
}

pub enum Value<'a> {
    Resident(&'a [u8]),
    /// One extent of the value, with its mapping pairs.
    NonResident(NonResidentHeader, &'a [u8]),
}

pub struct Attribute<'a> {
    pub kind: AttributeType,
    /// The bytes that it takes in its record.
    pub length: usize,
    /// UTF-16LE.
    pub name: &'a [u8],
    pub flags: AttributeFlags,
    pub value: Value<'a>,
}

impl<'a> Attribute<'a> {
    pub fn parse(bytes: &'a [u8]) -> Option<Self> {
        let common: CommonHeader = read_at(bytes, 0)?;
        let bytes = bytes.get(..common.length.get() as usize)?;
        let value = if common.non_resident == 0 {
            let header: ResidentHeader = read_at(bytes, size_of::<CommonHeader>())?;
            let len = header.value_length.get() as usize;
            Value::Resident(slice_at(bytes, header.value_offset.into(), len)?)
        } else {
            let header: NonResidentHeader = read_at(bytes, size_of::<CommonHeader>())?;
            let pairs = bytes.get(usize::from(header.mapping_pairs_offset)..)?;
            Value::NonResident(header, pairs)
        };
        let name = match usize::from(common.name_length) {
            0 => &[],
            units => slice_at(bytes, common.name_offset.into(), 2 * units)?,
        };
        Some(Self {
            kind: AttributeType(common.attribute_type.get()),
            length: bytes.len(),
            name,
            flags: AttributeFlags::from_bits_retain(common.flags.get()),
            value,
        })
    }
}

/// A run of clusters, with all numbers in bytes.
#[derive(Clone, Copy, Debug)]
pub struct Run {
    /// The position in the value.
    pub offset: u64,
    pub len: u64,
    /// The position on the volume. A hole has none.
    pub at: Option<u64>,
}

impl Run {
    pub fn end(&self) -> u64 {
        self.offset + self.len
    }
}

/// Decodes the mapping pairs of one extent, and checks that every run lies within the volume.
pub fn decode_runs(
    mut pairs: &[u8],
    lowest_vcn: u64,
    geometry: &super::boot::Geometry,
) -> Parsed<Vec<Run>> {
    const MALFORMED: &str = "its data runs are malformed";
    let cluster_size = geometry.cluster_size;
    let max_vcn = i64::MAX as u64 / cluster_size;
    let mut runs = Vec::new();
    let mut vcn = lowest_vcn;
    let mut lcn = 0i64;
    while let [sizes @ 1..=255, rest @ ..] = pairs {
        let (count, rest) = rest.split_at_checked(usize::from(sizes & 15)).ok_or(MALFORMED)?;
        let (step, rest) = rest.split_at_checked(usize::from(sizes >> 4)).ok_or(MALFORMED)?;
        pairs = rest;
        let count = signed(count).filter(|count| *count > 0).ok_or(MALFORMED)? as u64;
        let end = vcn.checked_add(count).filter(|end| *end <= max_vcn).ok_or(MALFORMED)?;
        let mut at = None;
        if !step.is_empty() {
            lcn = signed(step).and_then(|step| lcn.checked_add(step)).ok_or(MALFORMED)?;
            let first = u64::try_from(lcn).ok().filter(|lcn| lcn + count <= geometry.clusters);
            at = Some(first.ok_or("a data run lies outside the volume")? * cluster_size);
        }
        runs.push(Run { offset: vcn * cluster_size, len: count * cluster_size, at });
        vcn = end;
    }
    Ok(runs)
}

/// A little-endian number of one to eight bytes.
fn signed(bytes: &[u8]) -> Option<i64> {
    let mut wide = [if *bytes.last()? >= 0x80 { 0xff } else { 0 }; 8];
    wide.get_mut(..bytes.len())?.copy_from_slice(bytes);
    Some(i64::from_le_bytes(wide))
}

/// Units of 100 ns since 1601, in UTC.
#[derive(Clone, Copy, Default, FromBytes)]
#[repr(C)]
pub struct Time(I64);

impl Time {
    pub fn decode(self) -> Timestamp {
        const PER_SECOND: i64 = 10_000_000;
        const SECONDS_BEFORE_1970: i64 = 11_644_473_600;
        Timestamp {
            secs: self.0.get().div_euclid(PER_SECOND) - SECONDS_BEFORE_1970,
            nanos: self.0.get().rem_euclid(PER_SECOND) as u32 * 100,
        }
    }
}

#[derive(Clone, Copy, Default, FromBytes)]
#[repr(C)]
pub struct StandardInformation {
    pub creation_time: Time,
    pub last_data_change_time: Time,
    pub last_mft_change_time: Time,
    pub last_access_time: Time,
    file_attributes: U32,
}

impl StandardInformation {
    pub fn attributes(&self) -> FileAttributes {
        FileAttributes::from_bits_retain(self.file_attributes.get())
    }
}

#[derive(FromBytes)]
#[repr(C)]
struct ListEntry {
    _attribute_type: U32,
    length: U16,
    _name: [u8; 2],
    _lowest_vcn: U64,
    mft_reference: Reference,
}

/// The record of each entry of an `$ATTRIBUTE_LIST`, in the order of the list.
pub fn listed_records(mut list: &[u8]) -> Parsed<Vec<Reference>> {
    let mut records = Vec::new();
    while let Some(entry) = read_at::<ListEntry>(list, 0) {
        let length = usize::from(entry.length);
        let rest = list.get(length..).filter(|_| length >= size_of::<ListEntry>());
        list = rest.ok_or("its attribute list is malformed")?;
        records.push(entry.mft_reference);
    }
    Ok(records)
}
