//! An open volume: finding the MFT, and reading files' records from it.

use std::sync::{Arc, OnceLock};

use super::disk::attribute::{AttributeFlags, AttributeType, FileAttributes};
use super::disk::boot::Geometry;
use super::disk::record::{Record, RecordNumber, Reference};
use super::disk::reparse::{MAX_INTERIX_SIZE, MAX_REPARSE_SIZE, Special};
use super::node::Node;
use super::stream::{Stream, damaged};
use crate::cache::Cache;
use crate::codec::DecodedCache;
use crate::device::{ByteOffset, Device, is_zero};
use crate::error::{Error, Result};
use crate::formats::memo::Memo;
use crate::fs::{Fallbacks, Match, Options};

const CACHE_UNIT: usize = 4096;
const MAX_EA_SIZE: u64 = 128 << 10;
/// The number of bytes that a scan of the MFT reads at once.
const SCAN_STEP: u64 = 256 << 10;

pub struct Volume {
    pub geometry: Geometry,
    pub cache: Arc<Cache>,
    pub decoded: DecodedCache,
    pub fallbacks: Fallbacks,
    /// Notices on the backups that were used in place of damaged structures.
    pub backups_used: Vec<String>,
    /// Notices on the state in which Windows left the volume.
    pub shutdown_notices: Vec<String>,
    pub upcase: OnceLock<Vec<u16>>,
    pub free_clusters: OnceLock<u64>,
    mft: Stream,
    nodes: Memo<Node, RecordNumber>,
}

impl Volume {
    pub fn open(device: Arc<dyn Device>, options: &Options) -> Result<Self> {
        let found = Geometry::find(&*device);
        let (geometry, boot) =
            found.ok_or_else(|| Error::damage("the boot sector", "it is not that of NTFS"))?;
        let mut backups_used = Vec::new();
        if boot == Match::Backup {
            backups_used.push("the boot sector is damaged, so its backup is used".into());
        }
        let cache = Arc::new(Cache::new(device, CACHE_UNIT, 0, options.cache_bytes / 2));
        let mft = read_mft(&cache, &geometry, geometry.mft).or_else(|error| {
            backups_used.push(format!("$MFTMirr is used, because of {error}"));
            read_mft(&cache, &geometry, geometry.mft_mirror).map_err(|_| error)
        })?;
        let mut volume = Self {
            geometry,
            cache,
            decoded: DecodedCache::new(options.cache_bytes / 4),
            fallbacks: options.fallbacks.clone(),
            backups_used,
            shutdown_notices: Vec::new(),
            upcase: OnceLock::new(),
            free_clusters: OnceLock::new(),
            mft,
            nodes: Memo::new((options.cache_bytes / 4) as usize),
        };
        volume.refuse_unknown_version()?;
        volume.shutdown_notices = volume.examine_shutdown();
        Ok(volume)
    }

    /// The number of records that the MFT holds, as far as the image can hold them.
    pub fn record_count(&self) -> u64 {
        self.mft.valid.min(self.cache.device().size()) / self.geometry.record_size
    }

    /// Calls `visit` for every record that was ever written, in use or not.
    pub fn scan_records(
        &self,
        mut visit: impl FnMut(RecordNumber, Result<Record>) -> Result<()>,
    ) -> Result<()> {
        let record_size = self.geometry.record_size;
        let end = self.record_count() * record_size;
        let mut buf = vec![0; SCAN_STEP as usize];
        for start in (0..end).step_by(buf.len()) {
            let part = &mut buf[..SCAN_STEP.min(end - start) as usize];
            let was_read = self.mft.read_data(&self.cache, start, part).is_ok();
            for (bytes, number) in part.chunks(record_size as usize).zip(start / record_size..) {
                let number = RecordNumber(number);
                if !was_read {
                    visit(number, self.record(number))?;
                } else if !is_zero(bytes) {
                    visit(number, Record::parse(bytes.to_vec()).map_err(|it| damaged(number, it)))?;
                }
            }
        }
        Ok(())
    }

