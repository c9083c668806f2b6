//! Discs with two trees, and the empty volumes that mkudffs makes for each medium.

use crate::common::mount::Mount;
use crate::common::trees::{Aspects, assert_same_tree};
use crate::common::{Scratch, noise};

fn bridge_disc() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("tree/sources/Install Image số 1.wim", noise(1, 300_000));
    scratch.write("tree/readme.txt", "text");
    scratch.sh("genisoimage -quiet -udf -input-charset utf-8 -V SETUP -o disc.iso tree").ok();
    scratch
}

#[test]
fn iso_9660_stays_the_default_and_a_notice_names_the_udf_tree() {
    let listing = bridge_disc().platterfs(&["ls", "disc.iso", "/"]).exits(0);
    assert_eq!(listing.text(), "README.TXT\nSOURCES\n");
    assert!(listing.stderr.contains("--volume udf"), "{}", listing.stderr);
}

#[test]
fn the_udf_tree_is_chosen_by_name() {
    let scratch = bridge_disc();
    let listing = scratch.platterfs(&["ls", "--volume", "udf", "disc.iso", "/"]).exits(0);
    assert_eq!((&*listing.text(), &*listing.stderr), ("readme.txt\nsources\n", ""));
    let mount = Mount::new(&scratch.path("disc.iso"), "volume=udf");
    assert_eq!(assert_same_tree(&mount.dir, &scratch.path("tree"), Aspects::MTIMES), 3);
    mount.unmount();
    let mkdir = ["mkdir", "--volume", "udf", "disc.iso", "/new"];
    scratch.platterfs(&mkdir).fails_with(&["only reads UDF"]);
}

#[test]
fn the_two_trees_of_a_hybrid_disc_do_not_contest_each_other() {
    let scratch = bridge_disc();
    scratch.sh("truncate -s 4M disc.iso; echo 4096,,ef | sfdisk -q disc.iso").ok();
    scratch.tool("mkfs.fat", &["--offset", "4096", "disc.iso", "2048"]).ok();
    let listing = scratch.platterfs(&["ls", "--offset", "0", "disc.iso", "/"]).exits(0);
    assert!(!listing.stderr.contains("signatures of both"), "{}", listing.stderr);
    let text = scratch.platterfs(&["cat", "--volume", "udf", "disc.iso", "/readme.txt"]).ok();
    assert_eq!(text, "text");
}

#[test]
fn a_later_session_that_is_not_read_gets_a_notice() {
    let scratch = Scratch::new();
    scratch
        .sh("mkudffs --new-file -m cdr disc 2000; mkudffs -m cdr --startblock 320 disc 2000")
        .ok();
    let listing = scratch.platterfs(&["ls", "disc", "/"]).exits(0);
    assert!(listing.stderr.contains("another UDF session"), "{}", listing.stderr);
}

#[test]
fn every_medium_of_mkudffs_opens_with_the_label_and_uuid_of_blkid() {
    for flags in [
        "-m hd -b 512 --bootarea mbr",
        "-m hd -b 1024 --strategy 4096 --space unalloctable",
        "-m dvdram -r 1.02",
        "-m dvdrw -r 1.50",
        "-m cdr -r 1.50",
        "-m cdr --closed",
        "-m dvdr",
        "-m bdr -r 2.60",
    ] {
        let scratch = Scratch::new();
        scratch.sh(&format!("mkudffs --new-file --label 'Đĩa 1' {flags} disc 20000")).ok();
        let info = scratch.platterfs(&["info", "disc"]).ok();
        let uuid = scratch.tool("blkid", &["-p", "-o", "value", "-s", "UUID", "disc"]).ok();
        assert!(uuid.len() == 17 && info.contains(uuid.trim()), "{flags}: {uuid} {info}");
        assert!(info.contains("Đĩa 1"), "{flags}: {info}");
        let listing = scratch.platterfs(&["ls", "disc", "/"]).exits(0);
        assert_eq!((&*listing.text(), &*listing.stderr), ("", ""), "{flags}");
    }
}

#[test]
fn a_truncated_disc_gives_a_notice_and_an_error() {
    let scratch = bridge_disc();
    scratch.tool("truncate", &["-s", "700K", "disc.iso"]).ok();
    let cat = ["cat", "--volume", "udf", "disc.iso", "/sources/Install Image số 1.wim"];
    scratch.platterfs(&cat).fails_with(&["download it again", "truncated"]);
}
