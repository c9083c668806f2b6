//! Writes a stream-optimized VMDK: compressed grains, each grain table after its grains, and then
//! the grain directory and a footer. The file is only appended to.

use std::io::{self, Write};
use std::sync::Arc;

use flate2::Compression;
use flate2::write::ZlibEncoder;
use zerocopy::IntoBytes;
use zerocopy::little_endian::U32;

use super::super::Sink;
use super::super::block_sink::{BlockSink, BlockWriter};
use super::super::output::append;
use super::super::support::{MAX_TABLE_BYTES, unsupported};
use super::sparse::{
    DEFLATE, DIRECTORY_IN_FOOTER, Header, IS_COMPRESSED, MAGIC, Marker, SECTOR_LEN,
};
use crate::device::{Device, SECTOR};

const GRAIN_SECTORS: u64 = 128;
const TABLE_ENTRIES: u64 = 512;
const HAS_LINE_END_TEST: u32 = 1;
const HAS_MARKERS: u32 = 1 << 17;
/// The space that VMware leaves for an embedded descriptor.
const DESCRIPTOR_SECTORS: u64 = 20;

/// The `type` of a marker that precedes metadata.
#[derive(Clone, Copy)]
enum Metadata {
    EndOfStream = 0,
    GrainTable = 1,
    GrainDirectory = 2,
    Footer = 3,
}

struct Writer {
    file: Arc<dyn Device>,
    header: Header,
    directory: Vec<U32>,
    /// The grain table that is being filled, and its number.
    table: Option<(u64, Vec<U32>)>,
}

fn descriptor(sectors: u64) -> String {
    const HEADS: u64 = 255;
    const TRACK: u64 = 63;
    let cylinders = (sectors / (HEADS * TRACK)).clamp(1, 65535);
    format!(
        "# Disk DescriptorFile\nversion=1\nCID=fffffffe\nparentCID=ffffffff\n\
         createType=\"streamOptimized\"\n\n\
         # Extent description\nRW {sectors} SPARSE \"disk.vmdk\"\n\n\
         # The Disk Data Base\n#DDB\n\n\
         ddb.virtualHWVersion = \"4\"\nddb.adapterType = \"lsilogic\"\n\
         ddb.geometry.cylinders = \"{cylinders}\"\nddb.geometry.heads = \"{HEADS}\"\n\
         ddb.geometry.sectors = \"{TRACK}\"\n"
    )
}

pub fn create(file: Arc<dyn Device>, size: u64) -> io::Result<Box<dyn Sink>> {
    let sectors = size.div_ceil(SECTOR_LEN);
    let tables = sectors.div_ceil(GRAIN_SECTORS * TABLE_ENTRIES);
    if tables * 4 > MAX_TABLE_BYTES {
        return Err(unsupported("the disk is too large for a VMDK file: choose qcow2"));
    }
    let header = Header {
        magic: MAGIC,
        version: 3.into(),
        flags: (HAS_LINE_END_TEST | IS_COMPRESSED | HAS_MARKERS).into(),
        capacity: sectors.into(),
        grain: GRAIN_SECTORS.into(),
        descriptor: 1.into(),
        descriptor_len: DESCRIPTOR_SECTORS.into(),
        table_entries: (TABLE_ENTRIES as u32).into(),
        spare_directory: 0.into(),
        directory: DIRECTORY_IN_FOOTER.into(),
        overhead: GRAIN_SECTORS.into(),
        is_unclean: 0,
        line_ends: *b"\n \r\n",
        compression: DEFLATE.into(),
    };
    let mut head = in_sectors(&[header.as_bytes()]);
    head.extend(descriptor(sectors).bytes());
    head.resize(GRAIN_SECTORS as usize * SECTOR, 0);
    append(&*file, &head)?;
    let directory = vec![U32::ZERO; tables as usize];
    Ok(BlockSink::boxed(Writer { file, header, directory, table: None }))
}

/// Joins `parts`, and pads them to whole sectors.
fn in_sectors(parts: &[&[u8]]) -> Vec<u8> {
    let mut bytes = parts.concat();
    bytes.resize(bytes.len().next_multiple_of(SECTOR), 0);
    bytes
}

impl Writer {
    /// Appends `parts`, and returns the sector at which they start.
    fn append(&self, parts: &[&[u8]]) -> io::Result<U32> {
        let sector = u32::try_from(self.file.size() / SECTOR_LEN)
            .map_err(|_| unsupported("a VMDK file cannot be larger than 2 TiB: choose qcow2"))?;
        append(&*self.file, &in_sectors(parts)).map(|()| sector.into())
    }

    /// Appends a marker and the metadata that it announces. Returns the metadata's sector.
    fn append_metadata(&self, kind: Metadata, bytes: &[u8]) -> io::Result<U32> {
        let sectors = bytes.len().div_ceil(SECTOR) as u64;
        let marker = Marker { sector: sectors.into(), len: 0.into() };
        self.append(&[marker.as_bytes(), &(kind as u32).to_le_bytes()])?;
        self.append(&[bytes])
    }

    fn close_table(&mut self) -> io::Result<()> {
        if let Some((number, table)) = self.table.take() {
            self.directory[number as usize] =
                self.append_metadata(Metadata::GrainTable, table.as_bytes())?;
        }
        Ok(())
    }
}

impl BlockWriter for Writer {
    const BLOCK_SIZE: usize = GRAIN_SECTORS as usize * SECTOR;

    fn encode(block: Vec<u8>) -> io::Result<Vec<u8>> {
        let mut encoder = ZlibEncoder::new(Vec::new(), Compression::default());
        encoder.write_all(&block)?;
        encoder.finish()
    }

    fn store(&mut self, number: u64, encoded: &[u8]) -> io::Result<()> {
        let wanted = number / TABLE_ENTRIES;
        if self.table.as_ref().is_some_and(|(open, _)| *open != wanted) {
            self.close_table()?;
        }
        let marker =
            Marker { sector: (number * GRAIN_SECTORS).into(), len: (encoded.len() as u32).into() };
        let sector = self.append(&[marker.as_bytes(), encoded])?;
        let (_, table) =
            self.table.get_or_insert_with(|| (wanted, vec![U32::ZERO; TABLE_ENTRIES as usize]));
        table[(number % TABLE_ENTRIES) as usize] = sector;
        Ok(())
    }

    fn finish(mut self) -> io::Result<()> {
        self.close_table()?;
        let directory =
            self.append_metadata(Metadata::GrainDirectory, self.directory.as_bytes())?;
        self.header.directory.set(directory.get().into());
        self.append_metadata(Metadata::Footer, self.header.as_bytes())?;
        self.append_metadata(Metadata::EndOfStream, &[])?;
        self.file.barrier()
    }
}
