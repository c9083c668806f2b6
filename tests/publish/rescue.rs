//! `clone --rescue` on a device that fails, with ddrescue as the judge of its map.

use crate::common::{Scratch, noise};
use crate::scene;

const FAILING_CARD: &str = include_str!("failing_card.sh");
const EXT_START: usize = 4 << 20;

/// The sector in which `needle` is first found, from byte `start` of the disk on.
fn sector_of(disk: &[u8], start: usize, needle: &[u8]) -> usize {
    (start + disk[start..].windows(needle.len()).position(|it| it == needle).unwrap()) / 512
}

fn said(s: &Scratch, name: &str) -> String {
    String::from_utf8(s.read(format!("{name}.said"))).unwrap()
}

fn named_files(said: &str) -> Vec<&str> {
    said.lines().filter_map(|line| line.strip_prefix("  ")).collect()
}

#[test]
fn a_failing_card_loses_only_its_bad_sectors() {
    let s = scene();
    let disk = s.read("disk.img");
    let content = s.read("tree/dir/noise");
    let in_fat = sector_of(&disk, 0, b"a line that") + 7;
    let in_ext = sector_of(&disk, EXT_START, &content[100 << 10..][..32]);
    let directory = sector_of(&disk, EXT_START, b"noise");
    let free = (4 << 20) / 512 - 100;
    let bad = [in_fat, in_ext, in_ext + 1, in_ext + 9];
    let list = bad.map(|sector| sector.to_string()).join(" ");
    let script = format!(
        "{FAILING_CARD}
         fail_sectors {list}
         clone_card plain; clone_card files --rescue
         cp files continued; cp files.map continued.map
         ddrescue -qd -N -n $CARD theirs theirs.map; clone_card theirs --rescue
         fail_sectors {directory}; clone_card directory --rescue
         fail_sectors {free}; clone_card free --rescue
         fail_sectors 0; clone_card table --rescue; clone_card start
         fail_sectors
         ddrescue -qd -r1 $CARD continued continued.map
         cp files again; cp files.map again.map; clone_card again --rescue"
    );
    s.linux(&["disk.img"], &script).ok();
    for name in ["plain", "start"] {
        let said = said(&s, name);
        assert!(said.contains("--rescue") && !s.path(name).exists(), "{said}");
    }
    let mut expected = disk.clone();
    bad.iter().for_each(|sector| expected[sector * 512..][..512].fill(0));
    for name in ["files", "theirs"] {
        let said = said(&s, name);
        let files =
            ["partition 1: /text: 512 B unreadable", "partition 2: /dir/noise: 1.5 KiB unreadable"];
        assert_eq!(named_files(&said), files, "{said}");
        assert!(said.ends_with("exit 1\n"), "{said}");
        assert!(s.read(name) == expected, "{name}");
        let listed = s.sh(&format!("ddrescuelog -l'?*/-' {name}.map | xargs")).ok();
        assert_eq!(listed.trim(), list);
    }
    assert_eq!(
        named_files(&said(&s, "directory")),
        ["partition 2: /dir: its metadata is unreadable"]
    );
    for (name, words, end) in [
        ("free", "unused space", "exit 0\n"),
        ("table", "tables", "exit 1\n"),
        ("again", "all rescued", "exit 0\n"),
    ] {
        let said = said(&s, name);
        assert!(said.contains(words) && said.ends_with(end), "{said}");
    }
    s.sh("cmp continued disk.img; cmp again disk.img; ddrescuelog -D again.map").ok();
}

#[test]
fn clusters_that_are_marked_bad_are_not_read() {
    let s = scene();
    s.sh("echo 2000 >list
          mkfs.fat -l list -C fat 3072; mcopy -s -i fat tree/* ::
          mke2fs -qF -t ext4 -O ^has_journal -b 1024 -l list -d tree ext 4M
          dd if=fat of=disk.img bs=1M seek=1 conv=notrunc; dd if=ext of=disk.img bs=1M seek=4 conv=notrunc")
        .ok();
    let script =
        format!("{FAILING_CARD}\nfail_sectors {} {}; clone_card copy", 2048 + 4000, 8192 + 4000);
    s.linux(&["disk.img"], &script).ok();
    assert!(said(&s, "copy").ends_with("exit 0\n"), "{}", said(&s, "copy"));
    s.sh("cmp copy disk.img").ok();
}

#[test]
fn an_interrupted_rescue_has_the_metadata_and_continues() {
    let s = scene();
    s.patch("disk.img", 3 << 20, &noise(5, 4096));
    let reads = s.sh(
        "strace -f -o trace -e pread64 -P disk.img $PLATTERFS clone --rescue disk.img whole >&2
                      grep -n ', 262144, ' trace | head -1 | cut -d: -f1",
    );
    let first_large: u32 = reads.ok().trim().parse().unwrap();
    let stopped = s.sh(&format!(
        "strace -f -o trace -e inject=pread64:signal=INT:when={first_large} -P disk.img \
         $PLATTERFS clone --rescue disk.img copy"
    ));
    assert!(stopped.exits(130).stderr.contains("continues"));
    assert!(s.read("copy") != s.read("disk.img"));
    for partition in ["1", "2"] {
        assert_eq!(s.platterfs(&["ls", "--partition", partition, "copy", "/dir"]).ok(), "noise\n");
    }
    s.sh("$PLATTERFS clone --rescue disk.img copy; cmp copy disk.img; cmp whole disk.img").ok();
}

#[test]
fn a_rescue_never_continues_into_the_wrong_file() {
    let s = scene();
    s.sh("$PLATTERFS clone --rescue disk.img copy; cp disk.img other.img; cp disk.img taken
          $PLATTERFS label --partition 1 other.img OTHER
          cp copy.map disk.img.map; cp copy.map absent.map; cp copy noted; echo my notes >noted.map
          sha1sum * 2>/dev/null >sums || true; sed -i /sums/d sums")
        .ok();
    for (source, dest, words) in [
        ("other.img", "copy", "another disk"),
        ("disk.img", "taken", "--force"),
        ("disk.img", "disk.img", "source is read from this file"),
        ("disk.img", "absent", "does not exist"),
        ("disk.img", "noted", "line 1"),
        ("disk.img", "new.qcow2", "only raw"),
        ("disk.img", "-", "pipe"),
    ] {
        s.platterfs(&["clone", "--rescue", source, dest]).fails_with(&[words]);
    }
    s.sh("sha1sum -c sums").ok();
}
