//! A sparse extent: a grain directory, grain tables, and grains, which may be compressed.

use std::io;
use std::sync::Arc;

use parking_lot::Mutex;
use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::super::support::{
    cut_short, damaged, disk_size, inflate, read_exact, read_struct, read_table, require,
    require_within, tolerate_truncation, unsupported,
};
use super::descriptor;
use crate::device::{ByteOffset, Device, SECTOR};

pub const MAGIC: [u8; 4] = *b"KDMV";
const HAS_ZEROED_GRAINS: u32 = 1 << 2;
pub const IS_COMPRESSED: u32 = 1 << 16;
pub const DIRECTORY_IN_FOOTER: u64 = u64::MAX;
pub const DEFLATE: u16 = 1;
const MAX_GRAIN: u64 = 16 << 20;
pub const SECTOR_LEN: u64 = SECTOR as u64;

/// `SparseExtentHeader`. Offsets and sizes are in sectors.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Header {
    pub magic: [u8; 4],
    pub version: U32,
    pub flags: U32,
    pub capacity: U64,
    /// `grainSize`.
    pub grain: U64,
    /// `descriptorOffset`.
    pub descriptor: U64,
    /// `descriptorSize`.
    pub descriptor_len: U64,
    /// `numGTEsPerGT`.
    pub table_entries: U32,
    /// `rgdOffset`.
    pub spare_directory: U64,
    /// `gdOffset`.
    pub directory: U64,
    pub overhead: U64,
    /// `uncleanShutdown`.
    pub is_unclean: u8,
    pub line_ends: [u8; 4],
    /// `compressAlgorithm`.
    pub compression: U16,
}

/// The grain marker, which precedes a compressed grain.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub struct Marker {
    pub sector: U64,
    pub len: U32,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Grain {
    /// The grain is read from the parent, or is zeros if there is no parent.
    Absent,
    Zero,
    Stored(ByteOffset),
}

pub struct Sparse {
    file: Arc<dyn Device>,
    header: Header,
    has_footer: bool,
    pub size: u64,
    grain_size: u64,
    directory: Vec<U32>,
}

/// The last grain that was inflated, with its offset on the virtual disk.
pub type LastGrain = Mutex<Option<(ByteOffset, Vec<u8>)>>;

impl Sparse {
    pub fn open(file: Arc<dyn Device>) -> io::Result<Self> {
        let mut header: Header = read_struct(&*file, 0)?;
        require(header.magic == MAGIC, "a sparse extent has no header")?;
        let has_footer = header.directory == DIRECTORY_IN_FOOTER;
        if has_footer {
            // An end-of-stream marker follows it.
            header = read_struct(&*file, file.size().saturating_sub(2 * SECTOR_LEN))?;
            if header.magic != MAGIC || header.directory == DIRECTORY_IN_FOOTER {
                return Err(cut_short("its footer is missing"));
            }
        }
        if header.version > 3 || header.compression > DEFLATE {
            let Header { version, compression, .. } = header;
            return Err(unsupported(format_args!(
                "VMDK version {version} with compression {compression} is not supported: convert it \
                 with `qemu-img convert`"
            )));
        }
        let size = disk_size(header.capacity.get(), SECTOR_LEN)?;
        let grain_size = header.grain.get().saturating_mul(SECTOR_LEN);
        require((1..=MAX_GRAIN).contains(&grain_size), "its grain size is 0 or over 16 MiB")?;
        require(
            (1..=1 << 16).contains(&header.table_entries.get()),
            "its number of entries per grain table is invalid",
        )?;
        let tables = size.div_ceil(grain_size * u64::from(header.table_entries.get()));
        let directory =
            read_table(&*file, header.directory.get().saturating_mul(SECTOR_LEN), tables)?;
        Ok(Self { file, header, has_footer, size, grain_size, directory })
    }

    /// A notice if the file is cut short. A footer shows that it is not.
    pub fn truncation(&self) -> io::Result<Option<String>> {
        if self.has_footer { Ok(None) } else { tolerate_truncation(self.check_length()) }
    }

