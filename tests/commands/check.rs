//! `fsck` as a command, and the check of an unclean volume when it is opened.

use crate::common::Scratch;
use crate::{digest, scene};

on_every_format!(
    exit_codes_are_those_of_fsck,
    an_unclean_but_sound_volume_is_used_with_a_warning,
    an_unclean_and_damaged_volume_is_not_written,
    a_truncated_image_gives_what_is_there,
);

fn filled(format: &str) -> Scratch {
    let s = scene(format);
    s.platterfs(&["put", "disk.img", "src/.", "/"]).ok();
    s
}

/// Marks the first cluster of hello.txt as free.
fn damage(s: &Scratch, format: &str) {
    if format == "fat32" {
        let first = s.sh("mshowfat -i disk.img ::hello.txt | grep -oP '(?<=<)[0-9]+'").ok();
        let (first, boot) = (first.trim().parse::<u64>().unwrap(), s.read("disk.img"));
        let fat_sectors = u64::from(u16::from_le_bytes([boot[36], boot[37]]));
        for fat in [u64::from(boot[14]), u64::from(boot[14]) + fat_sectors] {
            s.patch("disk.img", fat * 512 + first * 4, &[0; 4]);
        }
    } else {
        s.sh("debugfs -wR \"freeb $(debugfs -R 'bmap hello.txt 0' disk.img)\" disk.img").ok();
    }
}

fn mark_unclean(s: &Scratch, format: &str) {
    match format {
        "fat32" => s.patch("disk.img", 65, &[1]),
        _ => drop(s.sh("debugfs -wR 'ssv state 0' disk.img").ok()),
    }
}

fn exit_codes_are_those_of_fsck(format: &str) {
    let s = filled(format);
    assert!(s.platterfs(&["fsck", "disk.img"]).ok().ends_with("clean\n"));
    assert_eq!(
        s.platterfs(&["fsck", "--repair", "--json", "disk.img"]).exits(0).json()["status"],
        "clean"
    );
    damage(&s, format);
    let before = digest(&s, "disk.img");
    let text = s.platterfs(&["fsck", "disk.img"]).exits(4).text();
    assert!(text.contains("/hello.txt: ") && text.contains("fsck --repair disk.img"), "{text}");
    let report = s.platterfs(&["fsck", "--json", "disk.img"]).exits(4).json();
    let findings = report["findings"].as_array().unwrap();
    assert!(
        findings.iter().any(|found| found["path"] == "/hello.txt" && found["severity"] == "unsafe")
    );
    s.platterfs(&["defrag", "disk.img"]).fails_with(&["damaged", "fsck --repair disk.img"]);
    assert_eq!(digest(&s, "disk.img"), before);
    s.platterfs(&["fsck", "--repair", "disk.img"]).exits(1);
    s.assert_clean("disk.img");
    assert_eq!(s.platterfs(&["cat", "disk.img", "hello.txt"]).ok(), "hello\n");
    s.platterfs(&["fsck", "absent.img"]).exits(8);
    assert_eq!(
        s.platterfs(&["fsck", "--json", "src/hello.txt"]).exits(8).json()["status"],
        "failed"
    );
    s.platterfs(&["fsck", "--mend", "disk.img"]).exits(16);
}

fn an_unclean_but_sound_volume_is_used_with_a_warning(format: &str) {
    let s = filled(format);
    mark_unclean(&s, format);
    assert_eq!(s.platterfs(&["info", "--json", "disk.img"]).json()["state"], "unclean");
    let put = s.platterfs(&["put", "disk.img", "src/hello.txt", "again"]).exits(0);
    assert!(put.stderr.contains("not cleanly unmounted"), "{}", put.stderr);
    s.platterfs(&["fsck", "--repair", "disk.img"]).exits(1);
    s.assert_clean("disk.img");
}

fn an_unclean_and_damaged_volume_is_not_written(format: &str) {
    let s = filled(format);
    damage(&s, format);
    mark_unclean(&s, format);
    let before = digest(&s, "disk.img");
    s.platterfs(&["rm", "disk.img", "empty"])
        .fails_with(&["damaged", "`platterfs fsck --repair disk.img`"]);
    let mounted = s.sh_mounting(
        "mkdir dir; $PLATTERFS mount disk.img dir; cat dir/.hidden
                                 touch dir/new || echo ' refused'; $PLATTERFS unmount dir",
    );
    assert!(mounted.stderr.contains("read-only") && mounted.stderr.contains("fsck --repair"));
    assert_eq!(mounted.ok(), "dot refused\n");
    assert_eq!(digest(&s, "disk.img"), before);
}

fn a_truncated_image_gives_what_is_there(format: &str) {
    let s = scene(format);
    s.platterfs(&["put", "disk.img", "src/hello.txt", "/"]).ok();
    s.platterfs(&["put", "disk.img", "src/deep/er/big.bin", "/"]).ok();
    let big = s.read("src/deep/er/big.bin");
    let cut = s.read("disk.img").chunks(512).position(|sector| sector == &big[1 << 21..][..512]);
    s.sh(&format!("truncate -s {} disk.img", cut.unwrap() * 512)).ok();
    assert_eq!(s.platterfs(&["cat", "disk.img", "hello.txt"]).ok(), "hello\n");
    s.platterfs(&["get", "disk.img", "big.bin", "part"]).fails_with(&["big.bin", "ends before"]);
    let part = s.read("part");
    assert!(part.len() > (1 << 21) - 4096 && big.starts_with(&part), "{}", part.len());
    s.platterfs(&["put", "disk.img", "src/empty", "/"]).fails_with(&["cannot write"]);
    assert!(s.platterfs(&["info", "--json", "disk.img"]).json()["read_only"].is_string());
}

#[test]
fn a_terminal_sees_progress() {
    let s = scene("fat32");
    for (command, step) in [("put disk.img src /", "copying"), ("fsck disk.img", "% ")] {
        let script =
            format!("TERM=xterm script -qec \"stty cols 80; $PLATTERFS {command}\" /dev/null");
        let seen = s.sh(&script).ok();
        assert!(seen.contains(step), "{seen:?}");
    }
}
