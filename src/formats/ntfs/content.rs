//! Reading a file's bytes: plain, sparse, compressed with LZNT1, or compressed by WOF.

use super::disk::attribute::{AttributeFlags, AttributeType, FileAttributes};
use super::disk::reparse::Special;
use super::node::Node;
use super::stream::{Stream, damaged};
use super::volume::Volume;
use crate::codec::WindowsCodec;
use crate::error::{Errno, Error, Result};
use crate::fs::Seek;

/// The named stream that holds the chunks of a WOF file.
pub const WOF_STREAM: &str = "WofCompressedData";
/// Windows writes units of at most 64 KiB.
const MAX_COMPRESSION_UNIT: u64 = 1 << 20;

impl Volume {
    /// Reads a data stream of `node`, and returns how much of `buf` was filled.
    pub fn read_content(
        &self,
        node: &Node,
        stream: &Stream,
        offset: u64,
        buf: &mut [u8],
    ) -> Result<usize> {
        let len = stream.size.saturating_sub(offset).min(buf.len() as u64) as usize;
        let buf = &mut buf[..len];
        if let Some(why) = why_unreadable(node, stream) {
            return Err(Error::Unsupported(why.into()));
        }
        match node.special {
            _ if len == 0 => {}
            Special::Wof(codec, chunk_size) if stream.name.is_empty() => {
                let file = WofFile { volume: self, node, size: stream.size, codec, chunk_size };
                let decode = |chunk, out: &mut [u8]| file.decode(chunk, out);
                let key = cache_key(node, stream);
                self.read_units(key, chunk_size, stream.size, offset, buf, decode)?;
            }
            _ => self.read_stream(node, stream, offset, buf)?,
        }
        Ok(len)
    }

    /// Fills `buf` from a stream, which may be compressed with LZNT1.
    pub fn read_stream(
        &self,
        node: &Node,
        stream: &Stream,
        offset: u64,
        buf: &mut [u8],
    ) -> Result<()> {
        if !stream.is_compressed() {
            return stream.read_data(&self.cache, offset, buf);
        }
        let unit_size = self.unit_size(stream)?;
        let valid = stream.valid.saturating_sub(offset).min(buf.len() as u64) as usize;
        buf[valid..].fill(0);
        let decode = |unit, out: &mut [u8]| self.decode_unit(stream, unit * unit_size, out);
        let key = cache_key(node, stream);
        self.read_units(key, unit_size, u64::MAX, offset, &mut buf[..valid], decode)
    }

    pub fn unit_size(&self, stream: &Stream) -> Result<u64> {
        let size = self.geometry.cluster_size << stream.compression_unit.min(32);
        if stream.compression_unit == 0 || size > MAX_COMPRESSION_UNIT {
            return Err(damaged(stream.owner, "its compression unit is invalid"));
        }
        Ok(size)
    }

    /// Reads from units that are decoded one by one, and of which the last stops at `end`. Only a
    /// unit that is read in part is cached, for the read that wants the rest.
    fn read_units(
        &self,
        key: u64,
        unit_size: u64,
        end: u64,
        offset: u64,
        buf: &mut [u8],
        decode: impl Fn(u64, &mut [u8]) -> Result<()>,
    ) -> Result<()> {
        let mut done = 0;
        while done < buf.len() {
            let unit = (offset + done as u64) / unit_size;
            let skipped = ((offset + done as u64) % unit_size) as usize;
            let unit_len = unit_size.min(end - unit * unit_size) as usize;
            let len = (unit_len - skipped).min(buf.len() - done);
            let part = &mut buf[done..done + len];
            if len == unit_len {
                decode(unit, part)?;
            } else {
                let whole = self.decoded.get((key, unit), || {
                    let mut whole = vec![0; unit_len];
                    decode(unit, &mut whole).map(|()| whole)
                })?;
                part.copy_from_slice(&whole[skipped..skipped + len]);
            }
            done += len;
        }
        Ok(())
    }

    /// Decodes the compression unit at `start`. It is compressed if it ends in a hole.
    fn decode_unit(&self, stream: &Stream, start: u64, out: &mut [u8]) -> Result<()> {
        let mut stored = 0;
        while stored < out.len() {
            let offset = start + stored as u64;
            if offset >= stream.size && stream.runs_from(offset).is_empty() {
                // A last unit without a hole is not compressed, even if it is short.
                out[stored..].fill(0);
                break;
            }
            let run = stream.run_at(offset, (out.len() - stored) as u64)?;
            let Some(at) = run.at else {
                let input = out[..stored].to_vec();
                let decoded = WindowsCodec::Lznt1.decode(&input, out);
                return decoded.map_err(|error| damaged(stream.owner, error));
            };
            self.cache.read_data(at, &mut out[stored..stored + run.len as usize])?;
            stored += run.len as usize;
        }
        Ok(())
    }

