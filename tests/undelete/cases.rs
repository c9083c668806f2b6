//! Single cases: lost fields, reused clusters, hostile names, and the destination.

use serde_json::Value;

use crate::common::kernel::KernelMount;
use crate::common::{Scratch, noise};
use crate::ntfs3g::{fill, new_volume};

/// Recovers into `out`, and returns `prospects path` for each file.
fn undelete(scratch: &Scratch, image: &str) -> Vec<String> {
    let report = scratch.platterfs(&["undelete", "--json", image, "out"]).exits(0).json();
    let files = report.as_array().unwrap().iter().filter(|item| item["type"] == "file");
    let text = |value: &Value| value.as_str().unwrap_or("-").to_owned();
    files.map(|file| format!("{} {}", text(&file["prospects"]), text(&file["saved_as"]))).collect()
}

fn position(scratch: &Scratch, image: &str, bytes: &[u8]) -> u64 {
    scratch.read(image).windows(bytes.len()).position(|found| found == bytes).unwrap() as u64
}

/// A FAT12 volume, and the files `one`, `two` and `three` beside it.
fn card() -> Scratch {
    let scratch = Scratch::new();
    scratch.make_image("card.img", "fat12", 2);
    for (seed, name) in (1..).zip(["one", "two", "three"]) {
        scratch.write(name, noise(seed, 10_000 * seed as usize));
    }
    scratch
}

#[test]
fn the_list_shows_prospects_size_and_time_and_writes_nothing() {
    let scratch = card();
    let script = "touch -d '2020-02-03 04:05' one; mcopy -m -i card.img one '::Long name.txt'
        mcopy -m -i card.img one ::ALONE.TXT; mcopy -m -i card.img one ::IMG_1.JPG
        mcopy -i card.img two ::IMG_2.JPG; mdel -i card.img '::*.txt' ::IMG_1.JPG";
    scratch.sh(script).ok();
    let list = scratch.platterfs(&["undelete", "--list", "card.img"]).ok();
    let line = |name| format!("whole              10000 2020-02-03 04:05 /{name}\n");
    assert_eq!(list, ["IMG_1.JPG", "Long name.txt", "_LONE.TXT"].map(line).concat());
    scratch.platterfs(&["undelete", "card.img"]).exits(2);
    scratch.platterfs(&["undelete", "card.img", "out"]).ok();
    assert_eq!(scratch.sh("cmp one out/IMG*; date -r out/IMG* +%F").ok(), "2020-02-03\n");
}

#[test]
fn a_file_that_steps_over_clusters_in_use_is_a_guess() {
    let scratch = card();
    let script = "mcopy -i card.img one two ::; mdel -i card.img ::one
        mcopy -i card.img three ::; mdel -i card.img ::three";
    scratch.sh(script).ok();
    assert_eq!(undelete(&scratch, "card.img"), ["guess _hree"]);
    scratch.sh("cmp three out/_hree").ok();
}

#[test]
fn a_file_whose_clusters_were_reused_is_overwritten_and_a_renamed_one_is_not_deleted() {
    let scratch = card();
    let script = "mmd -i card.img ::a; mcopy -i card.img one three ::a; mdel -i card.img '::a/*'
        mcopy -i card.img two ::; mmd -i card.img ::b; mmove -i card.img ::two ::b";
    scratch.sh(script).ok();
    assert_eq!(
        undelete(&scratch, "card.img"),
        ["overwritten a/_hree.overwritten", "overwritten -"]
    );
}

#[test]
fn two_files_of_one_name_both_come_out_and_nothing_is_replaced() {
    let scratch = card();
    let script = "mcopy -i card.img one ::A.TXT; mcopy -i card.img two ::B.TXT
        mdel -i card.img '::*'; mkdir out; echo mine >victim; ln -s ../victim out/_.TXT";
    scratch.sh(script).ok();
    assert_eq!(undelete(&scratch, "card.img"), ["whole _ (2).TXT", "whole _ (3).TXT"]);
    scratch.sh("cat out/*\\)* | cmp - <(cat one two); grep -qx mine victim").ok();
}

#[test]
fn names_from_the_image_stay_below_the_destination() {
    let scratch = card();
    let script =
        "mmd -i card.img ::Link; mcopy -i card.img one ::Link/xxxxx+; mdeltree -i card.img ::Link
        mkdir out elsewhere; ln -s ../elsewhere out/Link";
    scratch.sh(script).ok();
    let name = position(&scratch, "card.img", b"x\0x\0x\0x\0x\0");
    scratch.patch("card.img", name, b".\0.\0/\0\x1b\0x\0");
    scratch.patch("card.img", name + 6, b"x\0\x1b\0");
    let list = scratch.platterfs(&["undelete", "card.img", "out"]).ok();
    assert!(list.contains(r"/Link/.._x\u{1b}+"), "{list}");
    scratch.sh("cmp one out/Link\\ \\(2\\)/.._*; rmdir elsewhere").ok();
}

