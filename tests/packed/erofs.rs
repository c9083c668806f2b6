//! EROFS, with each layout of mkfs.erofs.

use crate::common::trees::Aspects;
use crate::samples::{assert_as_kernel, assert_get_restores_tree, assert_random_reads, with_tree};

/// We count the blocks of a file that is only a packed tail or a fragment, where Linux shows none.
fn aspects() -> Aspects {
    Aspects::all() - Aspects::BLOCK_COUNTS
}

#[test]
fn an_aged_tree_reads_as_in_the_kernel() {
    let scratch = with_tree(60);
    assert_as_kernel(&scratch, "erofs", "mkfs.erofs --quiet -zlz4 image tree", Aspects::all());
    assert_get_restores_tree(&scratch);
    assert_random_reads(&scratch);
}

#[test]
fn every_layout_reads_as_in_the_kernel() {
    let scratch = with_tree(0);
    for flags in [
        "-T1700000000",
        "-Enoinline_data,force-inode-extended -x1",
        "--chunksize=8192",
        "--chunksize=4096 -Eforce-chunk-indexes",
        "-zlz4 -C65536 -Eztailpacking",
    ] {
        let command = format!("mkfs.erofs --quiet {flags} image tree");
        assert_as_kernel(&scratch, "erofs", &command, aspects());
    }
    assert_random_reads(&scratch);
}

/// Newer kernels reject what older versions of mkfs.erofs make with this flag.
#[test]
fn the_full_index_restores_the_tree() {
    let scratch = with_tree(0);
    scratch.sh("mkfs.erofs --quiet -zlz4 -Elegacy-compress image tree").ok();
    assert_get_restores_tree(&scratch);
}

#[test]
fn data_on_a_missing_device_is_an_error() {
    let scratch = with_tree(0);
    scratch.sh("touch blob; mkfs.erofs --quiet --chunksize=4096 --blobdev=blob image tree").ok();
    scratch.platterfs(&["cat", "image", "/mixed"]).fails_with(&["extra device 1"]);
}

#[test]
#[ignore = "needs erofs-utils 1.9 with all four compressors, as MKFS_EROFS or mkfs.erofs"]
fn the_newer_features_read_as_in_the_kernel() {
    let scratch = with_tree(20);
    // Linux numbers the inodes of a metabox in its own way.
    let aspects = aspects() - Aspects::INODE_NUMBERS;
    for flags in [
        "-zlzma,0 -C16384",
        "-zdeflate,1 -Eztailpacking",
        "-zzstd,1 -C131072 -Efragments",
        "-zlz4 -Ededupe,fragments,ztailpacking",
        "-zlz4 -Eall-fragments -b512 --xattr-prefix=user.sha",
        "-zlzma,0 -Ededupe,legacy-compress -C8192",
        "-zdeflate,1 -Ededupe,fragments,legacy-compress",
        "-zzstd,1 -Ededupe",
        "-zzstd,1 -E48bit,fragments,dot-omitted --max-extent-bytes=32768 -C32768",
        "-zzstd,1 -E48bit --max-extent-bytes=65536 -C65536",
        "-zlz4 -Eztailpacking,fragments -m4096 --xattr-prefix=user.sha",
        "-E48bit --chunksize=4096 -b1024",
    ] {
        let command = format!("${{MKFS_EROFS:-mkfs.erofs}} --quiet {flags} image tree");
        assert_as_kernel(&scratch, "erofs", &command, aspects);
        assert_random_reads(&scratch);
    }
}
