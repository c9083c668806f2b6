//! A physical volume: its label, and the copies of the volume group's metadata that it holds.

use std::io;
use std::ops::Range;

use super::text::{self, Parsed, Section};
use crate::device::{ByteOffset, Device, SECTOR};
use crate::layers::fields::{self, checksum_matches, le32, le64};

/// The label is in one of the first four sectors.
const LABEL_SCAN_SECTORS: u64 = 4;
const FMTT_MAGIC: &[u8] = b" LVM2 x[5A%r0N*>";
const MDA_HEADER_SIZE: u64 = 512;
const RAW_LOCN_IGNORED: u32 = 1;
const INITIAL_CRC: u32 = 0xf597_a6cf;
/// Enough for about ten thousand segments.
const MAX_METADATA: u64 = 4 << 20;

pub struct PhysicalVolume {
    /// Without the dashes that the metadata has.
    pub uuid: String,
    /// The bytes of the label and of the metadata areas.
    pub reserved: Vec<Range<ByteOffset>>,
    /// The newest readable copy of the metadata.
    pub metadata: Option<Metadata>,
    /// The reason why a copy of the metadata is unusable.
    pub damage: Option<String>,
}

pub struct Metadata {
    pub name: String,
    pub id: String,
    pub seqno: u64,
    text: Section,
}

impl Metadata {
    fn parse(bytes: &[u8]) -> Parsed<Self> {
        let text = text::parse(bytes)?;
        let (name, group) = text.sections().next().ok_or("it names no volume group")?;
        let id = group.text("id").ok_or("the volume group has no `id`")?.to_owned();
        Ok(Self { name: name.to_owned(), id, seqno: group.number("seqno")?, text })
    }

    /// The section of the volume group.
    pub fn group(&self) -> &Section {
        self.text.sections().next().map_or(&self.text, |(_, group)| group)
    }
}

/// CRC-32 with LVM's seed, and without the final inversion.
fn has_checksum(bytes: &[u8], stated: u32) -> bool {
    let mut hasher = crc32fast::Hasher::new_with_initial(!INITIAL_CRC);
    hasher.update(bytes);
    checksum_matches(stated, !hasher.finalize())
}

impl PhysicalVolume {
    /// `None` if the device has no valid label.
    pub fn read(device: &dyn Device) -> io::Result<Option<Self>> {
        for sector in 0..LABEL_SCAN_SECTORS {
            let Some(label) = fields::read(device, sector * SECTOR as u64, SECTOR)? else { break };
            let sector_xl = le64(&label, 8);
            let crc_xl = le32(&label, 16);
            let offset_xl = le32(&label, 20) as usize;
            if label.starts_with(b"LABELONE")
                && label[24..].starts_with(b"LVM2 001")
                && sector_xl == sector
                && has_checksum(&label[20..], crc_xl)
                && let Some(pv_header) = label.get(offset_xl..).filter(|it| it.len() >= 40)
            {
                return Self::with_header(device, pv_header).map(Some);
            }
        }
        Ok(None)
    }

    fn with_header(device: &dyn Device, pv_header: &[u8]) -> io::Result<Self> {
        let label_sectors = 0..LABEL_SCAN_SECTORS * SECTOR as u64;
        let mut volume = Self {
            uuid: fields::text(&pv_header[..32]),
            reserved: vec![label_sectors],
            metadata: None,
            damage: None,
        };
        // `disk_areas_xl` lists the data areas and then the metadata areas. A zero ends each list.
        let disk_areas = pv_header[40..].chunks_exact(16);
        let areas = disk_areas.map(|it| le64(it, 0)..le64(it, 0).saturating_add(le64(it, 8)));
        let is_entry = |area: &Range<ByteOffset>| area.start != 0;
        for area in areas.skip_while(is_entry).skip(1).take_while(is_entry) {
            match read_area(device, &area)? {
                Ok(Some(copy)) if volume.seqno() < Some(copy.seqno) => volume.metadata = Some(copy),
                Ok(_) => {}
                Err(why) => volume.damage = Some(why),
            }
            volume.reserved.push(area);
        }
        Ok(volume)
    }

    pub fn seqno(&self) -> Option<u64> {
        self.metadata.as_ref().map(|metadata| metadata.seqno)
    }
}

/// The committed metadata in an area, if it has any. The area is a ring after its header.
fn read_area(
    device: &dyn Device,
    area: &Range<ByteOffset>,
) -> io::Result<Parsed<Option<Metadata>>> {
    let damaged = |why: &str| Ok(Err(why.to_owned()));
    let Some(header) = fields::read(device, area.start, MDA_HEADER_SIZE as usize)? else {
        return damaged("a metadata area lies past the end of the image");
    };
    if !header[4..].starts_with(FMTT_MAGIC) || !has_checksum(&header[4..], le32(&header, 0)) {
        return damaged("the header of a metadata area fails its checksum");
    }
    let area_size = le64(&header, 32);
    let raw_locn = &header[40..];
    let offset = le64(raw_locn, 0);
    let size = le64(raw_locn, 8);
    if offset == 0 || le32(raw_locn, 20) & RAW_LOCN_IGNORED != 0 {
        return Ok(Ok(None));
    } else if size > MAX_METADATA {
        return damaged("the metadata is larger than the limit of 4 MiB");
    }
    let before_wrap = size.min(area_size.saturating_sub(offset));
    let head = fields::read(device, area.start.saturating_add(offset), before_wrap as usize)?;
    let tail = fields::read(device, area.start + MDA_HEADER_SIZE, (size - before_wrap) as usize)?;
    match head.zip(tail).map(|(head, tail)| [head, tail].concat()) {
        Some(text) if has_checksum(&text, le32(raw_locn, 16)) => {
            Ok(Metadata::parse(&text).map(Some))
        }
        Some(_) => damaged("the metadata fails its checksum"),
        None => damaged("the metadata lies past the end of the image"),
    }
}
