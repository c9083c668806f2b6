//! Volumes on which a repair could lose files by believing a field, and those with rarer features.

use super::*;

/// Has `a.img` repaired, to the satisfaction of e2fsck and with all of the tree in it.
#[track_caller]
fn repair_whole(scratch: &Scratch, code: i32) {
    scratch.platterfs(&["fsck", "--repair", "a.img"]).exits(code);
    scratch.assert_clean("a.img");
    assert_holds_tree(scratch, "a.img", "/");
}

/// The number after `label` in what dumpe2fs prints.
fn dumped(scratch: &Scratch, label: &str) -> u64 {
    let text = scratch.tool("dumpe2fs", &["a.img"]).ok();
    let rest = text.split_once(label).unwrap().1.trim_start();
    rest.split(|c: char| !c.is_ascii_digit()).next().unwrap().parse().unwrap()
}

#[test]
fn inodes_past_a_stale_count_are_found() {
    let scratch = with_tree();
    for options in ["-t ext4 -N 600", "-t ext4 -N 600 -O ^metadata_csum,uninit_bg"] {
        make(&scratch, "good.img", options);
        for damage in [
            "set_bg 1 flags 1; set_bg 1 itable_unused 200; set_bg 1 free_inodes_count 200; set_bg 1 checksum calc",
            "set_bg 0 itable_unused 189; freei <12> 189; set_bg 0 free_inodes_count 189; set_bg 0 checksum calc",
            "set_bg 0 flags 1; set_bg 0 itable_unused 200; set_bg 1 flags 1",
        ] {
            println!("{options}: {damage}");
            scratch.sh("cp good.img a.img").ok();
            debugfs(&scratch, "a.img", damage);
            repair_whole(&scratch, 1);
        }
    }
}

#[test]
fn fields_with_a_wrong_checksum_free_nothing() {
    let scratch = with_tree();
    make(&scratch, "a.img", "-t ext4 -b 4096");
    scratch.sh("cp a.img good.img").ok();
    debugfs(
        &scratch,
        "a.img",
        "sif big links_count 0; sif big dtime 1700000000; sif big checksum 1",
    );
    repair_whole(&scratch, 1);

    // The count of blocks, in a superblock that has no backup.
    scratch.sh("cp good.img a.img").ok();
    let end = block_of(&scratch, "a.img", "other", 0) as u32;
    scratch.patch("a.img", 1024 + 4, &end.to_le_bytes());
    scratch.sh("cp a.img before.img").ok();
    assert!(
        scratch.platterfs(&["fsck", "--repair", "a.img"]).exits(4).text().contains("no backup")
    );
    scratch.sh("cmp a.img before.img").ok();
}

#[test]
fn a_backup_that_calls_itself_group_0_is_used() {
    let scratch = with_tree();
    make(&scratch, "a.img", "-t ext4 -b 1024");
    scratch.patch("a.img", 8193 * 1024, &scratch.read("a.img")[1024..2048]);
    scratch.patch("a.img", 1024, &[0; 1024]);
    repair_whole(&scratch, 1);
}

#[test]
fn the_record_of_errors_is_cleared() {
    let scratch = with_tree();
    for (state, code) in [(3, 1), (1, 0)] {
        make(&scratch, "a.img", "-t ext4");
        debugfs(
            &scratch,
            "a.img",
            &format!(
                "ssv state {state}; ssv error_count 5; ssv wtime 20370101; ssv last_error_time 1700000000"
            ),
        );
        repair_whole(&scratch, code);
        assert!(!scratch.tool("dumpe2fs", &["-h", "a.img"]).ok().contains(" error"));
    }
}

