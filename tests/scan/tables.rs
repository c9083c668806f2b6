//! The script for sfdisk, which sfdisk applies and judges.

use crate::common::Scratch;
use crate::disk;

/// Applies the script, and returns the table as sfdisk prints it.
#[track_caller]
fn restore(scratch: &Scratch) -> String {
    let script = "$PLATTERFS scan --sfdisk disk | tee /dev/stderr >script
        sfdisk -q --wipe never --wipe-partitions never disk <script; sfdisk -d disk";
    scratch.sh(script).ok()
}

fn entries(dump: &str) -> Vec<&str> {
    dump.lines().filter(|line| line.starts_with("disk")).collect()
}

#[test]
fn a_lost_mbr_is_rebuilt_with_its_logical_partitions() {
    for (layout, volumes) in [
        ("4M,9M,e\n13M,,83", "put 4 9M mkfs.fat -F16 -s1; put 13 19M mkfs.ext4"),
        (
            "1M,2M,1\n3M,2M,82\n5M,2M,83\n7M,6M,5\n8M,2M,83\n11M,2M,1",
            "put 1 2M mkfs.fat; put 3 2M mkswap; for at in 5 8; do put $at 2M mkfs.ext2; done
             put 11 2M mkfs.fat",
        ),
    ] {
        let scratch = disk(&format!(
            "truncate -s 32M disk; sfdisk -q disk <<<'{layout}'; sfdisk -d disk >original
             {volumes}; lose"
        ));
        let original = String::from_utf8(scratch.read("original")).unwrap();
        assert_eq!(entries(&restore(&scratch)), entries(&original));
        scratch.platterfs(&["fsck", "--partition", "1", "disk"]).ok();
    }
}

#[test]
fn a_backup_gpt_in_the_middle_of_a_larger_disk_restores_names_and_identifiers() {
    let scratch = disk(
        r#"truncate -s 16M disk
           sfdisk -q disk <<<'label: gpt
               size=1M, type=21686148-6449-6E6F-744E-656564454649, attrs="LegacyBIOSBootable GUID:60"
               size=4M, type=U, name="EFI \x22größe\x22"
               size=8M, name=root'
           sfdisk -d disk >original
           put 2 4M mkfs.fat; put 6 8M mkfs.ext4; zero 0 34; truncate -s 64M disk"#,
    );
    let original = String::from_utf8(scratch.read("original")).unwrap();
    let restored = restore(&scratch);
    assert_eq!(entries(&restored), entries(&original));
    assert_eq!(restored.lines().nth(1), original.lines().nth(1));
}

#[test]
fn a_wrong_entry_is_replaced_and_a_right_one_is_kept() {
    let scratch = disk(
        "truncate -s 32M disk; sfdisk -q disk <<<$'1M,4M,ef,*\\n6M,8M,83'
         put 1 4M mkfs.fat; put 8 16M mkfs.ext4",
    );
    let restored = restore(&scratch).replace(' ', "");
    let expected =
        ["disk1:start=2048,size=8192,type=ef,bootable", "disk2:start=16384,size=32768,type=83"];
    assert_eq!(entries(&restored), expected);
}

#[test]
fn no_table_is_offered_for_a_volume_at_byte_0() {
    let scratch = disk("truncate -s 4M disk; put 0 4M mkfs.fat");
    let refused = scratch.platterfs(&["scan", "--sfdisk", "disk"]).fails_with(&["byte 0"]);
    assert_eq!(refused.text(), "");
}