    /// Finds data or a hole. A compression unit is a hole only as a whole.
    pub fn seek_in(&self, node: &Node, stream: &Stream, offset: u64, target: Seek) -> Result<u64> {
        if offset >= stream.size {
            return Err(Errno::NXIO.into());
        }
        let is_elsewhere = matches!(node.special, Special::Wof(..)) && stream.name.is_empty();
        if stream.resident.is_some() || is_elsewhere || why_unreadable(node, stream).is_some() {
            return Ok(if target == Seek::Data { offset } else { stream.size });
        }
        let unit = if stream.is_compressed() { self.unit_size(stream)? } else { 1 };
        let mut at = offset;
        while at < stream.valid {
            let start = at / unit * unit;
            let run = stream.run_at(start, u64::MAX)?;
            if run.at.is_some() == (target == Seek::Data) {
                return Ok(at);
            }
            at = match run.at {
                Some(_) => run.end().next_multiple_of(unit),
                None => (run.end() / unit * unit).max(start + unit),
            };
        }
        match target {
            Seek::Data => Err(Errno::NXIO.into()),
            Seek::Hole => Ok(stream.valid.max(offset)),
        }
    }
}

/// The reason why the stream's clusters do not hold its content, with the way out.
pub fn why_unreadable<'a>(node: &'a Node, stream: &Stream) -> Option<&'a str> {
    let remote = FileAttributes::OFFLINE | FileAttributes::RECALL_ON_DATA_ACCESS;
    let has_no_clusters = stream.resident.is_none() && stream.allocated == 0 && stream.size > 0;
    match &node.special {
        _ if stream.flags.contains(AttributeFlags::ENCRYPTED) => {
            Some("the file is encrypted with EFS; decrypt it on Windows, or with `ntfsdecrypt`")
        }
        _ if !stream.name.is_empty() => None,
        Special::Unreadable(why) => Some(why),
        Special::Cloud if has_no_clusters || node.info.attributes().intersects(remote) => {
            Some("the file is a placeholder for one in the cloud; download it from there")
        }
        _ => None,
    }
}

/// A number for the stream that no other stream of the volume has.
fn cache_key(node: &Node, stream: &Stream) -> u64 {
    let index = node.streams.iter().position(|other| std::ptr::eq(other, stream));
    node.number.0 << 16 | index.unwrap_or_default() as u64
}

/// A file whose [`WOF_STREAM`] holds a table of the ends of all chunks but the last, and then the
/// chunks.
struct WofFile<'a> {
    volume: &'a Volume,
    node: &'a Node,
    size: u64,
    codec: WindowsCodec,
    chunk_size: u64,
}

impl WofFile<'_> {
    fn decode(&self, chunk: u64, out: &mut [u8]) -> Result<()> {
        let malformed = || damaged(self.node.number, "its table of WOF chunks is malformed");
        let stream = self.node.stream(AttributeType::DATA, WOF_STREAM).ok_or_else(malformed)?;
        let entry_size = if self.size > u32::MAX.into() { 8 } else { 4 };
        let last_chunk = self.size.div_ceil(self.chunk_size) - 1;
        let table_size = last_chunk * entry_size;
        let data_size = stream.size.checked_sub(table_size).ok_or_else(malformed)?;
        let end_of = |chunk: u64| -> Result<u64> {
            let mut entry = [0; 8];
            let part = &mut entry[..entry_size as usize];
            if chunk == last_chunk {
                return Ok(data_size);
            } else if stream.is_compressed() {
                self.volume.read_stream(self.node, stream, chunk * entry_size, part)?;
            } else {
                stream.read(&self.volume.cache, chunk * entry_size, part)?;
            }
            Ok(u64::from_le_bytes(entry))
        };
        let start = chunk.checked_sub(1).map_or(Ok(0), end_of)?;
        let end = end_of(chunk)?;
        let len = end.checked_sub(start).filter(|len| *len <= out.len() as u64 && end <= data_size);
        let len = len.ok_or_else(malformed)? as usize;
        if len == out.len() {
            return self.volume.read_stream(self.node, stream, table_size + start, out);
        }
        let mut input = vec![0; len];
        self.volume.read_stream(self.node, stream, table_size + start, &mut input)?;
        self.codec.decode(&input, out).map_err(|error| damaged(self.node.number, error))
    }
}