#[test]
fn a_resize_inode_in_another_order_is_left_alone() {
    let scratch = with_tree();
    make(&scratch, "a.img", "-t ext2 -b 1024");
    let stat = scratch.sh("debugfs -R 'stat <7>' a.img | grep -oP 'DIND\\):\\K\\d+'").ok();
    let top = stat.trim().parse::<usize>().unwrap() * 1024;
    let mut slots = scratch.read("a.img")[top..top + 1024].as_chunks::<4>().0.to_vec();
    let last = slots.iter().rposition(|slot| *slot != [0; 4]).unwrap();
    slots.swap(0, last);
    scratch.patch("a.img", top as u64, slots.as_flattened());
    debugfs(&scratch, "a.img", &format!("sif <7> size {}", (12 + 256 * last + 1) * 1024));
    scratch.assert_clean("a.img");
    repair_whole(&scratch, 0);
}

#[test]
fn metadata_with_no_place_and_no_backup_gets_one() {
    let scratch = with_tree();
    make(&scratch, "good.img", "-t ext4 -b 4096 -G 4 -O ^metadata_csum");
    for field in ["block_bitmap", "inode_bitmap", "inode_table"] {
        scratch.sh("cp good.img a.img").ok();
        debugfs(&scratch, "a.img", &format!("set_bg 0 {field} 999999"));
        repair_whole(&scratch, 1);
    }
}

#[test]
fn metadata_on_the_list_of_bad_blocks_costs_no_file() {
    let scratch = with_tree();
    make(&scratch, "a.img", "-t ext2 -b 1024");
    let (bitmap, table) = (dumped(&scratch, "Inode bitmap at"), dumped(&scratch, "Inode table at"));
    let bad = [1, 2, bitmap, table, table + 5, table + 200, block_of(&scratch, "a.img", "big", 3)];
    let list = (0..).zip(bad).map(|(slot, block)| format!("sif <1> block[{slot}] {block}; "));
    debugfs(&scratch, "a.img", &list.collect::<String>());
    repair_whole(&scratch, 1);
    assert_ne!(dumped(&scratch, "Inode bitmap at"), bitmap);
    assert_eq!(scratch.tool("dumpe2fs", &["-b", "a.img"]).ok().lines().count(), 3);
}

#[test]
fn shared_blocks_are_copied_on_request_or_the_space_is_named() {
    let scratch = Scratch::new();
    scratch.write("tree/a", noise(1, 2 << 20));
    scratch.write("tree/b", "");
    scratch
        .sh("mke2fs -q -t ext4 -b 4096 -O ^has_journal -N 32 -d tree a.img 3M; cp tree/a tree/b")
        .ok();
    debugfs(&scratch, "a.img", "feature shared_blocks; copy_inode a b");
    scratch.sh("$PLATTERFS fsck a.img; $PLATTERFS fsck --repair a.img; cp a.img before.img").ok();
    scratch.assert_clean("a.img");
    scratch.platterfs(&["put", "a.img", "tree/a", "/c"]).fails_with(&["shared_blocks"]);

    let refusal = scratch.platterfs(&["fsck", "--repair", "--unshare", "a.img"]).exits(4).text();
    assert!(refusal.contains("need 2.0 MiB of free space"), "{refusal}");
    scratch.sh("cmp a.img before.img; truncate -s 5M a.img; resize2fs a.img").ok();
    scratch.platterfs(&["fsck", "--repair", "--unshare", "a.img"]).exits(1);
    scratch.assert_clean("a.img");
    assert_holds_tree(&scratch, "a.img", "/");
    scratch.sh("$PLATTERFS rm a.img /a; debugfs -R 'cat b' a.img | cmp - tree/b").ok();
    scratch.assert_clean("a.img");
}

