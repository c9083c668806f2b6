//! CP/M, judged by cpmtools.

use crate::common::{Scratch, noise};

/// Sizes around a record, a block and one, two and four logical extents.
const SIZES: [usize; 8] = [0, 1, 128, 2049, 16384, 16385, 32768, 70_001];

/// Makes `disk.img`, with the files of the folder `files`.
fn disk(s: &Scratch, diskdef: &str) {
    for size in SIZES {
        s.write(format!("files/F{size}.BIN"), noise(size as u64, size));
    }
    s.write("files/7/NOTYPE", "user seven");
    s.sh(&format!(
        "rm -f disk.img; mkfs.cpm -f {diskdef} disk.img
        cpmcp -f {diskdef} disk.img files/F2049.BIN 0:gap; cpmcp -f {diskdef} disk.img files/7/* 7:
        cpmrm -f {diskdef} disk.img 0:gap; cpmcp -f {diskdef} disk.img files/*.BIN 0:"
    ))
    .ok();
}

#[test]
fn what_cpmtools_stores_is_read() {
    // Skew as a step and as a table, narrow and wide blocks, and one to four extents in an entry.
    for diskdef in ["ibm-3740", "kpiv", "kpii", "osborne4", "4mb-hd", "sdcard", "icl-comet-525ss"] {
        let s = Scratch::new();
        disk(&s, diskdef);
        s.sh(&format!("$PLATTERFS get --diskdef {diskdef} disk.img / back; diff -r files back"))
            .ok();
    }
}

#[test]
fn a_disk_is_mounted_read_only_with_users_as_folders() {
    let s = Scratch::new();
    disk(&s, "ibm-3740");
    let script = "mkdir m; cpmchattr -f ibm-3740 disk.img rs 0:f1.bin; cp disk.img before
        fails platterfs mount disk.img m 2>log; grep -q 'no known file system' log
        platterfs mount -o diskdef=ibm-3740,umask=022 disk.img m; diff -r files m; cat m/7/notype
        stat -c ' %a' m/F1.BIN m/F0.BIN; fails touch m/new; platterfs unmount m; cmp before disk.img";
    assert_eq!(s.sh_as_user(script).ok(), "user seven 444\n 644\n");
    let free = s.sh("cpmls -f ibm-3740 -D disk.img | grep -o '[0-9]*K Free' | tr -dc 0-9").ok();
    let info = s.platterfs(&["info", "--json", "--diskdef", "ibm-3740", "disk.img"]).json();
    assert_eq!(info["free_bytes"], free.parse::<u64>().unwrap() << 10);
    s.platterfs(&["ls", "--diskdef", "p112", "disk.img"]).fails_with(&["try another"]);
    s.platterfs(&["ls", "--diskdef", "kp4", "disk.img"]).fails_with(&["kp4", "kpiv"]);
    s.platterfs(&["rm", "--diskdef", "ibm-3740", "disk.img", "/F0.BIN"])
        .fails_with(&["only reads"]);
}

#[test]
fn a_users_own_definition_is_taken() {
    let s = Scratch::new();
    let mine = "diskdef mine\n seclen 256\n tracks 160\n sectrk 16\n blocksize 4096\n maxdir 128\n \
        skew 3\n boottrk 2\n logicalextents 1\n os 3\nend\n";
    s.write("diskdefs", mine);
    disk(&s, "mine");
    s.sh("same() { rm -rf back; $PLATTERFS get --diskdef $1 disk.img / back; diff -r files back; }
        same mine; mv diskdefs my.def; same my.def; same ./my.def:mine")
        .ok();
}

#[test]
fn the_label_and_the_time_of_the_first_extent_are_shown() {
    let s = Scratch::new();
    s.sh("mkfs.cpm -f p112 -t -L MYDISK disk.img; seq 20000 >f; touch -d '1985-03-04 05:06' f
        cpmcp -p -f p112 disk.img f 0:; $PLATTERFS get --diskdef p112 disk.img /F back")
        .ok();
    assert_eq!(s.sh("date -r back '+%F %R'").ok(), "1985-03-04 05:06\n");
    let info = s.platterfs(&["info", "--json", "--diskdef", "p112", "disk.img"]).json();
    assert_eq!(info["label"], "MYDISK");
}

#[test]
fn a_block_outside_the_disk_is_damage_to_its_file_alone() {
    let s = Scratch::new();
    disk(&s, "kpiv");
    let entry = s.read("disk.img").windows(11).position(|it| it == b"F128    BIN").unwrap();
    s.patch("disk.img", entry as u64 + 15, &[250]);
    let cat = |path| s.platterfs(&["cat", "--diskdef", "kpiv", "disk.img", path]);
    cat("/F128.BIN").fails_with(&["0:F128.BIN", "block 250"]);
    assert_eq!(cat("/F2049.BIN").stdout, s.read("files/F2049.BIN"));
}
