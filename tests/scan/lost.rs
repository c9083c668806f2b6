//! Volumes without a table.

use crate::{MIB, disk, scanned};

const CARD: &str = "truncate -s 200M disk
    put 4 40M mkfs.fat -F32 -s1 -n BOOT
    put 44 20M mkfs.ext4 -b1024 -L root
    put 71 8M mkfs.exfat
    put 80 8M mkfs.ntfs -qQF
    put 88 1M mkswap
    put 150 20M mkfs.ext2 -b1024";

#[test]
fn each_volume_is_listed_once_with_an_offset_that_opens_it() {
    let scratch = disk(CARD);
    let kinds = ["4 fat32", "44 ext4", "71 exfat", "80 ntfs", "88 swap", "150 ext2"];
    assert_eq!(scanned(&scratch), kinds.map(|kind| format!("{kind} current")));
    let before = scratch.sh("cksum disk").ok();
    let text = scratch.platterfs(&["scan", "disk"]).ok();
    assert_eq!(text.lines().count(), kinds.len(), "{text}");
    assert!(text.contains("\"BOOT\"") && text.contains("\"root\""), "{text}");
    for line in text.lines().filter(|line| !line.contains("cannot open")) {
        let flag: Vec<_> = line.split_whitespace().take(2).collect();
        scratch.platterfs(&["ls", flag[0], flag[1], "disk"]).ok();
    }
    assert_eq!(scratch.sh("cksum disk").ok(), before);
}

#[test]
fn volumes_are_found_by_their_backups() {
    let scratch = disk(&format!(
        "{CARD}
         for start in 4 44 71 80; do zero $((start * 2048)) 4; done"
    ));
    let found = scanned(&scratch);
    let kinds = ["4 fat32", "44 ext4", "71 exfat", "80 ntfs"];
    assert_eq!(found[..4], kinds.map(|kind| format!("{kind} current backup")));
    assert_eq!(found.len(), 6);
}

#[test]
fn a_volume_at_an_odd_sector_of_a_huge_sparse_container_is_found() {
    let scratch = disk(
        "truncate -s 1T raw; truncate -s 2M part; mkfs.fat part >/dev/null
         dd if=part of=raw bs=512 seek=$((2 ** 30 + 7)) conv=notrunc,sparse status=none
         qemu-img convert -O qcow2 raw disk",
    );
    let text = scratch.platterfs(&["scan", "disk"]).ok();
    assert!(text.starts_with(&format!("--offset {} ", ((1_u64 << 30) + 7) * 512)), "{text}");
}

#[test]
fn other_commands_name_scan_and_advise_mkfs_only_on_a_blank_disk() {
    let scratch = disk("truncate -s 100M disk blank far; put 4 8M mkfs.ext4");
    scratch.patch("far", 90 * MIB, b"somebody's data");
    for command in ["ls", "info", "fsck", "trim"] {
        let near =
            scratch.platterfs(&[command, "disk"]).fails_with(&["offset 4194304", "scan disk"]);
        let far = scratch.platterfs(&[command, "far"]).fails_with(&["platterfs scan far"]);
        assert!(!near.stderr.contains("mkfs") && !far.stderr.contains("mkfs"));
    }
    scratch.platterfs(&["ls", "--partition", "1", "disk"]).fails_with(&["offset 4194304", "scan"]);
    scratch.platterfs(&["ls", "blank"]).fails_with(&["mkfs"]);
    scratch.platterfs(&["scan", "far"]).fails_with(&["no volume was found"]);
}

#[test]
fn a_repair_from_a_backup_superblock_spares_a_newer_volume() {
    let scratch = disk(
        "truncate -s 40M disk; mkfs.ext4 -q -b1024 disk; zero 0 8; cp disk only-damaged
         put 1 4M mkfs.fat; cp disk before",
    );
    scratch.platterfs(&["fsck", "--repair", "disk"]).fails_with(&["offset 1048576", "scan"]);
    scratch.sh("cmp disk before").ok();
    scratch.platterfs(&["fsck", "--repair", "only-damaged"]).exits(1);
    scratch.assert_clean("only-damaged");
}