    pub fn record(&self, number: RecordNumber) -> Result<Record> {
        read_record(&self.cache, &self.geometry, &self.mft, number)
    }

    /// The file in use whose base record this is.
    pub fn node(&self, number: RecordNumber) -> Result<Arc<Node>> {
        self.nodes.get_or(number, || {
            let base = self.record(number)?;
            if !base.header.is_in_use() || base.header.is_extension() {
                return Err(damaged(number, "it is referred to as a file, but holds none"));
            }
            let mut node = Node::new(number, &base, &self.geometry)?;
            for extension in node.extensions(&self.cache)? {
                node.extend(&self.record(extension.number())?, &self.geometry)?;
            }
            if node.streams.iter().any(|stream| !stream.has_first_extent) {
                return Err(damaged(number, "an attribute lacks its first extent"));
            }
            node.special = self.read_special(&node)?;
            Ok(node)
        })
    }

    /// The file that a directory refers to. A record that was reused since is damage.
    pub fn referred_node(&self, reference: Reference) -> Result<Arc<Node>> {
        let node = self.node(reference.number())?;
        if !reference.matches(&node.header) {
            return Err(reused(node.number));
        }
        Ok(node)
    }

    pub fn read_special(&self, node: &Node) -> Result<Special> {
        let attributes = node.info.attributes();
        if let Some(reparse_point) = node.stream(AttributeType::REPARSE_POINT, "") {
            let value = reparse_point.read_all(&self.cache, MAX_REPARSE_SIZE)?;
            let ea = node.stream(AttributeType::EA, "");
            let ea = ea.map(|ea| ea.read_all(&self.cache, MAX_EA_SIZE)).transpose()?;
            return Special::from_reparse_point(&value, &ea.unwrap_or_default())
                .ok_or_else(|| damaged(node.number, "its reparse point is malformed"));
        }
        match node.data() {
            Some(data)
                if attributes.contains(FileAttributes::SYSTEM)
                    && node.number >= RecordNumber::FIRST_USER
                    && data.size <= MAX_INTERIX_SIZE
                    && !data.flags.contains(AttributeFlags::ENCRYPTED) =>
            {
                let mut content = vec![0; data.size as usize];
                self.read_stream(node, data, 0, &mut content)?;
                Ok(Special::from_interix(&content, attributes.contains(FileAttributes::HIDDEN)))
            }
            _ => Ok(Special::None),
        }
    }
}

pub fn reused(number: RecordNumber) -> Error {
    damaged(number, "a directory refers to a file that the record no longer holds")
}

fn read_record(
    cache: &Cache,
    geometry: &Geometry,
    mft: &Stream,
    number: RecordNumber,
) -> Result<Record> {
    if number.0 >= mft.size / geometry.record_size {
        return Err(damaged(number, "it lies past the end of the MFT"));
    }
    let mut bytes = vec![0; geometry.record_size as usize];
    mft.read(cache, number.0 * geometry.record_size, &mut bytes)?;
    Record::parse(bytes).map_err(|what| damaged(number, what))
}

/// Maps the MFT from its own record at `at`. The runs that are known lead to each further extent.
fn read_mft(cache: &Cache, geometry: &Geometry, at: ByteOffset) -> Result<Stream> {
    let number = RecordNumber::MFT;
    let mut bytes = vec![0; geometry.record_size as usize];
    cache.read(at, &mut bytes)?;
    let base = Record::parse(bytes).map_err(|what| damaged(number, what))?;
    let mut node = Node::new(number, &base, geometry)?;
    for extension in node.extensions(cache)? {
        let record = read_record(cache, geometry, node.require_data()?, extension.number())?;
        node.extend(&record, geometry)?;
    }
    let mft = node.require_data()?;
    if mft.runs.first().and_then(|run| run.at) != Some(geometry.mft) {
        return Err(damaged(number, "the MFT does not start where the boot sector says"));
    }
    Ok(mft.clone())
}
