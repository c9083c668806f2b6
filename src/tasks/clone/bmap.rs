//! The block map that lets `bmaptool copy` skip the unused blocks of an image, and verify the rest.
//!
//! Zeros that are in use are mapped, because a card may hold old data there.
//!
//! Specification: version 2.0 of the format, <https://github.com/yoctoproject/bmaptool>.

use std::fmt::Write;
use std::io;
use std::ops::Range;

use sha2::{Digest, Sha256};

use crate::device::ByteOffset;
use crate::layers::container::Sink;
use crate::text::hexadecimal;

const BLOCK: u64 = 4096;

pub struct BlockMap {
    size: u64,
    /// The bytes of each run of blocks that is in use.
    mapped: Vec<Range<ByteOffset>>,
    /// The digests of the runs that are complete.
    digests: Vec<String>,
    hasher: Sha256,
    at: ByteOffset,
}

impl BlockMap {
    pub fn new(size: u64, unused: &[Range<ByteOffset>]) -> Self {
        let mut mapped = Vec::new();
        let mut start = 0;
        for range in unused {
            let first = range.start.next_multiple_of(BLOCK);
            let end = range.end - range.end % BLOCK;
            if first < end {
                mapped.push(start..first);
                start = end;
            }
        }
        mapped.push(start..size);
        mapped.retain(|range| !range.is_empty());
        Self { size, mapped, digests: Vec::new(), hasher: Sha256::new(), at: 0 }
    }

    /// Takes the next `len` bytes of the disk, which are `data` or else zeros.
    fn feed(&mut self, len: u64, data: Option<&[u8]>) {
        static ZEROS: [u8; 64 << 10] = [0; 64 << 10];
        let given = self.at..self.at + len;
        self.at = given.end;
        while let Some(run) = self.mapped.get(self.digests.len()).filter(|it| it.start < given.end)
        {
            let start = (run.start.max(given.start) - given.start) as usize;
            let end = (run.end.min(given.end) - given.start) as usize;
            match data {
                Some(bytes) => self.hasher.update(&bytes[start..end]),
                None => (start..end)
                    .step_by(ZEROS.len())
                    .for_each(|at| self.hasher.update(&ZEROS[..ZEROS.len().min(end - at)])),
            }
            if run.end > given.end {
                break;
            }
            self.digests.push(hexadecimal(&self.hasher.finalize_reset()));
        }
    }

    /// The file, once the whole disk has been fed.
    pub fn xml(&self) -> String {
        let mut ranges = String::new();
        let mut count = 0;
        for (run, digest) in self.mapped.iter().zip(&self.digests) {
            let first = run.start / BLOCK;
            let last = (run.end - 1) / BLOCK;
            let blocks = if first == last { first.to_string() } else { format!("{first}-{last}") };
            let _ = writeln!(ranges, "        <Range chksum=\"{digest}\"> {blocks} </Range>");
            count += last - first + 1;
        }
        let size = self.size;
        let blocks = size.div_ceil(BLOCK);
        let with_checksum = |checksum: &str| {
            format!(
                "<?xml version=\"1.0\" ?>\n<bmap version=\"2.0\">\n    \
                 <ImageSize> {size} </ImageSize>\n    <BlockSize> {BLOCK} </BlockSize>\n    \
                 <BlocksCount> {blocks} </BlocksCount>\n    \
                 <MappedBlocksCount> {count} </MappedBlocksCount>\n    \
                 <ChecksumType> sha256 </ChecksumType>\n    \
                 <BmapFileChecksum> {checksum} </BmapFileChecksum>\n    \
                 <BlockMap>\n{ranges}    </BlockMap>\n</bmap>\n"
            )
        };
        // The file's checksum is computed with zeros in its own place.
        with_checksum(&hexadecimal(&Sha256::digest(with_checksum(&"0".repeat(64)))))
    }
}

/// A sink that also feeds a block map.
pub struct Mapping<'a> {
    pub sink: Box<dyn Sink>,
    pub map: &'a mut BlockMap,
}

impl Sink for Mapping<'_> {
    fn data(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.map.feed(bytes.len() as u64, Some(bytes));
        self.sink.data(bytes)
    }

    fn zeros(&mut self, len: u64) -> io::Result<()> {
        self.map.feed(len, None);
        self.sink.zeros(len)
    }

    fn unused(&mut self, len: u64) -> io::Result<()> {
        self.map.feed(len, None);
        self.sink.unused(len)
    }

    fn finish(self: Box<Self>) -> io::Result<()> {
        self.sink.finish()
    }
}
