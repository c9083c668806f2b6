//! The value of one attribute, as it is stored: in its record, or in runs of clusters.

use super::disk::Parsed;
use super::disk::attribute::{Attribute, AttributeFlags, AttributeType, Run, Value, decode_runs};
use super::disk::boot::Geometry;
use super::disk::name::units;
use super::disk::record::RecordNumber;
use crate::cache::Cache;
use crate::device::ByteOffset;
use crate::error::{Error, Result};

pub fn damaged(record: RecordNumber, what: impl std::fmt::Display) -> Error {
    Error::damage(format_args!("MFT record {}", record.0), what)
}

#[derive(Clone)]
pub struct Stream {
    /// The base record of the file.
    pub owner: RecordNumber,
    pub kind: AttributeType,
    /// UTF-16LE.
    pub name: Vec<u8>,
    pub flags: AttributeFlags,
    pub size: u64,
    /// The valid data length. The bytes after it read as zeros.
    pub valid: u64,
    /// The logarithm of the number of clusters that are compressed together.
    pub compression_unit: u8,
    pub resident: Option<Vec<u8>>,
    /// The runs, in order. Damage may leave gaps between them.
    pub runs: Vec<Run>,
    /// The bytes of the runs that are not holes.
    pub allocated: u64,
    /// Whether the extent that holds the sizes was seen.
    pub has_first_extent: bool,
}

impl Stream {
    pub fn new(owner: RecordNumber, attribute: &Attribute<'_>) -> Self {
        Self {
            owner,
            kind: attribute.kind,
            name: attribute.name.to_vec(),
            flags: attribute.flags,
            size: 0,
            valid: 0,
            compression_unit: 0,
            resident: None,
            runs: Vec::new(),
            allocated: 0,
            has_first_extent: false,
        }
    }

    pub fn is(&self, kind: AttributeType, name: &str) -> bool {
        self.kind == kind && units(&self.name).eq(name.encode_utf16())
    }

    /// Adds the resident value, or one extent. Extents may come in any order.
    pub fn add(&mut self, attribute: &Attribute<'_>, geometry: &Geometry) -> Parsed<()> {
        const OVERLAP: &str = "two extents of an attribute overlap";
        let (header, pairs) = match &attribute.value {
            _ if self.resident.is_some() => return Err(OVERLAP),
            Value::NonResident(header, pairs) => (header, pairs),
            Value::Resident(_) if !self.runs.is_empty() => return Err(OVERLAP),
            Value::Resident(value) => {
                self.size = value.len() as u64;
                self.valid = self.size;
                self.resident = Some(value.to_vec());
                self.has_first_extent = true;
                return Ok(());
            }
        };
        if header.lowest_vcn.get() == 0 {
            if header.data_size.get() > i64::MAX as u64 {
                return Err("the size of an attribute is negative");
            }
            self.flags = attribute.flags;
            self.size = header.data_size.get();
            self.valid = header.initialized_size.get().min(self.size);
            self.compression_unit = header.compression_unit;
            self.has_first_extent = true;
        }
        let runs = decode_runs(pairs, header.lowest_vcn.get(), geometry)?;
        if let (Some(first), Some(last)) = (runs.first(), runs.last()) {
            let index = self.runs.partition_point(|run| run.end() <= first.offset);
            if self.runs.get(index).is_some_and(|next| next.offset < last.end()) {
                return Err(OVERLAP);
            }
            self.allocated += runs.iter().filter_map(|run| run.at.map(|_| run.len)).sum::<u64>();
            self.runs.splice(index..index, runs);
        }
        Ok(())
    }

    pub fn is_compressed(&self) -> bool {
        self.resident.is_none() && self.flags.intersects(AttributeFlags::COMPRESSED)
    }

    /// The runs that end after `offset`.
    pub fn runs_from(&self, offset: u64) -> &[Run] {
        &self.runs[self.runs.partition_point(|run| run.end() <= offset)..]
    }

    /// The part of a run that starts at `offset`, cut to at most `len` bytes.
    pub fn run_at(&self, offset: u64, len: u64) -> Result<Run> {
        let run = self.runs_from(offset).first().filter(|run| run.offset <= offset);
        let run = run.ok_or_else(|| damaged(self.owner, "its data runs do not cover its size"))?;
        let at = run.at.map(|at| at + (offset - run.offset));
        Ok(Run { offset, len: len.min(run.end() - offset), at })
    }

    /// Fills `buf` from the uncompressed value, with `read` for the volume's bytes.
    pub fn read_with(
        &self,
        offset: u64,
        buf: &mut [u8],
        read: impl Fn(ByteOffset, &mut [u8]) -> Result<()>,
    ) -> Result<()> {
        if offset.saturating_add(buf.len() as u64) > self.size {
            return Err(damaged(self.owner, "an attribute is shorter than its use requires"));
        } else if let Some(value) = &self.resident {
            buf.copy_from_slice(&value[offset as usize..][..buf.len()]);
            return Ok(());
        }
        let valid = self.valid.saturating_sub(offset).min(buf.len() as u64) as usize;
        buf[valid..].fill(0);
        let mut done = 0;
        while done < valid {
            let run = self.run_at(offset + done as u64, (valid - done) as u64)?;
            let part = &mut buf[done..done + run.len as usize];
            match run.at {
                Some(at) => read(at, part)?,
                None => part.fill(0),
            }
            done += part.len();
        }
        Ok(())
    }

    /// Reads metadata, and caches it.
    pub fn read(&self, cache: &Cache, offset: u64, buf: &mut [u8]) -> Result<()> {
        self.read_with(offset, buf, |at, part| cache.read(at, part))
    }

    /// Reads bytes that are not worth caching.
    pub fn read_data(&self, cache: &Cache, offset: u64, buf: &mut [u8]) -> Result<()> {
        self.read_with(offset, buf, |at, part| cache.read_data(at, part))
    }

    /// The whole value, which the format limits to `limit` bytes.
    pub fn read_all(&self, cache: &Cache, limit: u64) -> Result<Vec<u8>> {
        if self.size > limit {
            return Err(damaged(self.owner, "an attribute is larger than the format allows"));
        }
        let mut value = vec![0; self.size as usize];
        self.read_data(cache, 0, &mut value)?;
        Ok(value)
    }
}
