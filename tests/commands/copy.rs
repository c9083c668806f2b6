//! `ls`, `cat`, `get`, `put` and `rm` on ordinary trees.

use crate::common::{Scratch, noise};
use crate::{assert_same, digest, extract, scene};

on_every_format!(
    outside_tools_read_what_was_put,
    what_outside_tools_wrote_is_read_without_a_write,
    destinations_follow_cp,
    a_failed_put_keeps_the_old_file,
    rm_gives_the_space_back,
    a_closed_pipe_is_no_error,
);

fn outside_tools_read_what_was_put(format: &str) {
    let s = scene(format);
    for round in ["first", "second"] {
        s.write("src/deep/er/big.bin", noise(round.len() as u64, 2_000_000 + round.len()));
        s.sh("touch -d '2020-01-01 00:00:02' src/deep/er/big.bin").ok();
        let put = s.platterfs(&["put", "disk.img", "src", "/"]).exits(0);
        assert_eq!(put.text() + &put.stderr, "", "it is quiet in a pipe");
        s.assert_clean("disk.img");
        extract(&s, format, "disk.img", round);
        assert_same(&s, "src", &format!("{round}/src"));
    }
}

fn what_outside_tools_wrote_is_read_without_a_write(format: &str) {
    let s = scene(format);
    s.sh(&match format {
        "fat32" => "mcopy -s -m -i disk.img src/* src/.hidden ::".into(),
        _ => format!(
            "mke2fs -qF -t {format} -d src disk.img; debugfs -wR 'rmdir lost+found' disk.img"
        ),
    })
    .ok();
    let before = digest(&s, "disk.img");
    s.platterfs(&["get", "disk.img", "/", "out"]).ok();
    assert_same(&s, "src", "out");
    assert_eq!(s.sh("stat -c %Y out/deep").ok(), "981173106\n");
    let names = ".hidden\na dir, with ünïcode\ndeep\nempty\nhello.txt\nnothing\n";
    assert_eq!(s.platterfs(&["ls", "disk.img"]).ok(), names);
    let long = s.platterfs(&["ls", "-l", "disk.img", "deep/er"]).ok();
    assert!(
        long.starts_with("-rw") && long.ends_with(" 2500001 2001-02-03 04:05 big.bin\n"),
        "{long}"
    );
    let big = s.platterfs(&["cat", "disk.img", "/../deep/./er/../er//big.bin"]).exits(0);
    assert!(big.stdout == s.read("src/deep/er/big.bin"));
    s.platterfs(&["cat", "disk.img", "deep"]).fails_with(&["deep: Is a directory"]);
    s.platterfs(&["cat", "disk.img", "hello.txt/"]).fails_with(&["Not a directory"]);
    s.platterfs(&["ls", "disk.img", "nope"]).fails_with(&["nope: No such file"]);
    assert_eq!(digest(&s, "disk.img"), before);
}

fn destinations_follow_cp(format: &str) {
    let s = scene(format);
    s.sh("mkdir model").ok();
    for (source, dest) in [
        ("src/deep", "new"),
        ("src/deep", "new"),
        ("src/deep/", "other/"),
        ("src/.", "other"),
        ("src/hello.txt", "new/"),
        ("src/hello.txt", "new/renamed"),
        ("src/.hidden", "new/renamed"),
        ("src/hello.txt", "missing/"),
        ("src/hello.txt", "missing/file"),
        ("src/deep", "new/renamed"),
        ("absent", "new"),
    ] {
        let expected = s.tool("cp", &["-rp", source, &format!("model/{dest}")]).code;
        assert_eq!(
            s.platterfs(&["put", "disk.img", source, dest]).code,
            expected,
            "{source} {dest}"
        );
    }
    s.assert_clean("disk.img");
    extract(&s, format, "disk.img", "out");
    assert_same(&s, "model", "out");
    s.sh("mkdir by-cp by-get").ok();
    for (path, dest) in [
        ("new", "a"),
        ("new", "a"),
        ("other/.", "a"),
        ("other/hello.txt", "a/"),
        ("new/renamed", "a/hello.txt"),
        ("new/renamed", "missing/"),
        ("new", "a/hello.txt"),
    ] {
        let expected =
            s.tool("cp", &["-rp", &format!("model/{path}"), &format!("by-cp/{dest}")]).code;
        let got = s.platterfs(&["get", "disk.img", path, &format!("by-get/{dest}")]).code;
        assert_eq!(got, expected, "{path} {dest}");
    }
    assert_same(&s, "by-cp", "by-get");
    let piped = s.sh("$PLATTERFS get disk.img other/hello.txt /dev/stdout | cat").ok();
    assert_eq!(piped, "hello\n");
}

fn a_failed_put_keeps_the_old_file(format: &str) {
    let s = scene(format);
    s.write("huge", vec![1; 45 << 20]);
    s.platterfs(&["put", "disk.img", "src/.", "/"]).ok();
    s.platterfs(&["put", "disk.img", "huge", "hello.txt"]).fails_with(&["huge", "No space"]);
    s.platterfs(&["put", "disk.img", "huge", "fresh"]).fails_with(&["huge", "No space"]);
    s.platterfs(&["put", "disk.img", "disk.img", "/"]).fails_with(&["the image itself"]);
    s.platterfs(&["get", "disk.img", "hello.txt", "disk.img"]).fails_with(&["the image itself"]);
    s.assert_clean("disk.img");
    extract(&s, format, "disk.img", "out");
    assert_same(&s, "src", "out");
}

