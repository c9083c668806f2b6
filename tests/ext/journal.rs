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
        scratch.sh("cp a.img lost.img").ok();
        debugfs(&scratch, "lost.img", "clri <8>");
        scratch.platterfs(&["fsck", "--repair", "lost.img"]).exits(1);
        scratch.sh("debugfs -R 'cat note' lost.img | cmp - expected").ok();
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

#[test]
fn more_orphans_than_a_transaction_holds_are_freed_in_steps() {
    let scratch = Scratch::new();
    scratch.sh("mkdir tree; (cd tree; seq 1400 | xargs touch); mke2fs -q -t ext4 -b 1024 -I 1024 -N 2000 -J size=1 -d tree a.img 16M").ok();
    let orphan = |ino: u32| {
        format!(
            "sif <{ino}> links_count 0; sif <{ino}> dtime @{}; ",
            if ino == 12 { 0 } else { ino - 1 }
        )
    };
    let unlink: String = (1..=1400).map(|name| format!("unlink {name}; ")).collect();
    debugfs(
        &scratch,
        "a.img",
        &format!("{unlink}{}ssv last_orphan 1411", (12..1412).map(orphan).collect::<String>()),
    );
    assert_eq!(scratch.platterfs(&["put", "a.img", "tree/1", "/new"]).exits(0).text(), "");
    scratch.assert_clean("a.img");
}

#[test]
fn a_journal_that_is_an_ordinary_file_is_read_and_left_alone() {
    let scratch = Scratch::new();
    scratch.sh("mke2fs -q -t ext3 -b 1024 a.img 8M; debugfs -R 'dump <8> journal' a.img; mke2fs -qF -t ext2 -b 1024 a.img").ok();
    debugfs(
        &scratch,
        "a.img",
        "write journal .journal; fallocate .journal 0 1023; feature has_journal; ssv journal_inum 12",
    );
    scratch.sh("$PLATTERFS fsck a.img; $PLATTERFS cat a.img /.journal | cmp - journal; $PLATTERFS put a.img journal /copy").ok();
    scratch.platterfs(&["rm", "a.img", "/.journal"]).fails_with(&["not permitted"]);
    scratch.sh("$PLATTERFS defrag a.img; $PLATTERFS fsck a.img; e2fsck -fn a.img").ok();
}