#[test]
fn values_in_inodes_of_their_own_survive_a_repair() {
    let scratch = with_tree();
    make(&scratch, "a.img", "-t ext4 -b 1024 -O ea_inode");
    let value = noise(1, 5000);
    let kernel = common::kernel::KernelMount::new(&scratch.path("a.img"));
    for file in ["big", "other", "dir"] {
        let flags = rustix::fs::XattrFlags::empty();
        rustix::fs::setxattr(kernel.dir.join(file), "user.large", &value, flags).unwrap();
    }
    drop(kernel);
    repair_whole(&scratch, 0);
    let holder = dumped(&scratch, "Free inodes:");
    let holder = dumped(&scratch, "Inode count:") - holder;
    let damage =
        format!("sif <{holder}> version 1; sif <{holder}> flags 0x80000; sif big blocks 2");
    debugfs(&scratch, "a.img", &damage);
    repair_whole(&scratch, 1);
    scratch.tool("debugfs", &["-R", "ea_get -f value big user.large", "a.img"]).ok();
    assert_eq!(scratch.read("value"), value);

    // A power cut without a journal can leave the value unwritten. Linux then refuses to read it.
    debugfs(&scratch, "a.img", &format!("zap_block -f <{holder}> 1"));
    repair_whole(&scratch, 1);
    assert!(!scratch.tool("debugfs", &["-R", "ea_list big", "a.img"]).ok().contains("user.large"));
    let saved = scratch.platterfs(&["ls", "a.img", "/lost+found"]).ok();
    assert_eq!(saved, format!("#{holder}\n"));
}

