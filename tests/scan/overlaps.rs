//! Headers that lie inside other volumes.

use crate::{disk, scanned};

#[test]
fn an_image_file_is_no_partition() {
    let scratch = disk(
        "mkdir tree; truncate -s 2M tree/fat.img; mkfs.fat tree/fat.img >/dev/null
         truncate -s 10M tree/ext.img; mkfs.ext2 -q -b1024 tree/ext.img
         qemu-img convert -O qcow2 tree/ext.img tree/ext.qcow2
         truncate -s 80M disk
         put 1 30M mkfs.ext4 -d tree
         put 31 40M mkfs.fat; mcopy -i disk@@31M tree/* ::",
    );
    assert_eq!(scanned(&scratch), ["1 ext4 current", "31 fat16 current"]);
    let nested = scratch.platterfs(&["scan", "--json", "disk"]).json()["nested"].clone();
    assert!(nested.as_array().unwrap().len() >= 4, "{nested}");
    assert_eq!(scratch.platterfs(&["scan", "disk"]).ok().lines().count(), 2);
}

#[test]
fn an_older_volume_is_shown_as_such() {
    for (script, expected) in [
        // The old volume survives in the new one's free space.
        ("put 8 16M mkfs.ext4; put 1 30M mkfs.fat", ["1 fat16 current", "8 ext4 older"]),
        // Only backups are left of the old volume.
        (
            "put 0 32M mkfs.ext4 -b1024; zero 0 8; put 1 30M mkfs.fat",
            ["0 ext older backup", "1 fat16 current"],
        ),
        // The new volume has overwritten the old one's metadata.
        ("put 0 32M mkfs.ext4 -b1024; put 1 30M mkfs.fat", ["0 ext4 older", "1 fat16 current"]),
        // The new volume starts where the old one did.
        (
            "put 1 30M mkfs.ext4 -b1024; zero 2048 256; put 1 30M mkfs.fat",
            ["1 fat16 current", "1 ext older backup"],
        ),
    ] {
        let scratch = disk(&format!("truncate -s 32M disk; {script}"));
        assert_eq!(scanned(&scratch), expected, "{script}");
        assert!(scratch.platterfs(&["scan", "disk"]).ok().contains("older, under the volume at"));
    }
}

#[test]
fn the_copy_of_a_superblock_in_a_journal_is_no_volume() {
    let scratch = disk(
        "truncate -s 40M disk; put 1 32M mkfs.ext4 -b4096
         debugfs -w -f - part >/dev/null 2>&1 <<<$'jo\\njw -b 0,1 part\\njc'
         dd if=part of=disk bs=1M seek=1 conv=notrunc,sparse status=none",
    );
    assert_eq!(scanned(&scratch), ["1 ext4 current"]);
}
