//! `mkfs` changes nothing outside its volume, and nothing of value without `--force`.

use crate::common::{Scratch, noise};
use crate::digest;

#[test]
fn content_that_can_be_recognised_needs_force() {
    let s = Scratch::new();
    s.sh("sqlite3 database 'create table t(x); insert into t values (randomblob(1500000))'
          seq 300000 >text; iconv -t UTF-16 text >wide; printf 'caf\\xe9 au lait\\n' >latin
          cp /bin/bash program; (echo %PDF-1.4; cat program) >document; ar rc archive text
          truncate -s 2M database text wide latin program document archive")
        .ok();
    for name in ["database", "text", "wide", "latin", "program", "document", "archive"] {
        let before = digest(&s, name);
        for place in ["", "--size 2M", "--offset 0", "--offset 8"] {
            s.sh(&format!("$PLATTERFS mkfs --type vfat {place} {name}")).fails_with(&["--force"]);
        }
        assert_eq!(digest(&s, name), before, "{name}");
        s.platterfs(&["mkfs", "--type", "vfat", "--force", name]).ok();
    }
    for bytes in [vec![0; 1 << 20], vec![0xff; 1 << 20], vec![0xf6; 1 << 20], noise(3, 1 << 20)] {
        s.write("blank", bytes);
        s.platterfs(&["mkfs", "--type", "vfat", "blank"]).ok();
    }
    s.sh("cp /bin/true loader; truncate -s 4M loader; $PLATTERFS mkfs --type vfat --offset 1M loader").ok();
}

#[test]
fn a_volume_at_an_offset_ends_before_what_follows() {
    let s = Scratch::new();
    s.sh("truncate -s 32M gpt mbr bare
          printf 'label: gpt\\n2048,1M\\n32768,1M\\n' | sfdisk -q gpt
          printf '2048,1M\\n32768,4M,5\\n,1M\\n' | sfdisk -q mbr
          mke2fs -q -E offset=16777216 bare 4M")
        .ok();
    for image in ["gpt", "mbr", "bare"] {
        let before = s.read(image);
        s.sh(&format!("$PLATTERFS mkfs --type ext2 --offset 8M --size 9M {image}"))
            .fails_with(&["--force"]);
        s.sh(&format!("$PLATTERFS mkfs --type ext2 --offset 8M --force {image}")).ok();
        let after = s.read(image);
        assert!(
            after[..8 << 20] == before[..8 << 20] && after[16 << 20..] == before[16 << 20..],
            "{image}"
        );
    }
    s.sh("$PLATTERFS mkfs --type vfat --offset 20M --size 12M gpt")
        .fails_with(&["partition table", "--force"]);
    let backup = s.read("gpt").split_off((32 << 20) - 33 * 512);
    s.sh("$PLATTERFS mkfs --type ext2 --offset 20M gpt").ok();
    assert!(s.read("gpt").ends_with(&backup));
    s.sh("$PLATTERFS mkfs --type vfat --offset 4M --size 1M gpt; $PLATTERFS fsck --offset 20M gpt")
        .ok();
    s.sh("$PLATTERFS mkfs --type vfat bare").fails_with(&["offset 8388608", "--force"]);
}

#[test]
fn the_sector_size_and_start_come_from_the_table_or_the_device() {
    let s = Scratch::new();
    let said = s.sh("truncate -s 40M d; loop=$(losetup -fP --show -b 4096 d); trap 'losetup -d $loop' EXIT
          boot() { echo $(od -An -tu2 -j$(($2 + 11)) -N2 $1) $(od -An -tu4 -j$(($2 + 28)) -N4 $1); }
          $PLATTERFS mkfs --type ext4 --size 16M $loop >&2; mkdir m; mount -o ro $loop m; umount m
          wipefs -qa $loop; printf 'label: gpt\\n512\\n' | sfdisk -q --no-reread --no-tell-kernel $loop
          addpart $loop 1 4096 65536; mknod part b $(tr : ' ' </sys/class/block/${loop#/dev/}p1/dev)
          $PLATTERFS mkfs --type vfat --force part >&2; boot part 0
          cp d copy; $PLATTERFS mkfs --type vfat --force --partition 1 copy >&2; boot copy 2097152
          $PLATTERFS mkfs --type vfat --sector-size 2048 --size 8M new >&2; boot new 0");
    assert_eq!(said.ok(), "4096 512\n4096 512\n2048 0\n");
    s.sh("$PLATTERFS mkfs --type ext4 --force --partition 1 --cluster-size 1K copy")
        .fails_with(&["sectors"]);
}

#[test]
fn the_rehearsal_is_never_left_out() {
    let s = Scratch::new();
    s.write("old/f", "precious");
    s.write("big/f", vec![1; 9 << 20]);
    s.sh("$PLATTERFS mkfs --type ext4 --size 8M --from old d").ok();
    let before = digest(&s, "d");
    s.sh("TMPDIR=missing $PLATTERFS mkfs --type ext4 --size 8M --force --from big d")
        .fails_with(&["does not fit"]);
    s.sh("ulimit -f 100; $PLATTERFS mkfs --type ext4 --force --from old d")
        .fails_with(&["rehearsed", "TMPDIR"]);
    assert_eq!(digest(&s, "d"), before);
}

#[test]
fn a_fill_pattern_is_no_text() {
    let s = Scratch::new();
    for word in [[0xde_u8, 0xad, 0xbe, 0xef], [0xaa, 0x55, 0xaa, 0x55]] {
        s.write("blank", word.repeat(1 << 18));
        s.platterfs(&["mkfs", "--type", "vfat", "blank"]).ok();
    }
}
