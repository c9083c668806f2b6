//! Turns a volume that Linux has filled into the kinds that Linux can read but not write.
//! The results are judged by Linux too. All have blocks of 2 KiB.

use std::ops::Range;

pub const BLOCK: usize = 2048;
/// The blocks by which a partition's content is rotated, so that no block stays in its place.
const ROTATION: usize = 96;
const PACKET: usize = 32;

pub struct Image(pub Vec<u8>);

/// Sets the CRC and the checksum of the descriptor at the start of `bytes`.
pub fn seal(bytes: &mut [u8]) {
    let covered = usize::from(u16::from_le_bytes([bytes[10], bytes[11]]));
    if let Some(body) = bytes[16..].get(..covered) {
        let crc = crc::Crc::<u16>::new(&crc::CRC_16_XMODEM).checksum(body);
        bytes[8..10].copy_from_slice(&crc.to_le_bytes());
    }
    bytes[4] = 0;
    bytes[4] = bytes[..16].iter().fold(0, |sum, byte| sum.wrapping_add(*byte));
}

impl Image {
    fn get(&self, at: usize) -> usize {
        u32::from_le_bytes(self.0[at..][..4].try_into().unwrap()) as usize
    }

    fn set(&mut self, at: usize, width: usize, value: usize) {
        self.0[at..][..width].copy_from_slice(&value.to_le_bytes()[..width]);
    }

    /// The position of the descriptor with this tag in the main sequence.
    fn descriptor(&self, tag: u8) -> usize {
        let first = self.get(256 * BLOCK + 20);
        (first..).map(|sector| sector * BLOCK).find(|at| self.0[*at] == tag).unwrap()
    }

    pub fn partition(&self) -> Range<usize> {
        let at = self.descriptor(5);
        self.get(at + 188) * BLOCK..(self.get(at + 188) + self.get(at + 192)) * BLOCK
    }

    /// Rotates the partition, ends the image with it, and returns its length in blocks.
    fn rotate(&mut self) -> usize {
        let partition = self.partition();
        self.0.truncate(partition.end);
        self.0[partition.clone()].rotate_right(ROTATION * BLOCK);
        partition.len() / BLOCK
    }

    /// Adds blocks to the end of the partition, and returns the number of the first.
    fn append(&mut self, bytes: &[u8]) -> usize {
        let first = self.partition().len() / BLOCK;
        self.0.extend(bytes);
        self.0.resize(self.0.len().next_multiple_of(BLOCK), 0);
        let at = self.descriptor(5);
        self.set(at + 192, 4, first + bytes.len().div_ceil(BLOCK));
        seal(&mut self.0[at..]);
        first
    }

    /// Appends a file entry with extents of a first block and a length in bytes.
    fn append_file(&mut self, file_type: u8, extents: &[(usize, usize)]) -> usize {
        let block = self.append(&[0; BLOCK]);
        let at = self.0.len() - BLOCK;
        let size = extents.iter().map(|(_, len)| len).sum();
        let descriptors = 8 * extents.len();
        let tag = [(0, 2, 261), (2, 2, 3), (10, 2, 160 + descriptors), (12, 4, block)];
        let entry = [(20, 2, 4), (27, 1, file_type.into()), (56, 8, size), (172, 4, descriptors)];
        for (field, width, value) in tag.into_iter().chain(entry) {
            self.set(at + field, width, value);
        }
        for (index, (first, len)) in extents.iter().enumerate() {
            self.set(at + 176 + 8 * index, 8, first << 32 | len);
        }
        seal(&mut self.0[at..]);
        block
    }

    /// Puts a type 2 map before the plain one, so that all addresses now go through it.
    fn insert_map(&mut self, identifier: &str, revision: usize, details: &[usize]) {
        let at = self.descriptor(6);
        let map = at + 440;
        self.0.copy_within(map..map + 6, map + 64);
        self.0.copy_within(map + 2..map + 6, map + 36);
        self.set(map, 5, 2 | 64 << 8);
        self.0[map + 5..][..identifier.len()].copy_from_slice(identifier.as_bytes());
        self.set(map + 28, 2, revision);
        for (index, value) in details.iter().enumerate() {
            self.set(map + 40 + 4 * index, 4, *value);
        }
        for (field, width, value) in [(10, 2, 494), (240, 2, revision), (264, 4, 70), (268, 4, 2)] {
            self.set(at + field, width, value);
        }
        seal(&mut self.0[at..]);
    }

    /// The metadata file and its mirror each have a copy of the whole partition.
    pub fn with_metadata_partition(mut self) -> Self {
        let copy = self.0[self.partition()].to_vec();
        let blocks = self.rotate();
        let copy_start = self.append(&copy);
        let extents = [(ROTATION, (blocks - ROTATION) * BLOCK), (0, ROTATION * BLOCK)];
        let main = self.append_file(250, &extents);
        let mirror = self.append_file(251, &[(copy_start, copy.len())]);
        let details = [main, mirror, u32::MAX as usize, PACKET, 1 | 1 << 16];
        self.insert_map("*UDF Metadata Partition", 0x260, &details);
        self
    }

    pub fn with_virtual_partition(mut self, revision: usize) -> Self {
        let blocks = self.rotate();
        let entries = (0..blocks).flat_map(|it| (((it + ROTATION) % blocks) as u32).to_le_bytes());
        let (file_type, table): (u8, Vec<u8>) = if revision == 0x150 {
            let trailer = b"\0*UDF Virtual Alloc Tbl\0\x50\x01\0\0\0\0\0\0\xff\xff\xff\xff";
            (0, entries.chain(*trailer).collect())
        } else {
            (248, [152].into_iter().chain([0; 151]).chain(entries).collect())
        };
        let start = self.append(&table);
        self.append_file(file_type, &[(start, table.len())]);
        self.insert_map("*UDF Virtual Partition", revision, &[]);
        self
    }

    /// Moves every other of the first packets of a sparable partition to its spare area.
    pub fn with_spared_packets(mut self) -> Self {
        let map = self.descriptor(6) + 440;
        let tables: Vec<_> = (0..self.0[map + 42].into())
            .map(|it: usize| self.get(map + 48 + 4 * it) * BLOCK)
            .collect();
        for index in 0..8 {
            let original = 2 * index * PACKET;
            let from = self.partition().start + original * BLOCK;
            let spare = self.get(tables[0] + 60 + 8 * index) * BLOCK;
            self.0.copy_within(from..from + PACKET * BLOCK, spare);
            self.0[from..][..PACKET * BLOCK].fill(0xee);
            for table in &tables {
                self.set(table + 56 + 8 * index, 4, original);
                seal(&mut self.0[*table..]);
            }
        }
        self
    }
}
