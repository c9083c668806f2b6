//! Images and trees that are out to do harm: escapes, cycles and great depth.

use rustix::fs::{Mode, OFlags, mkdirat, open, openat};

use crate::common::Scratch;

on_every_format!(a_tree_ten_thousand_deep_goes_in_and_out);

fn a_tree_ten_thousand_deep_goes_in_and_out(format: &str) {
    let s = Scratch::new();
    s.make_image("disk.img", format, 64);
    s.sh("mkdir src").ok();
    let mut dir = open(s.path("src"), OFlags::DIRECTORY, Mode::empty()).unwrap();
    for _ in 0..10_000 {
        mkdirat(&dir, "d", Mode::RWXU).unwrap();
        dir = openat(&dir, "d", OFlags::DIRECTORY, Mode::empty()).unwrap();
    }
    let leaf = openat(&dir, "leaf", OFlags::CREATE | OFlags::WRONLY, Mode::RWXU).unwrap();
    rustix::io::write(&leaf, b"bottom").unwrap();
    drop((dir, leaf));
    // Landlock walks up through all ancestors at every call, which takes a minute at this depth.
    let outcome = s.sh(&format!(
        "trap 'rm -rf src out' EXIT; ulimit -n 100 -s 1024
         $PLATTERFS put --no-sandbox disk.img src /
         $PLATTERFS cat disk.img src/{}leaf
         $PLATTERFS get --no-sandbox disk.img src out; find out -name leaf -printf ' %d %s'
         {{ $PLATTERFS fsck disk.img; $PLATTERFS defrag disk.img; }} >&2
         $PLATTERFS rm -r disk.img src",
        "d/".repeat(10_000)
    ));
    assert_eq!(outcome.ok(), "bottom 10001 6");
    s.assert_clean("disk.img");
}

/// Replaces bytes that occur once in the image.
fn rewrite(s: &Scratch, from: &[u8], to: &[u8]) {
    let at = s.read("disk.img").windows(from.len()).position(|bytes| bytes == from).unwrap();
    s.patch("disk.img", at as u64, to);
}

#[test]
fn get_writes_nothing_outside_its_destination() {
    let s = Scratch::new();
    s.write("outside/victim", "safe");
    s.sh("mkdir -p src/twinB src/names src/planted dest; echo evil >src/twinB/victim; ln -s ../outside src/twinA
          echo evil | tee src/names/__X__Xescape src/planted/victim src/victim
          mke2fs -q -t ext2 -d src disk.img 4M
          ln -s ../outside dest/planted; ln -s ../outside/victim dest/victim")
        .ok();
    rewrite(&s, b"twinB", b"twinA");
    rewrite(&s, b"__X__Xescape", b"../../escape");
    s.platterfs(&["get", "disk.img", "/", "dest"]).fails_with(&["twinA", "/names", "/planted"]);
    assert_eq!(
        s.sh("ls . outside; cat outside/victim dest/victim").ok(),
        ".:\ndest\ndisk.img\noutside\nsrc\n\noutside:\nvictim\nsafeevil\n"
    );
}

#[test]
fn a_directory_cycle_ends_every_walk() {
    let s = Scratch::new();
    s.write("src/a/b/file", "kept");
    s.write("src/other/file", "precious");
    s.sh("mke2fs -q -t ext2 -d src disk.img 4M; debugfs -wR 'ln /a /a/b/again' disk.img
          debugfs -wR 'ln /other /a/b/alien' disk.img")
        .ok();
    s.platterfs(&["get", "disk.img", "a", "out"]).fails_with(&["a/b/again", "damage"]);
    assert_eq!(s.read("out/b/file"), b"kept");
    assert_eq!(s.platterfs(&["info", "--json", "disk.img"]).json()["state"], "damaged");
    s.platterfs(&["defrag", "disk.img"]).fails_with(&["damaged", "fsck --repair"]);
    s.platterfs(&["rm", "-r", "disk.img", "a"]).fails_with(&["damage"]);
    assert_eq!(s.platterfs(&["cat", "disk.img", "other/file"]).ok(), "precious");
}

#[test]
fn names_and_labels_cannot_drive_the_terminal() {
    let s = Scratch::new();
    s.write("src/\x1b[2Jname", "");
    s.tool("mke2fs", &["-q", "-t", "ext2", "-L", "\x1b[31m", "-d", "src", "disk.img", "4M"]).ok();
    for command in ["ls", "info"] {
        let text = s.platterfs(&[command, "disk.img"]).ok();
        assert!(text.contains("\\u{1b}[") && !text.contains('\x1b'), "{text:?}");
    }
}
