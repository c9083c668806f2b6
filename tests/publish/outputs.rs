//! The formats, block maps and pipes with which `clone` publishes a disk.

use crate::common::noise;
use crate::scene;

#[test]
fn qemu_finds_the_same_disk_in_each_format() {
    let s = scene();
    // Data in several tables of each format, and an end that fills no grain or block.
    s.sh("truncate -s $((600 * 1024 * 1024 + 1536)) disk.img").ok();
    for at in [40 << 20, (512 << 20) - 1000, (600 << 20) - 200_000 + 1536] {
        s.patch("disk.img", at, &noise(at, 200_000));
    }
    s.sh("truncate -s 1M blank.img
          for disk in disk blank; do
              $PLATTERFS clone $disk.img $disk.vmdk; $PLATTERFS clone $disk.img $disk.vhd
              $PLATTERFS clone --compress $disk.img $disk.qcow2
              for copy in $disk.{vmdk,vhd,qcow2}; do
                  qemu-img compare $disk.img $copy
                  qemu-img info --output=json $copy | grep \"virtual-size.: $(stat -c %s $disk.img),\"
                  $PLATTERFS clone --force $copy back; qemu-img compare $disk.img back
              done
              qemu-img check $disk.vmdk; qemu-img check $disk.qcow2
          done
          qemu-img info disk.vmdk | grep streamOptimized
          qemu-img check disk.qcow2 | grep -E ' [1-9][0-9.]*% compressed'
          $PLATTERFS put --partition 2 disk.qcow2 tree/text /again; qemu-img check disk.qcow2")
        .ok();
    s.platterfs(&["clone", "--compress", "disk.img", "new.img"]).fails_with(&["no compression"]);
}

#[test]
fn bmaptool_flashes_a_used_card() {
    let s = scene();
    s.sh("truncate -s +1536 disk.img").ok();
    s.write("card", noise(2, (9 << 20) + 1536));
    s.sh(
        "$PLATTERFS clone --bmap out.bmap disk.img out.img.gz; gzip -dc out.img.gz | cmp - disk.img
          bmaptool -q copy --bmap out.bmap out.img.gz flashed; cmp flashed disk.img",
    )
    .ok();
    let map = String::from_utf8(s.read("out.bmap")).unwrap();
    let disk = s.read("disk.img");
    let mut mapped = 0;
    for line in map.lines().filter(|line| line.contains("<Range")) {
        let blocks = line.split_whitespace().nth(2).unwrap();
        let (first, last) = blocks.split_once('-').unwrap_or((blocks, blocks));
        let [first, last] = [first, last].map(|number| number.parse::<usize>().unwrap());
        let bytes = &disk[first * 4096..disk.len().min((last + 1) * 4096)];
        s.patch("card", first as u64 * 4096, bytes);
        mapped += bytes.len();
    }
    assert!(mapped < 4 << 20, "{mapped} bytes are mapped");
    s.sh("dd if=card of=fat bs=1M skip=1 count=3; dd if=card of=ext bs=1M skip=4 count=4").ok();
    s.assert_clean("fat");
    s.assert_clean("ext");
    for (map, words) in [("out.bmap", "exists"), ("./new", "the copy goes there")] {
        s.platterfs(&["clone", "--bmap", map, "disk.img", "new"]).fails_with(&[words]);
    }
    s.platterfs(&["clone", "--force", "--bmap", "disk.img", "disk.img", "new"])
        .fails_with(&["source"]);
    assert!(!s.path("new").exists());
}

#[test]
fn a_dash_is_a_pipe_and_never_a_terminal() {
    let s = scene();
    s.sh("$PLATTERFS clone disk.img - | cmp - disk.img
          $PLATTERFS clone --format zst disk.img - | zstd -d | cmp - disk.img
          for format in raw gz xz vmdk; do
              $PLATTERFS clone --format $format disk.img - | $PLATTERFS clone - - | cmp - disk.img
          done
          $PLATTERFS clone --format vmdk disk.img - | cat >piped.vmdk; qemu-img compare disk.img piped.vmdk
          $PLATTERFS clone - redirected <piped.vmdk; cmp redirected disk.img; test ! -e ./-")
        .ok();
    for format in ["qcow2", "vhd", "simg"] {
        let refused = s.platterfs(&["clone", "--format", format, "disk.img", "-"]);
        assert!(refused.fails_with(&["cannot be streamed"]).stdout.is_empty());
    }
    for arguments in ["disk.img -", "- new"] {
        let said =
            s.sh(&format!("script -qec \"$PLATTERFS clone {arguments}\" /dev/null")).exits(1);
        assert!(said.text().contains("is a terminal"), "{}", said.text());
    }
    s.sh("$PLATTERFS clone disk.img - >>disk.img").fails_with(&["source is read from this file"]);
    s.sh("$PLATTERFS clone disk.img - >/dev/full").fails_with(&["standard output", "No space"]);
    s.sh("gzip <disk.img >d.gz; head -c 9000 d.gz | $PLATTERFS clone - new")
        .fails_with(&["standard input", "cut short"]);
    assert!(!s.path("new").exists());
}
