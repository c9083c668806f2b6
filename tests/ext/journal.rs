//! Journals that debugfs wrote.

use super::*;

#[test]
fn a_pending_journal_is_replayed_in_memory_or_in_place() {
    for (options, open) in [
        ("-t ext3", "jo"),
        ("-t ext3", "jo -c"),
        ("-t ext4", "jo -c -v 2"),
        ("-t ext4 -O ^64bit", "jo -c -v 2"),
        ("-t ext4", "jo -c -v 3"),
    ] {
        println!("{options}, {open}");
        let scratch = Scratch::new();
        scratch.write("tree/note", [b'o'; 4096]);
        scratch.write("new", [b'n'; 2048]);
        // A block that starts like one of the journal's own is logged escaped.
        let magic = [&[0xc0, 0x3b, 0x39, 0x98][..], &[b'm'; 1020]].concat();
        scratch.write("magic", &magic);
        make(&scratch, "a.img", &format!("{options} -b 1024"));
        let [a, b, c, d] = [0, 1, 2, 3].map(|index| block_of(&scratch, "a.img", "note", index));
        // With version 1 checksums, e2fsck itself rejects a revoke record that debugfs wrote.
        let revoke = if open == "jo -c" {
            format!("jw -b {b} tree/note")
        } else {
            format!("jw -r {b} /dev/null")
        };
        let transactions =
            format!("jw -b {a},{b} new; jw -b {c} magic; {revoke}; jw -b {d} -c new");
        debugfs(&scratch, "a.img", &format!("{open}; {transactions}; jc"));
        scratch
            .sh("cp a.img before.img; cp a.img theirs.img; e2fsck -fy theirs.img || [ $? = 1 ]")
            .ok();
        scratch.sh("debugfs -R 'dump note expected' theirs.img").ok();
        let expected = scratch.read("expected");
        assert_eq!([expected[0], expected[1024], expected[2052], expected[3072]], *b"nomo");

        scratch.sh("$PLATTERFS cat a.img /note | cmp - expected; $PLATTERFS fsck a.img; cmp a.img before.img").ok();
        scratch
            .sh("$PLATTERFS put a.img new /new; debugfs -R 'cat note' a.img | cmp - expected")
            .ok();
        scratch.assert_clean("a.img");
        scratch.sh("$PLATTERFS fsck --repair before.img; debugfs -R 'cat note' before.img | cmp - expected").ok();
        scratch.assert_clean("before.img");
    }
}

#[test]
fn a_file_spread_over_more_groups_than_the_journal_holds_is_freed_in_steps() {
    let scratch = Scratch::new();
    scratch.sh("mke2fs -q -t ext4 -b 1024 -g 256 -N 64 -J size=1 -O meta_bg,^resize_inode a.img 300M; touch empty").ok();
    debugfs(
        &scratch,
        "a.img",
        "write empty wide; fallocate wide 0 280000; sif wide size 286721024",
    );
    scratch.assert_clean("a.img");
    let removal = scratch.platterfs(&["rm", "a.img", "/wide"]);
    assert_eq!(removal.exits(0).text(), "", "a transaction that outgrows the journal is logged");
    scratch.assert_clean("a.img");
}
