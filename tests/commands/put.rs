//! `put` from streams and with other owners, and copies that must not claim a success.

use crate::common::Scratch;
use crate::scene;

on_every_format!(a_stream_is_stored_as_a_file, several_sources_go_into_a_directory);

fn a_stream_is_stored_as_a_file(format: &str) {
    let s = scene(format);
    let said = s.sh("put() { $PLATTERFS put disk.img $1 /f; $PLATTERFS cat disk.img f; }
          echo 1 | put -; echo 2 | put /dev/stdin; put <(echo 3); put /proc/self/fd/0 <src/hello.txt
          $PLATTERFS cat disk.img f | tr a-z A-Z | put -; put - </dev/null");
    assert_eq!(said.ok(), "1\n2\n3\nhello\nHELLO\n");
    s.sh("cat src/deep/er/big.bin | $PLATTERFS put disk.img - f").ok();
    s.sh("$PLATTERFS put disk.img - f </dev/zero").fails_with(&["standard input", "No space"]);
    s.sh("$PLATTERFS put disk.img - /").fails_with(&["no name"]);
    s.sh("$PLATTERFS cat disk.img f | cmp - src/deep/er/big.bin").ok();
    s.assert_clean("disk.img");
}

fn several_sources_go_into_a_directory(format: &str) {
    let s = scene(format);
    s.write("other/empty", "x");
    s.sh("$PLATTERFS put disk.img src/empty src/deep new").fails_with(&["need a directory"]);
    s.sh("$PLATTERFS put disk.img src/empty other/empty /").fails_with(&["the same name"]);
    s.sh("$PLATTERFS put disk.img src/empty absent src/deep /").fails_with(&["absent"]);
    assert!(s.platterfs(&["ls", "disk.img"]).ok().starts_with("deep\nempty\n"));
    s.sh("$PLATTERFS put disk.img absent /no/such").fails_with(&["No such file"]);
    let late = s.sh("timeout 20 $PLATTERFS put disk.img / /no/such").fails_with(&["/no/such"]);
    assert_eq!(late.stderr.lines().count(), 1);
}

#[test]
fn an_owner_changes_only_when_asked_or_with_a_word() {
    let s = scene("ext4");
    let put = |args: &str| {
        let said = s.sh(&format!("echo new | $PLATTERFS put {args} /f")).exits(0).stderr;
        let line = s.platterfs(&["ls", "-l", "disk.img", "f"]).ok();
        let words: Vec<_> = line.split_whitespace().collect();
        (format!("{} {}:{}", words[0], words[2], words[3]), said)
    };
    let quiet = ("-rwsr-x--- 7:42".to_owned(), String::new());
    assert_eq!(put("--owner 7:42 --mode 4750 disk.img src/hello.txt"), quiet);
    assert_eq!(put("disk.img -"), quiet);
    s.sh("chmod 644 src/hello.txt").ok();
    let (now, said) = put("disk.img src/hello.txt");
    assert!(
        now == "-rw-r--r-- 0:0" && said.contains("mode 4750 with 644, and owner 7:42 with 0:0"),
        "{said}"
    );
    assert!(put("disk.img /dev/null").1.contains("a file with a device node"));
    s.make_image("fat.img", "fat16", 16);
    s.sh("$PLATTERFS put --owner 7:7 fat.img src /").fails_with(&["cannot hold an owner"]);
}

#[test]
fn fakeroot_is_heeded_both_ways() {
    let s = Scratch::new();
    let said = s.sh_as_user(
        "cd $(mktemp -d); trap 'rm -rf $PWD' EXIT
         fakeroot sh -ec 'mkdir r; touch r/f; chown 5:6 r/f; chmod 4711 r/f; mknod r/null c 1 3
             setfattr -n trusted.x -v y r/f; platterfs mkfs --type ext4 --from r a.img >&2'
         fakeroot sh -ec 'platterfs get a.img / out; stat -c \"%A %u:%g\" out/f; stat -c \"%F %t:%T\" out/null
             getfattr --only-values -n trusted.x out/f'",
    );
    assert_eq!(said.ok(), "-rws--x--x 5:6\ncharacter special file 1:3\ny");
}

#[test]
fn a_write_that_fails_late_fails_get_and_cat() {
    let s = scene("ext4");
    s.sh("$PLATTERFS put disk.img src/deep/er/big.bin f; $PLATTERFS mkfs --type fat12 --size 720K small.img").ok();
    let said = s.sh("mkdir m; $PLATTERFS mount -o writeback small.img m; trap 'timeout 20 $PLATTERFS unmount m || true' EXIT
          fails() { if timeout 20 $PLATTERFS \"$@\"; then exit 9; fi; }
          echo precious >m/old; fails get disk.img f m/old; fails get disk.img f m/new; rm m/new
          fails cat disk.img f >m/new; cat m/old");
    assert_eq!(said.ok(), "precious\n");
}

#[test]
fn the_mode_that_is_asked_for_overrules_an_acl() {
    let s = scene("ext4");
    let said = s.sh("echo key >key; setfacl -m u:12:rw key; $PLATTERFS put disk.img key /old
          $PLATTERFS put --mode 600 disk.img key /new; $PLATTERFS put --mode 600 disk.img - /old <key
          for name in new old; do $PLATTERFS ls -l disk.img $name | cut -c1-10; done");
    assert_eq!(said.ok(), "-rw-------\n-rw-------\n");
}
