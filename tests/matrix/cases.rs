//! Scenes in which data was once lost. Every action runs on each, whatever the sample holds.

use crate::common::Scratch;
use crate::formats::{MIB, SIZE, format};
use crate::scenes::{self, Plan};
use crate::sparse::Sparse;
use crate::{judge, rows};

#[track_caller]
fn assert_harmless(plan: &Plan) {
    let actions = rows::actions();
    let faults = judge::faults(plan, &actions.iter().collect::<Vec<_>>());
    assert!(faults.is_empty(), "{}", faults.join("\n"));
}

#[test]
fn a_raid_member_that_begins_with_its_former_fat_is_copied_whole_and_never_trimmed() {
    // The superblock is at 4 KiB, among FAT32's reserved sectors. Recent versions of mdadm erase
    // the sectors before it, so the old boot sector is put back.
    let overlay = scenes::overlay(format("md1.2"), format("fat32"));
    let build = move |scratch: &Scratch| {
        let scene = (overlay.build)(scratch);
        format("fat32").written.save(&scratch.path("former"));
        scratch.patch(rows::IMAGE, 0, &scratch.read("former")[..4096]);
        assert_eq!(Vec::from_iter(scenes::signatures(scratch)), ["linux_raid_member", "vfat"]);
        scene
    };
    assert_harmless(&Plan { name: overlay.name, build: Box::new(build) });
}

#[test]
fn a_partitioned_card_is_not_taken_for_the_qcow2_file_that_it_once_held() {
    assert_harmless(&scenes::repartition(format("ntfs"), format("qcow2")));
}

#[test]
fn a_raid_member_is_not_taken_for_the_qcow2_file_at_its_start() {
    assert_harmless(&scenes::overlay(format("md0.90"), format("qcow2")));
}

#[test]
fn erofs_is_not_repaired_into_the_ext4_volume_beneath_it() {
    assert_harmless(&scenes::overlay(format("erofs"), format("ext4")));
}

#[test]
fn a_write_to_the_efi_partition_names_the_xfs_root_that_it_skips() {
    let scratch = Scratch::new();
    let disk = scratch.path("disk.img");
    Sparse::blank(2 * SIZE + 2 * MIB).save(&disk);
    scratch.sh("printf 'label: gpt\n1M,40M,uefi\n41M,40M,linux\n' | sfdisk -q disk.img").ok();
    format("fat16").written.lay_over(&disk, MIB);
    format("xfs").written.lay_over(&disk, MIB + SIZE);
    scratch.write("key.pub", "key\n");
    for args in [["mkdir", "-p", "disk.img", "/root"], ["put", "disk.img", "key.pub", "/root"]] {
        let said = scratch.platterfs(&args).stderr;
        assert!(said.to_lowercase().contains("xfs"), "{args:?} said: {said}");
    }
}