#[test]
fn protected_files_keep_their_bytes() {
    let scratch = Scratch::new();
    scratch.write("context", [&[1, 1, 4, 0][..], &noise(1, 24)].concat());
    scratch.write("tree/signed", noise(2, 20_000));
    for name in ["sixteen letters!", "a plain file in it"] {
        scratch.write(format!("tree/secret/{name}"), noise(3, 4096));
    }
    make(&scratch, "a.img", "-t ext4 -b 4096 -O encrypt,verity,^metadata_csum");
    let encrypt = |path| format!("ea_set -f context {path} c; sif {path} flags 0x80800; ");
    let paths = ["secret", "\"secret/sixteen letters!\""];
    debugfs(
        &scratch,
        "a.img",
        &(paths.map(encrypt).concat() + "sif signed flags 0x180000; sif signed size 100"),
    );
    // debugfs cannot name the contexts' namespace, whose number is an entry's second byte.
    let image = scratch.read("a.img");
    let is_context = |entry: &[u8]| entry[..2] == [1, 0] && entry[8] == 28 && entry[16] == b'c';
    for (at, _) in (0..)
        .step_by(4)
        .zip(image[..1 << 20].windows(17).step_by(4))
        .filter(|(_, entry)| is_context(entry))
    {
        scratch.patch("a.img", at + 1, &[9]);
    }
    let report = scratch.platterfs(&["fsck", "--repair", "a.img"]).exits(1).text();
    assert!(report.contains("`a plain file in it` is not encrypted"), "{report}");
    scratch.assert_clean("a.img");
    let script = "debugfs -R 'cat \"secret/sixteen letters!\"' a.img | cmp - tree/secret/s*
        $PLATTERFS get a.img /lost+found found; cmp found/* tree/secret/a*
        debugfs -R 'stat signed' a.img | grep -q 'Size: 100$'";
    scratch.sh(script).ok();
}

#[test]
fn quotas_are_counted_again_and_their_files_made_anew() {
    let scratch = with_tree();
    make(&scratch, "good.img", "-t ext4 -O quota,project -E quotatype=usrquota:grpquota:prjquota");
    scratch.sh("cp good.img a.img; $PLATTERFS rm -r a.img /lost+found").ok();
    repair_whole(&scratch, 0);
    for damage in [
        "sif big uid 1000; sif dir gid 70000; sif other projid 7",
        "clri <3>",
        "zap_block -f <4> 0",
        "zap_block -f <4> -p 9 1",
        "ssv usr_quota_inum 14",
        "ssv prj_quota_inum 14",
    ] {
        println!("{damage}");
        scratch.sh("cp good.img a.img").ok();
        debugfs(&scratch, "a.img", damage);
        scratch.platterfs(&["fsck", "a.img"]).exits(4);
        repair_whole(&scratch, 1);
    }
}

#[test]
fn names_that_fold_alike_are_told_apart() {
    let scratch = with_tree();
    scratch.write("tree/many/Straße", "one");
    scratch.write("tree/many/STRASSE", "two");
    make(&scratch, "a.img", "-t ext4 -O casefold");
    debugfs(&scratch, "a.img", "sif many flags 0x40081000");
    let report = scratch.platterfs(&["fsck", "--repair", "a.img"]).exits(1).text();
    assert!(report.contains("names two files"), "{report}");
    scratch.assert_clean("a.img");
    let mut both = ["/many/strasse", "/many/strasse~0"]
        .map(|path| scratch.platterfs(&["cat", "a.img", path]).ok());
    both.sort();
    assert_eq!(both, ["one", "two"]);
}

#[test]
fn a_repair_heeds_multiple_mount_protection_and_repairs_its_block() {
    let scratch = with_tree();
    make(&scratch, "a.img", "-t ext4 -b 1024 -O ^metadata_csum");
    scratch.tool("tune2fs", &["-O", "mmp", "a.img"]).ok();
    let at = dumped(&scratch, "MMP block number:") * 1024;
    // A volume that needs repair, with the sequence number that e2fsck holds it by.
    scratch.patch("a.img", 1024 + 58, &[0]);
    scratch.patch("a.img", at + 4, &0xe24d_4d50u32.to_le_bytes());
    scratch.sh("cp a.img before.img").ok();
    scratch.platterfs(&["fsck", "--repair", "a.img"]).fails_with(&["mmp"]);
    scratch.sh("cmp a.img before.img").ok();
    scratch.patch("a.img", at, &[7; 8]);
    repair_whole(&scratch, 1);
}

#[test]
fn an_extent_that_is_out_of_order_costs_no_other() {
    let scratch = with_tree();
    scratch.write("tree/dense", noise(4, 4096));
    make(&scratch, "good.img", "-t ext4 -b 1024");
    let start = block_of(&scratch, "good.img", "dense", 0);
    // Three extents in place of one. The first claims to come last, or the last first.
    for firsts in [[900, 1, 2], [0, 1, 0]] {
        let extents = firsts.into_iter().zip([1, 1, 2]).zip(start..);
        let words = extents.flat_map(|((first, len), start)| [first, len, start]);
        let map = (3..).zip(words).map(|(slot, word)| format!("sif dense block[{slot}] {word}; "));
        scratch.sh("cp good.img a.img").ok();
        debugfs(&scratch, "a.img", &(map.collect::<String>() + "sif dense block[0] 0x3f30a"));
        repair_whole(&scratch, 1);
    }
}

#[test]
fn an_extent_that_is_too_long_or_too_far_costs_no_data() {
    let scratch = Scratch::new();
    scratch.write("tree/dense", noise(4, 4096));
    scratch.write("tree/neighbour", noise(5, 40_000));
    make(&scratch, "good.img", "-t ext4 -b 1024");
    let start = block_of(&scratch, "good.img", "dense", 0);
    // Each extent is its first file block, its length, and its first block on the volume.
    let too_long = [0, 30, start + 3, 1, 3, start];
    let too_far = [u32::MAX.into(), 1, start + 3, 1, 3, start];
    let data = scratch.read("tree/dense");
    scratch.write("tree/dense", [&data[3072..], &data[..3072]].concat());
    for words in [too_long, too_far] {
        let map = (3..).zip(words).map(|(slot, word)| format!("sif dense block[{slot}] {word}; "));
        scratch.sh("cp good.img a.img").ok();
        debugfs(&scratch, "a.img", &(map.collect::<String>() + "sif dense block[0] 0x2f30a"));
        repair_whole(&scratch, 1);
    }
}

#[test]
fn an_inline_directory_keeps_its_names_without_its_attribute() {
    let scratch = Scratch::new();
    scratch.write("tree/dir/file", "alpha\n");
    make(&scratch, "a.img", "-t ext4 -b 1024 -I 256 -O inline_data");
    let place = scratch.tool("debugfs", &["-R", "imap dir", "a.img"]).ok();
    let (block, offset) =
        place.split_once("at block ").unwrap().1.split_once(", offset 0x").unwrap();
    let inode =
        block.parse::<u64>().unwrap() * 1024 + u64::from_str_radix(offset.trim(), 16).unwrap();
    // The length of the first attribute's name.
    scratch.patch("a.img", inode + 164, &[5]);
    repair_whole(&scratch, 1);
}
