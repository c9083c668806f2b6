//! SquashFS, with each compressor and layout of mksquashfs.

use std::os::unix::fs::MetadataExt;

use rustix::fs::{SeekFrom, seek};

use crate::common::Scratch;
use crate::common::mount::Mount;
use crate::common::trees::Aspects;
use crate::samples::{assert_as_kernel, assert_get_restores_tree, assert_random_reads, with_tree};

const MKFS: &str = "mksquashfs tree image -quiet -no-progress -noappend";

/// Our inode numbers are places in the inode table. Linux reports holes only since 6.18, and
/// counts attributes in `st_blocks`.
fn aspects() -> Aspects {
    Aspects::all() - Aspects::INODE_NUMBERS - Aspects::HOLES - Aspects::BLOCK_COUNTS
}

#[test]
fn an_aged_tree_reads_as_in_the_kernel() {
    let scratch = with_tree(60);
    assert_as_kernel(&scratch, "squashfs", &format!("{MKFS} -comp lz4 -b 4K"), aspects());
    assert_get_restores_tree(&scratch);
    assert_random_reads(&scratch);
}

#[test]
fn every_compressor_and_layout_reads_as_in_the_kernel() {
    let scratch = with_tree(0);
    for flags in [
        "-comp gzip -Xcompression-level 1 -no-fragments -no-exports",
        "-comp lzo -Xalgorithm lzo1x_1 -always-use-fragments -b 16K",
        "-comp zstd -Xcompression-level 1 -b 1M -nopad",
        "-noI -noD -noF -noX -no-sparse -no-duplicates",
    ] {
        // Linux reads whole blocks, and a loop device drops a partial last one.
        let command = format!("{MKFS} {flags}; truncate -s %4096 image");
        assert_as_kernel(&scratch, "squashfs", &command, aspects());
    }
}

/// Linux reads no LZMA, and only the xz filters that it was built with.
#[test]
fn lzma_and_the_filters_of_xz_restore_the_tree() {
    let scratch = with_tree(0);
    scratch.sh("head -c 150K /bin/bash >tree/program").ok();
    for flags in ["-comp lzma", "-comp xz -Xbcj x86"] {
        scratch.sh(&format!("{MKFS} {flags}")).ok();
        assert_get_restores_tree(&scratch);
    }
}

#[test]
fn holes_parents_and_the_description_are_right() {
    let scratch = Scratch::new();
    let tree = "mkdir -p tree/a/b; truncate -s 8M tree/f; echo x >>tree/f; truncate -s 16M tree/f";
    scratch.sh(&format!("{tree}; {MKFS} -b 8K; ln -s ../../f tree/a/b/up; {MKFS} -b 8K")).ok();
    assert_eq!(scratch.platterfs(&["cat", "image", "/a/b/up"]).stdout.len(), 16 << 20);
    let info = scratch.platterfs(&["info", "image"]).ok();
    assert!(info.contains("squashfs") && info.contains("gzip"), "{info}");
    scratch.platterfs(&["mkdir", "image", "/new"]).fails_with(&["SquashFS"]);

    let mount = Mount::new(&scratch.path("image"), "");
    let file = std::fs::File::open(mount.path("f")).unwrap();
    assert_eq!(seek(&file, SeekFrom::Data(0)), Ok(8 << 20));
    assert_eq!(seek(&file, SeekFrom::Hole(8 << 20)), Ok((8 << 20) + 8192));
    assert_eq!(file.metadata().unwrap().blocks(), 16);
}
