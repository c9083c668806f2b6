//! What the kernel takes for granted in a volume that we have written.

use super::*;
use common::kernel::KernelMount;

#[test]
fn whoever_builds_an_index_records_the_sign_of_its_hash() {
    let scratch = with_tree();
    // An index that a growing directory gets, one that gains a name, and one that a repair builds.
    for (source, change) in [
        ("", "$PLATTERFS put a.img tree/many /many"),
        ("-d tree", "$PLATTERFS put a.img tree/small /many"),
        (
            "-d tree",
            "debugfs -w -R 'zap -f many -o 29 -l 1 -p 99 0' a.img; $PLATTERFS fsck --repair a.img || [ $? = 1 ]",
        ),
    ] {
        scratch
            .sh(&format!(
                "rm -f a.img; mke2fs -q -t ext2 {source} a.img 8M; e2fsck -fyD a.img || [ $? = 1 ]"
            ))
            .ok();
        debugfs(&scratch, "a.img", "ssv flags 0");
        scratch.sh(change).ok();
        assert_eq!(scratch.read("a.img")[1024 + 0x160], 1, "{change}");
        scratch.assert_clean("a.img");
        let _mount = KernelMount::new(&scratch.path("a.img"));
        scratch.sh("diff -r -x small tree/many a.kernel/many").ok();
    }
}

#[test]
fn a_block_of_an_inode_table_is_zeroed_at_first_use() {
    let scratch = with_tree();
    scratch.write("a.img", noise(5, 16 << 20));
    let options = "-b 4096 -g 1024 -N 1024 -O ^has_journal -E nodiscard,lazy_itable_init=1";
    scratch.sh(&format!("mke2fs -qF -t ext4 {options} a.img; $PLATTERFS put a.img tree/. /")).ok();
    let (image, groups) = (scratch.read("a.img"), scratch.tool("dumpe2fs", &["a.img"]).ok());
    let mut checked = 0;
    for group in groups.split("Inode table at ").skip(1) {
        let table: usize = group.split('-').next().unwrap().parse().unwrap();
        let unused = group.split(" unused inodes").next().unwrap().rsplit(' ').next().unwrap();
        let used = 256 - unused.parse::<usize>().unwrap_or(0);
        let rest = &image[table * 4096..][used * 256..used.next_multiple_of(16) * 256];
        assert!(rest.iter().all(|byte| *byte == 0), "after {used} inodes at block {table}");
        checked += rest.len();
    }
    assert!(checked > 0);
}

#[test]
fn an_inline_file_grows_only_as_far_as_its_next_map_reaches() {
    let scratch = with_tree();
    make(&scratch, "a.img", "-t ext2 -b 1024 -I 256 -O inline_data");
    let script = "! truncate -s 100G small && ! fallocate -o 100G -l 1 small &&
        ! dd if=big of=small bs=1 count=1 seek=100G conv=notrunc,fsync && truncate -s 16G medium";
    mounted(&scratch, "a.img", script);
    assert_eq!(scratch.platterfs(&["cat", "a.img", "/small"]).ok(), "alpha\n");
    scratch.assert_clean("a.img");
}

#[test]
fn defrag_leaves_an_immutable_file_where_it_is() {
    let scratch = Scratch::new();
    scratch.write("small", noise(1, 16384));
    scratch.write("large", noise(2, 120_000));
    scratch.make_image("a.img", "ext4", 16);
    let holes = |name| {
        format!(
            "write small {name}1; write small {name}2; write small {name}3; rm {name}2; write large {name}"
        )
    };
    debugfs(
        &scratch,
        "a.img",
        &format!("{}; {}; sif loader flags 0x80010", holes("loader"), holes("plain")),
    );
    let blocks = |name| scratch.tool("debugfs", &["-R", &format!("blocks {name}"), "a.img"]).ok();
    let before = [blocks("loader"), blocks("plain")];
    scratch.platterfs(&["defrag", "a.img"]).ok();
    assert_eq!(blocks("loader"), before[0]);
    assert_ne!(blocks("plain"), before[1]);
    scratch.assert_clean("a.img");
}

#[test]
fn noload_shows_the_volume_without_its_journal() {
    let scratch = with_tree();
    make(&scratch, "a.img", "-t ext3 -b 1024");
    scratch.write("block", [b'x'; 1024]);
    let block = block_of(&scratch, "a.img", "/small", 0);
    debugfs(&scratch, "a.img", &format!("jo; jw -b {block} block; jc"));
    let script = "mkdir m; cp a.img before.img; trap '$PLATTERFS unmount m' EXIT
        $PLATTERFS mount -o ro,noload a.img m; cat m/small";
    assert!(scratch.sh(script).ok().ends_with("alpha\n"));
    scratch.sh("cmp a.img before.img").ok();
    assert_eq!(scratch.platterfs(&["cat", "a.img", "/small"]).ok(), "xxxxxx");
}

#[test]
fn a_file_without_extents_stays_below_block_2_to_the_32() {
    let scratch = Scratch::new();
    // The image takes 17 MiB. Its groups have 8 inodes and 32 MiB, and 262,144 starts at 2^32.
    let script = "truncate -s 8200G a.img; touch empty
        mke2fs -qF -t ext4 -b 2048 -N 1000 -G 262144 -O ^has_journal,^resize_inode,sparse_super2 \
            -E lazy_itable_init=1,nodiscard,num_backup_sb=0 a.img";
    scratch.sh(script).ok();
    let place = |name: &str, group: u32| {
        let ino = group * 8 + 1;
        format!("copy_inode seed <{ino}>; seti <{ino}>; ln <{ino}> {name}")
    };
    let seed = "write empty seed; sif seed flags 0; sif seed block[0] 0; sif seed block[1] 0";
    let (above, edge) = (place("above", 262_399), place("edge", 262_143));
    debugfs(&scratch, "a.img", &format!("{seed}; {above}; {edge}"));
    let script = "echo first >> above; echo first >> edge; sync edge
        fallocate -l 40M edge; echo last >> edge";
    mounted(&scratch, "a.img", script);
    let script = "debugfs -c -R 'cat above' a.img; debugfs -c -R 'cat edge' a.img | tr -d '\\0'";
    assert_eq!(scratch.sh(script).ok(), "first\nfirst\nlast\n");
}
