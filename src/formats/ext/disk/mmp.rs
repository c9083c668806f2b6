//! The multiple-mount protection block (`struct mmp_struct`), which a writer updates to show that
//! it is alive.
//!
//! <https://docs.kernel.org/filesystems/ext4/globals.html#multiple-mount-protection>

use std::mem::offset_of;

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, FromZeros, Immutable, IntoBytes, KnownLayout, Unaligned};

use super::checksum::Crc;
use super::put;

const MAGIC: u32 = 0x004d_4d50;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Sequence(pub u32);

impl Sequence {
    /// Nobody uses the volume.
    pub const CLEAN: Self = Self(0xff4d_4d50);
    /// e2fsck is checking the volume. Ordinary sequence numbers are below this one.
    pub const CHECKING: Self = Self(0xe24d_4d50);

    /// The ordinary value after this one.
    pub fn next(self) -> Self {
        Self(self.0 % (Self::CHECKING.0 - 1) + 1)
    }
}

#[derive(Clone, PartialEq, FromBytes, IntoBytes, Immutable, KnownLayout, Unaligned)]
#[repr(C)]
pub struct MmpBlock {
    /// `mmp_magic`
    magic: U32,
    /// `mmp_seq`
    sequence: U32,
    /// `mmp_time`
    pub time: U64,
    /// `mmp_nodename`
    host: [u8; 64],
    /// `mmp_bdevname`
    program: [u8; 32],
    /// `mmp_check_interval`: within how many seconds the user promises to write again.
    pub check_interval: U16,
    /// `mmp_pad1`
    _padding: U16,
    /// The start of `mmp_pad2`, which we set so that the checksum stays the same.
    slack: [u8; 4],
    _unused: [u8; 900],
    /// `mmp_checksum`
    checksum: U32,
}

const _: () = assert!(size_of::<MmpBlock>() == 1024);

impl MmpBlock {
    /// A block that says that nobody uses the volume.
    pub fn clean(seed: Option<Crc>) -> Self {
        let mut block =
            Self { magic: MAGIC.into(), sequence: Sequence::CLEAN.0.into(), ..Self::new_zeroed() };
        block.checksum = seed.map_or(0, |seed| block.crc(seed).0).into();
        block
    }

    fn crc(&self, seed: Crc) -> Crc {
        seed.feed(&self.as_bytes()[..offset_of!(Self, checksum)])
    }

    pub fn is_sound(&self, seed: Option<Crc>) -> bool {
        self.magic == MAGIC && seed.is_none_or(|seed| self.checksum == self.crc(seed).0)
    }

    pub fn sequence(&self) -> Sequence {
        Sequence(self.sequence.get())
    }

    pub fn host(&self) -> &[u8] {
        self.host.split(|byte| *byte == 0).next().unwrap_or_default()
    }

    /// Stores a sequence number and a host name. Only the first sector changes, so a power cut
    /// cannot tear the block.
    pub fn sign(&mut self, sequence: Sequence, host: &[u8], seed: Option<Crc>) {
        self.sequence.set(sequence.0);
        (self.host, self.program) = ([0; 64], [0; 32]);
        put(&mut self.host, 0, &host[..host.len().min(63)]);
        put(&mut self.program, 0, b"platterfs");
        if let Some(seed) = seed {
            let (before, rest) =
                self.as_bytes()[..offset_of!(Self, checksum)].split_at(offset_of!(Self, slack));
            self.slack = seed
                .feed(before)
                .bytes_for_checksum(&rest[self.slack.len()..], Crc(self.checksum.get()));
        }
    }
}
