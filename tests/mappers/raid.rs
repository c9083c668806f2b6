//! Members of Linux's RAID.

use crate::images::{assert_never_written, assert_reads, run, scene};

#[test]
fn a_mirror_of_every_metadata_version_is_read_and_never_written() {
    let names = ["md0.90", "md1.0", "md1.1", "md1.2"];
    let scratch = scene(&names);
    for name in names {
        assert_reads(&scratch, name, name);
        assert_never_written(&scratch, name, "", &["RAID"]);
    }
    assert_reads(&scratch, "--as linux_raid_member md0.90", "md0.90");
}

#[test]
fn of_two_mirrors_the_current_one_is_read() {
    let scratch = scene(&["nas.img"]);
    assert_reads(&scratch, "--volume nas/share nas.img", "current");
    assert_eq!(run(&scratch, "ls --partition 2 nas.img").exits(0).stderr, "");
    assert_never_written(&scratch, "nas.img", "--volume nas/share", &["RAID1"]);
    scratch.sh("sfdisk -q --delete nas.img 2").ok();
    assert_reads(&scratch, "--volume nas/share nas.img", "stale");
}

#[test]
fn another_level_is_refused_by_name() {
    let scratch = scene(&["nas.img"]);
    run(&scratch, "ls --partition 4 nas.img").fails_with(&["RAID0", "mdadm --assemble"]);
}
