//! Virtual disks, archives and compressed data.

use super::Kind::{Archive, Container};
use super::row::Place::{End, Start};
use super::row::{Row, confirm};

/// The advice for containers that we open as a whole file, but not inside another image.
const COPY_OUT: &str = "copy it to a file of its own";
const QEMU_IMG: &str = "convert it with `qemu-img convert -O raw`";
const SEVEN_ZIP: &str = "extract the image with `7z x`";

#[rustfmt::skip]
pub static ROWS: &[Row] = &[
    Row::new(Container, "qcow2", "a qcow2 file", COPY_OUT).magic(&[(0, b"QFI\xfb")])
        .check(|header| confirm(header.be32(4) != 1)),
    Row::new(Container, "qcow", "a qcow file of version 1", QEMU_IMG)
        .magic(&[(0, b"QFI\xfb\0\0\0\x01")]),
    Row::new(Container, "vmdk", "a VMDK file", COPY_OUT)
        .magic(&[(0, b"KDMV"), (0, b"COWD"), (0, b"# Disk DescriptorFile"),
            (0, b"\xbe\xba\xfe\xca\0\0\0\0\x01\0\0\0\x02\0\0\0")]),
    Row::new(Container, "vhdx", "a VHDX file", COPY_OUT).magic(&[(0, b"vhdxfile")]),
    // A dynamic disk has a copy of the footer at its start. Old footers are one byte shorter.
    Row::new(Container, "vhd", "a VHD file", COPY_OUT)
        .at(&[Start(0), End { back: 512, align: 1 }, End { back: 511, align: 1 }])
        .magic(&[(0, b"conectix")]),
    Row::new(Container, "vdi", "a VDI file", COPY_OUT).magic(&[(64, b"\x7f\x10\xda\xbe")]),
    Row::new(Container, "android-sparse", "an Android sparse file", COPY_OUT)
        .magic(&[(0, b"\x3a\xff\x26\xed")]),
    Row::new(Container, "qed", "a QED file", QEMU_IMG).magic(&[(0, b"QED\0")]),
    Row::new(Container, "parallels", "a Parallels disk", QEMU_IMG)
        .magic(&[(0, b"WithoutFreeSpace"), (0, b"WithouFreSpacExt")]),
    Row::new(Container, "bochs", "a Bochs disk", QEMU_IMG).magic(&[(0, b"Bochs Virtual HD Image")]),
    Row::new(Container, "cloop", "a cloop file", QEMU_IMG)
        .magic(&[(0, b"#!/bin/sh\n#V2.0 Format")]),
    Row::new(Container, "uml-cow", "a copy-on-write file of User-Mode Linux", "merge it with `uml_moo`")
        .magic(&[(0, b"OOOM\0\0\0")]),
    Row::new(Container, "dmg", "an Apple disk image (DMG)", "convert it with `dmg2img`")
        .at(&[End { back: 512, align: 1 }]).magic(&[(0, b"koly\0\0\0\x04\0\0\x02\0")]),
    Row::new(Container, "dmg", "an Apple disk image (DMG)", "convert it with `hdiutil convert`")
        .magic(&[(0, b"encrcdsa"), (0, b"sprs\0\0\0"), (0, b"shdw\0\0\0")]),
    Row::new(Container, "ewf", "an EnCase (EWF) file", "mount it with `ewfmount`")
        .magic(&[(0, b"EVF\t\r\n\xff\0"), (0, b"LVF\t\r\n\xff\0"), (0, b"EVF2\r\n\x81\0")]),
    Row::new(Container, "aff", "an AFF file", "mount it with `affuse`").magic(&[(0, b"AFF10\r\n\0")]),
    Row::new(Container, "partclone", "a Partclone image", "restore it with `partclone.restore`")
        .magic(&[(0, b"partclone-image")]),
    Row::new(Container, "ntfsclone", "an ntfsclone image", "restore it with `ntfsclone -r`")
        .magic(&[(0, b"\0ntfsclone-image")]),
    Row::new(Container, "xfs-metadump", "an XFS metadata dump", "restore it with `xfs_mdrestore`")
        .magic(&[(0, b"XFSM"), (0, b"XMD2")]),
    Row::new(Container, "vma", "a Proxmox backup", "extract the image with `vma extract`")
        .magic(&[(0, b"VMA\0\0\0\0\x01")]),
    Row::new(Container, "chd", "a CHD file", "convert it with `chdman`").magic(&[(0, b"MComprHD")]),
    Row::new(Container, "raw-cd", "a CD image with raw sectors", "convert it with `bchunk`")
        .magic(&[(0, b"\0\xff\xff\xff\xff\xff\xff\xff\xff\xff\xff\0")]),

    Row::new(Archive, "xz", "an xz file", COPY_OUT).magic(&[(0, b"\xfd7zXZ\0")]),
    Row::new(Archive, "zstd", "a zstd file", COPY_OUT)
        .magic(&[(0, b"\x28\xb5\x2f\xfd"), (0, b"\x50\x2a\x4d\x18")]),
    // The top three flags are reserved.
    Row::new(Archive, "gzip", "a gzip file", COPY_OUT).magic(&[(0, b"\x1f\x8b\x08")])
        .check(|header| confirm(header.byte(3) < 0x20)),
    Row::new(Archive, "bzip2", "a bzip2 file", COPY_OUT).magic(&[(0, b"BZh")])
        .check(|header| confirm((b'1'..=b'9').contains(&(header.byte(3) as u8)))),
    Row::new(Archive, "lz4", "LZ4 data", "decompress it with `unlz4`")
        .magic(&[(0, b"\x04\x22\x4d\x18"), (0, b"\x02\x21\x4c\x18")]),
    Row::new(Archive, "lzip", "lzip data", "decompress it with `lzip -dk`").magic(&[(0, b"LZIP\x01")]),
    Row::new(Archive, "lzop", "lzop data", "decompress it with `lzop -d`")
        .magic(&[(0, b"\x89LZO\0\r\n\x1a\n")]),
    // The format has no magic number. These are the default settings and an unknown length.
    Row::new(Archive, "lzma", "LZMA data", "decompress it with `unlzma -k`").magic(&[(0, b"\x5d\0\0")])
        .check(|header| confirm(header.le64(5) == u64::MAX)),
    Row::new(Archive, "zip", "a zip archive", "extract the image with `unzip`")
        .magic(&[(0, b"PK\x03\x04"), (0, b"PK\x05\x06"), (0, b"PK\x07\x08")]),
    Row::new(Archive, "7z", "a 7z archive", SEVEN_ZIP).magic(&[(0, b"7z\xbc\xaf\x27\x1c")]),
    Row::new(Archive, "rar", "a RAR archive", "extract the image with `unar`")
        .magic(&[(0, b"Rar!\x1a\x07")]),
    Row::new(Archive, "tar", "a tar archive", "extract the image with `tar -xf`")
        .magic(&[(257, b"ustar")]),
    Row::new(Archive, "cpio", "a cpio archive", "extract it with `cpio -i`")
        .magic(&[(0, b"070701"), (0, b"070702"), (0, b"070707")]),
    Row::new(Archive, "ar", "an ar archive or a Debian package", "extract it with `ar x`")
        .magic(&[(0, b"!<arch>\n")]),
    Row::new(Archive, "rpm", "an RPM package", "extract it with `rpm2cpio`")
        .magic(&[(0, b"\xed\xab\xee\xdb")]),
    Row::new(Archive, "cab", "a cabinet archive", SEVEN_ZIP).magic(&[(0, b"MSCF\0\0\0\0")]),
    Row::new(Archive, "wim", "a WIM archive", "extract it with `wimapply`").magic(&[(0, b"MSWIM\0")]),
    Row::new(Archive, "btrfs-stream", "a Btrfs send stream", "restore it with `btrfs receive`")
        .magic(&[(0, b"btrfs-stream\0")]),
];