    /// Fails unless the grain that lies last in the file is complete.
    fn check_length(&self) -> io::Result<()> {
        let entries = u64::from(self.header.table_entries.get());
        let tables = || (0..).zip(&self.directory).filter(|(_, sector)| **sector != 0);
        require_within(&*self.file, 0, tables().count() as u64 * entries * 4)?;
        let mut last = 0;
        let mut its_number = 0;
        for (index, sector) in tables() {
            let table: Vec<U32> =
                read_table(&*self.file, u64::from(sector.get()) * SECTOR_LEN, entries)?;
            for (number, entry) in (index * entries..).zip(table) {
                (last, its_number) = (last, its_number).max((entry.get(), number));
            }
        }
        match self.grain(last) {
            Grain::Stored(at) if self.is_compressed() => self.packed(at).map(drop),
            Grain::Stored(at) => {
                let rest = self.size.saturating_sub(its_number * self.grain_size);
                require_within(&*self.file, at, self.grain_size.min(rest))
            }
            Grain::Absent | Grain::Zero => Ok(()),
        }
    }

    pub fn tables(&self) -> usize {
        self.directory.len()
    }

    pub fn descriptor(&self) -> io::Result<Vec<u8>> {
        let [at, len] = [self.header.descriptor, self.header.descriptor_len]
            .map(|n| n.get().saturating_mul(SECTOR_LEN));
        read_table(&*self.file, at, if at == 0 { 0 } else { len.min(descriptor::MAX_LEN) })
    }

    fn is_compressed(&self) -> bool {
        self.header.flags & IS_COMPRESSED != 0
    }

    fn grain(&self, entry: u32) -> Grain {
        match entry {
            0 => Grain::Absent,
            1 if self.header.flags & HAS_ZEROED_GRAINS != 0 => Grain::Zero,
            sector => Grain::Stored(u64::from(sector) * SECTOR_LEN),
        }
    }

    /// The grain that holds `at`, and for how many bytes from `at` that answer holds.
    pub fn locate(&self, at: ByteOffset) -> io::Result<(Grain, u64)> {
        let number = at / self.grain_size;
        let entries = u64::from(self.header.table_entries.get());
        let rest_of = |unit: u64| unit - at % unit;
        Ok(match u64::from(self.directory[(number / entries) as usize].get()) {
            0 => (Grain::Absent, rest_of(self.grain_size * entries)),
            table => {
                let entry: U32 =
                    read_struct(&*self.file, table * SECTOR_LEN + number % entries * 4)?;
                let grain = self.grain(entry.get());
                require(
                    grain != Grain::Stored(SECTOR_LEN),
                    "a grain table points into the header",
                )?;
                (grain, rest_of(self.grain_size))
            }
        })
    }

    fn packed(&self, stored: ByteOffset) -> io::Result<Vec<u8>> {
        let marker: Marker = read_struct(&*self.file, stored)?;
        read_table(&*self.file, stored + size_of::<Marker>() as u64, marker.len.get().into())
    }

    /// Reads from the grain at `stored`, which holds `at`. This extent starts at `base` on the disk.
    pub fn read(
        &self,
        stored: ByteOffset,
        at: ByteOffset,
        buf: &mut [u8],
        base: ByteOffset,
        last: &LastGrain,
    ) -> io::Result<()> {
        let within = at % self.grain_size;
        if !self.is_compressed() {
            return read_exact(&*self.file, stored + within, buf);
        }
        let start = base + at - within;
        let mut last = last.lock();
        let grain = match last.take() {
            Some((held, grain)) if held == start => grain,
            _ => {
                let marker: Marker = read_struct(&*self.file, stored)?;
                let sector = marker.sector.get();
                // Writers count from the start of the extent or of the whole disk.
                let expected = [at - within, start].map(|offset| offset / SECTOR_LEN);
                require(expected.contains(&sector), "a grain table points at the wrong grain")?;
                let mut grain = vec![0; self.grain_size as usize];
                let len = inflate(&self.packed(stored)?, true, &mut grain)?;
                grain.truncate(len);
                grain
            }
        };
        let part = grain.get(within as usize..within as usize + buf.len());
        buf.copy_from_slice(part.ok_or_else(|| damaged("a compressed grain is too short"))?);
        *last = Some((start, grain));
        Ok(())
    }
}
