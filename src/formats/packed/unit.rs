//! The bytes of a volume: plain reads, and compressed units through the cache of decoded blocks.

use std::io;
use std::sync::Arc;

use crate::codec::{Block, Codec, DecodedCache};
use crate::device::{ByteOffset, Device};
use crate::error::{Error, Result};

/// An LZ4 unit of up to this many stored bytes decodes faster than another thread can take it.
const CHEAP_UNIT: u32 = 16 << 10;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Framing {
    /// One whole stream, which decodes to at most the unit's length.
    Whole,
    /// Zeros, and then a stream that decodes to at least the unit's length.
    PaddedPrefix,
}

/// Stored bytes that are decoded together. The format has checked both lengths against its limits.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Unit {
    pub at: ByteOffset,
    pub stored_len: u32,
    /// The decoded length, which is not zero.
    pub len: u32,
    pub codec: Codec,
    pub framing: Framing,
}

impl Unit {
    /// A format's own keys have a second number below 2^32 or from 2^63 on, and so differ from these.
    fn key(&self) -> (u64, u64) {
        (self.at, u64::from(self.len) << 32 | u64::from(self.stored_len))
    }

    pub(super) fn is_cheap(&self) -> bool {
        self.codec == Codec::Lz4 && self.stored_len <= CHEAP_UNIT
    }

    pub(super) fn damage(&self, what: impl std::fmt::Display) -> Error {
        Error::damage(format_args!("the block at byte {}", self.at), what)
    }

    /// Returns the decoded length. `out` has the unit's length.
    pub(super) fn decode_into(&self, device: &dyn Device, out: &mut [u8]) -> Result<usize> {
        let mut stored = vec![0; self.stored_len as usize];
        read_device(device, self.at, &mut stored)?;
        self.unpack(&stored, out)
    }

    fn unpack(&self, stored: &[u8], out: &mut [u8]) -> Result<usize> {
        let decoded = match self.framing {
            Framing::Whole => self.codec.decode(stored, out),
            Framing::PaddedPrefix => {
                let padding = stored.iter().take_while(|byte| **byte == 0).count();
                self.codec.decode_prefix(&stored[padding..], out).map(|()| out.len())
            }
        };
        decoded.map_err(|error| self.damage(error))
    }

    /// As `decode`, for stored bytes that do not lie on the device.
    pub fn decode_stored(&self, stored: &[u8]) -> Result<Vec<u8>> {
        let mut bytes = vec![0; self.len as usize];
        let len = self.unpack(stored, &mut bytes)?;
        bytes.truncate(len);
        Ok(bytes)
    }

    pub fn decode(&self, device: &dyn Device) -> Result<Vec<u8>> {
        let mut bytes = vec![0; self.len as usize];
        let len = self.decode_into(device, &mut bytes)?;
        bytes.truncate(len);
        Ok(bytes)
    }
}

fn read_device(device: &dyn Device, at: ByteOffset, buf: &mut [u8]) -> Result<()> {
    let is_within = at.saturating_add(buf.len() as u64) <= device.size();
    let done =
        if is_within { device.read_at(at, buf) } else { Err(io::ErrorKind::UnexpectedEof.into()) };
    done.map_err(|error| match error.kind() {
        io::ErrorKind::UnexpectedEof => Error::damage(
            format_args!("byte {at}"),
            "the image is truncated: it ends before the end of its volume",
        ),
        _ => Error::io(format_args!("cannot read byte {at} of the volume"), error),
    })
}

pub struct Storage {
    pub device: Arc<dyn Device>,
    pub cache: DecodedCache,
}

impl Storage {
    pub fn new(device: Arc<dyn Device>, cache_bytes: u64) -> Self {
        Self { device, cache: DecodedCache::new(cache_bytes) }
    }

    pub fn read(&self, at: ByteOffset, buf: &mut [u8]) -> Result<()> {
        read_device(&*self.device, at, buf)
    }

    pub fn array<const N: usize>(&self, at: ByteOffset) -> Result<[u8; N]> {
        let mut bytes = [0; N];
        self.read(at, &mut bytes).map(|()| bytes)
    }

    /// The notice for an image that is shorter than its volume of `size` bytes.
    pub fn truncation_notice(&self, size: u64) -> Option<String> {
        let missing = size.saturating_sub(self.device.size());
        (missing > 0).then(|| {
            format!(
                "the image lacks the last {missing} bytes of its volume: copy or download it again"
            )
        })
    }

    pub(super) fn decoded(&self, unit: Unit) -> Result<Block> {
        self.cache.get(unit.key(), || unit.decode(&*self.device))
    }

    pub(super) fn decode_ahead(&self, unit: Unit) {
        let device = self.device.clone();
        self.cache.decode_ahead(unit.key(), unit.len as usize, move || unit.decode(&*device).ok());
    }
}