#[test]
fn a_high_word_that_windows_cleared_is_guessed() {
    let scratch = card();
    scratch.make_image("card.img", "fat32", 40);
    scratch.write("photo.jpg", [&b"\xff\xd8\xff\xe0"[..], &noise(4, 5000)].concat());
    // FSInfo's hint makes mtools allocate past cluster 65,535.
    scratch.sh("mcopy -i card.img three ::Low+; mdel -i card.img ::Low+").ok();
    scratch.patch("card.img", 512 + 492, &65_540u32.to_le_bytes());
    scratch.sh("mmd -i card.img ::Trip; mcopy -i card.img photo.jpg ::Trip/Photo.jpg").ok();
    scratch.sh("mdeltree -i card.img ::Trip").ok();
    for name in [b"\xe5RIP       ", b"\xe5HOTO   JPG"] {
        let high_word = position(&scratch, "card.img", name) + 20;
        assert_eq!(scratch.read("card.img")[high_word as usize], 1);
        scratch.patch("card.img", high_word, &[0]);
    }
    let found = undelete(&scratch, "card.img");
    assert!(found.contains(&"guess Trip/Photo.jpg".into()), "{found:?}");
    scratch.sh("cmp photo.jpg out/Trip/Photo.jpg").ok();
}

#[test]
fn the_directories_of_a_quickly_formatted_card_are_found() {
    let scratch = card();
    scratch.sh("mmd -i card.img ::a ::a/b; mcopy -i card.img two ::a/b; mkfs.fat card.img").ok();
    assert_eq!(undelete(&scratch, "card.img"), ["whole #2/b/two"]);
    scratch.sh("cmp two out/*/b/two").ok();
}

#[test]
fn compressed_and_sparse_ntfs_files_and_streams_come_back() {
    let scratch = new_volume(8, "-C");
    scratch.sh("seq 50000 >text; dd if=text of=sparse bs=1M seek=9 status=none").ok();
    let script = "cp ../text ../sparse .; echo -n side >text:stream; rm text sparse";
    fill(&scratch, "compression,streams_interface=windows", script);
    assert_eq!(undelete(&scratch, "ntfs.img"), ["whole sparse", "whole text", "whole text:stream"]);
    scratch.sh("cmp text out/text; cmp sparse out/sparse").ok();
    assert_eq!(scratch.read("out/text:stream"), b"side");
}

#[test]
fn ext_inodes_that_keep_their_maps_come_back_without_a_journal() {
    for format in ["ext2", "ext4"] {
        let scratch = card();
        scratch.make_image("card.img", format, 4);
        let commands =
            r"mkdir a\ncd a\nwrite one one\nwrite three three\nrm one\nrm three\ncd /\nrmdir a";
        scratch.sh(&format!(r"printf '{commands}\n' | debugfs -w card.img")).ok();
        assert_eq!(undelete(&scratch, "card.img"), ["whole a/one", "whole a/three"]);
        scratch.sh("cmp one out/a/one; cmp three out/a/three").ok();
    }
}

/// The manual's table of what our own `rm` leaves.
#[test]
fn what_our_rm_leaves_and_trim_erases() {
    for (format, is_found) in [("fat16", true), ("exfat", true), ("ext4", false), ("ext2", false)] {
        let scratch = card();
        scratch.make_image("card.img", format, 16);
        scratch.sh("$PLATTERFS put card.img two /Two+; $PLATTERFS rm card.img /Two+").ok();
        let found = undelete(&scratch, "card.img");
        assert_eq!(found == ["whole Two+"], is_found, "{format}: {found:?}");
        assert_eq!(scratch.sh("cmp two out/Two+").code == Some(0), is_found, "{format}");
        scratch.sh("$PLATTERFS trim card.img; rm -r out").ok();
        assert!(undelete(&scratch, "card.img").iter().all(|it| it == "overwritten -"), "{format}");
    }
}

#[test]
fn the_destination_may_not_be_on_the_volume_itself() {
    let scratch = Scratch::new();
    let mount = KernelMount::new(&scratch.make_image("card.img", "ext4", 4));
    let refused = scratch.platterfs(&["undelete", "card.img", "card.kernel/new/out"]);
    refused.fails_with(&["on the volume that holds the deleted files"]);
    assert!(!mount.dir.join("new").exists());
}

#[test]
fn a_copy_that_cannot_be_finished_is_removed_and_fails_the_command() {
    let scratch = card();
    scratch.sh("mcopy -i card.img one three ::; mdel -i card.img '::*'").ok();
    scratch
        .sh("ulimit -f 20; $PLATTERFS undelete card.img out")
        .fails_with(&["_hree", "too large"]);
    assert_eq!(scratch.sh("ls out").ok(), "_ne\n");
}