fn rm_gives_the_space_back(format: &str) {
    let s = scene(format);
    let free =
        || s.platterfs(&["info", "--json", "disk.img"]).json()["free_bytes"].as_u64().unwrap();
    let before = free();
    s.platterfs(&["put", "disk.img", "src", "/"]).ok();
    assert!(free() < before);
    s.platterfs(&["rm", "disk.img", "src"]).fails_with(&["directory", "-r"]);
    s.platterfs(&["rm", "disk.img", "src/nope"]).fails_with(&["src/nope: No such file"]);
    for path in ["/", "src/.", "src/deep/.."] {
        s.platterfs(&["rm", "-r", "disk.img", path]).fails_with(&["cannot be removed"]);
    }
    s.platterfs(&["rm", "disk.img", "src/hello.txt"]).ok();
    assert!(!s.platterfs(&["ls", "disk.img", "src"]).ok().contains("hello"));
    s.platterfs(&["rm", "-r", "disk.img", "src/"]).ok();
    assert_eq!(free(), before);
    s.assert_clean("disk.img");
}

fn a_closed_pipe_is_no_error(format: &str) {
    let s = scene(format);
    s.platterfs(&["put", "disk.img", "src/.", "/"]).ok();
    for command in
        ["cat disk.img deep/er/big.bin", "ls -l disk.img", "info --map disk.img", "fsck disk.img"]
    {
        let closed = s.sh(&format!("exec 3> >(:); wait $!; $PLATTERFS {command} >&3")).exits(0);
        assert_eq!(closed.stderr, "");
    }
    s.sh("$PLATTERFS cat disk.img hello.txt >/dev/full").fails_with(&["No space"]);
}

#[test]
fn what_fat_cannot_hold_is_named_and_the_rest_is_copied() {
    let s = scene("fat32");
    s.sh("mkdir odd; cd odd; echo one >Name; echo two >name; ln -s Name link; mkfifo pipe
          touch a:b dot. 'space '  $'\\xff' ok; truncate -s 4G huge; ln ok hard; mkdir Dir dir; touch dir/x")
        .ok();
    // The second round merges into what the first has made.
    for _ in 0..2 {
        s.platterfs(&["put", "disk.img", "odd", "/"]).fails_with(&[
            "odd/name: FAT cannot hold two names that differ only in case",
            "odd/dir: FAT cannot hold two names",
            "odd/link: FAT cannot hold a symlink",
            "odd/pipe: FAT cannot hold a FIFO",
            "odd/a:b: FAT cannot hold this name",
            "odd/\\xff: FAT cannot hold this name",
            "odd/dot.: FAT cannot hold",
            "odd/space : FAT cannot hold a name that ends in a space",
            "odd/huge: too large",
        ]);
        assert_eq!(s.platterfs(&["ls", "disk.img", "odd"]).ok(), "Dir\nName\nhard\nok\n");
        assert_eq!(s.platterfs(&["cat", "disk.img", "ODD/NAME"]).ok(), "one\n");
        s.assert_clean("disk.img");
    }
}

#[test]
fn a_name_that_looks_like_an_alias_does_not_meet_one() {
    let s = Scratch::new();
    s.write("src/Long file name.txt", "long");
    s.write("src/longfi~1.txt", "short");
    s.platterfs(&["mkfs", "--type", "fat16", "--from", "src", "disk.img"]).ok();
    extract(&s, "fat16", "disk.img", "out");
    s.tool("diff", &["-r", "src", "out"]).ok();
}

#[test]
fn a_name_that_is_the_alias_of_a_stored_file_does_not_replace_it() {
    let s = Scratch::new();
    s.write("Long file name.txt", "long");
    s.write("longfi~1.txt", "short");
    s.make_image("disk.img", "fat16", 16);
    s.platterfs(&["put", "disk.img", "Long file name.txt", "/"]).ok();
    s.platterfs(&["put", "disk.img", "longfi~1.txt", "/"])
        .fails_with(&["short name of Long file name.txt"]);
    assert_eq!(s.tool("mtype", &["-i", "disk.img", "::Long file name.txt"]).ok(), "long");
    s.sh("for i in 1 2; do $PLATTERFS put disk.img longfi~1.txt /other~1.txt; done").ok();
}

#[test]
fn a_file_that_hides_its_size_is_not_stored_empty() {
    let s = scene("ext2");
    s.platterfs(&["put", "disk.img", "/proc/version", "/"]).fails_with(&["its size was 0"]);
    assert_eq!(s.platterfs(&["ls", "disk.img"]).ok(), "lost+found\n");
}

#[test]
fn running_out_of_names_is_told_from_running_out_of_space() {
    let s = Scratch::new();
    (0..600).for_each(|n| s.write(format!("src/{n}"), ""));
    s.make_image("fat.img", "fat16", 16);
    s.platterfs(&["put", "fat.img", "src/.", "/"]).fails_with(&["more names in this directory"]);
    s.sh("mke2fs -q -t ext4 -N 100 ext.img 16M").ok();
    s.platterfs(&["put", "ext.img", "src/.", "/"]).fails_with(&["no free inodes"]);
    ["fat.img", "ext.img"].into_iter().for_each(|image| s.assert_clean(image));
}
