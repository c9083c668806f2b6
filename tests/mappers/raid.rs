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

#[test]
fn an_offset_does_not_lead_a_write_past_the_array() {
    let scratch = scene(&["md1.2"]);
    let before = scratch.read("md1.2");
    // `data_offset` of the superblock, in sectors.
    let offset = 512 * u64::from_le_bytes(*before[4096 + 128..].first_chunk().unwrap());
    assert_reads(&scratch, &format!("--offset {offset} md1.2"), "md1.2");
    run(&scratch, &format!("mkdir --offset {offset} md1.2 new")).fails_with(&["inside", "RAID"]);
    assert!(scratch.read("md1.2") == before);
}

#[test]
fn the_partitions_of_a_members_old_table_are_not_formatted_or_resized() {
    let scratch = scene(&["md1.2"]);
    scratch.sh("echo 5M,1M | sfdisk -q --wipe never --wipe-partitions never md1.2").ok();
    // The old table counts only if one of its partitions holds a volume.
    scratch.sh("mkfs.fat -C old 1024; dd if=old of=md1.2 bs=1M seek=6 conv=notrunc").ok();
    scratch.sh("echo 6M,1M | sfdisk -q -a --wipe never --wipe-partitions never md1.2").ok();
    let before = scratch.read("md1.2");
    for command in ["mkfs --type fat12", "resize --size 1M"] {
        run(&scratch, &format!("{command} --partition 1 md1.2")).fails_with(&["RAID", "--force"]);
    }
    assert!(scratch.read("md1.2") == before);
}

#[test]
fn trim_skips_a_mirror_and_goes_on_to_the_other_volumes() {
    let scratch = scene(&["md1.2"]);
    scratch
        .sh("truncate -s 12M disk; printf '1M,2M\\n3M,8M\\n' | sfdisk -q disk; mkfs.fat -C efi 2048
            dd if=efi of=disk bs=1M seek=1 conv=notrunc; dd if=md1.2 of=disk bs=1M seek=3 conv=notrunc")
        .ok();
    let said = run(&scratch, "trim disk");
    assert!(said.stderr.contains("left alone"), "{}", said.stderr);
    assert!(said.ok().contains("partition 1"));
    scratch.sh("cmp -n 8M -i 3M:0 disk md1.2").ok();
}
