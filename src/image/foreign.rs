//! Things that people take for an image that we open, and what to do with each instead.

use crate::device::{ByteOffset, Device};
use crate::layers::container::{self, Container};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Foreign {
    /// The `type` that `info` gives.
    pub name: &'static str,
    pub what: &'static str,
    pub next_step: &'static str,
    at: ByteOffset,
    magic: &'static [u8],
}

const LOOP: &str = "mount it with the kernel's driver: `sudo mount -o loop IMAGE DIR`";

const fn known(
    name: &'static str,
    at: ByteOffset,
    magic: &'static [u8],
    what: &'static str,
    next_step: &'static str,
) -> Foreign {
    Foreign { name, what, next_step, at, magic }
}

#[rustfmt::skip]
static KNOWN: &[Foreign] = &[
    known("bzip2", 0, b"BZh", "bzip2 data", "decompress it with `bunzip2 -k`"),
    known("zip", 0, b"PK\x03\x04", "a zip archive", "extract the image with `unzip`"),
    known("zip", 0, b"PK\x05\x06", "a zip archive", "extract the image with `unzip`"),
    known("7z", 0, b"7z\xbc\xaf\x27\x1c", "a 7z archive", "extract the image with `7z x`"),
    known("tar", 257, b"ustar", "a tar archive", "extract the image with `tar -xf`"),
    known("exfat", 3, b"EXFAT   ", "an exFAT volume with no usable boot region", "`fsck.exfat -b` may be able to rebuild one"),
    known("ntfs", 3, b"NTFS    ", "an NTFS volume", "mount it with `ntfs-3g`"),
    known("bitlocker", 3, b"-FVE-FS-", "a BitLocker volume", "unlock it with `cryptsetup open --type bitlk`"),
    known("luks", 0, b"LUKS\xba\xbe", "a LUKS encrypted volume", "unlock it with `cryptsetup open` and use the device in /dev/mapper"),
    known("lvm", 536, b"LVM2 001", "an LVM physical volume", LVM),
    known("lvm", 24, b"LVM2 001", "an LVM physical volume", LVM),
    known("lvm", 1048, b"LVM2 001", "an LVM physical volume", LVM),
    known("lvm", 1560, b"LVM2 001", "an LVM physical volume", LVM),
    known("squashfs", 0, b"hsqs", "a SquashFS image", "mount it with `squashfuse`"),
    known("xfs", 0, b"XFSB", "an XFS volume", LOOP),
    known("btrfs", 0x10040, b"_BHRfS_M", "a Btrfs volume", LOOP),
    known("swap", 4086, b"SWAPSPACE2", "swap space", "it holds no files"),
    known("udf", 0x8001, b"BEA01", "a UDF disc", "mount it with `sudo mount -o loop,ro -t udf`, or extract it with `7z x`"),
    known("high-sierra", 0x8009, b"CDROM", "a High Sierra disc", LOOP),
    known("raw-cd", 0, b"\0\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\0", "a CD image with raw sectors", "convert it with `bchunk`"),
];

const LVM: &str = "activate it with `losetup` and `vgchange -ay`, and use a device in /dev/mapper";

pub fn recognise(device: &dyn Device) -> Option<Foreign> {
    let holds = |at: ByteOffset, magic: &[u8]| {
        let mut found = vec![0; magic.len()];
        device.read_at(at, &mut found).is_ok() && found == magic
    };
    // Containers are taken off a whole file, but not off a partition.
    let within = |found: &dyn Container| {
        known(found.name(), 0, b"", found.what(), "copy it to a file of its own")
    };
    KNOWN
        .iter()
        .copied()
        .find(|thing| holds(thing.at, thing.magic))
        .or_else(|| container::probe(device).map(within))
}
