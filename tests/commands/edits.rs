//! `mkdir`, `mv`, `ln`, `chmod`, `chown` and `label`, beside their namesakes.

use crate::common::Scratch;
use crate::{digest, extract, scene};

on_every_format!(names_change_as_on_the_host, a_label_and_a_uuid_are_as_blkid_shows_them);

/// Runs each command on `src` and on the image, and expects both to succeed or both to fail.
fn run_both(s: &Scratch, commands: &[&str]) {
    for command in commands {
        let (name, rest) = command.split_once(' ').unwrap();
        let expected = s.sh(&format!("cd src; {command}")).code;
        s.sh(&format!("$PLATTERFS {name} disk.img {rest}")).exits(expected.unwrap());
    }
    s.assert_clean("disk.img");
}

fn names_change_as_on_the_host(format: &str) {
    let s = scene(format);
    s.sh("$PLATTERFS put disk.img src/. /").ok();
    #[rustfmt::skip]
    run_both(&s, &[
        "mkdir a", "mkdir a", "mkdir b/c", "mkdir -p b/c/../d/", "mkdir -p b", "mkdir -p empty/x", "mkdir -p empty",
        "mv hello.txt a", "mv a/hello.txt empty", "mv empty empty", "mv absent a", "mv deep b/", "mv b b/c",
        "mv empty gone/", "mv a empty", "mkdir -p a/deep/x", "mv b/deep a", "mv nothing/ new/", "mv new/. b",
        "mv empty Empty", "mv a A", "mv A/deep/x .",
    ]);
    extract(&s, format, "disk.img", "out");
    s.tool("diff", &["-r", "src", "out"]).ok();
}

#[test]
fn links_modes_and_owners_change_as_on_the_host() {
    let s = scene("ext4");
    s.sh("$PLATTERFS put disk.img src/. /").ok();
    let list =
        "find . -mindepth 1 -name lost+found -prune -o -printf '%p %M %U:%G %n %l\\n' | sort";
    #[rustfmt::skip]
    let rounds: [&[&str]; 3] = [
        &["ln hello.txt deep", "ln hello.txt empty", "ln deep d", "ln absent x", "ln -s ../empty deep/er/",
          "ln -s deep l", "ln -s x l/y", "ln -s x empty", "ln -s empty e", "mv e empty", "mv hello.txt deep",
          "chmod 6755 hello.txt", "chmod 2770 nothing", "chmod 750 nothing", "mkdir nothing/sub", "chmod -w .hidden",
          "chmod u=rw,g=u,o=g-w e", "chmod 600 absent"],
        &["chmod -R go=,u+X,g+sr l", "chmod 00711 nothing/sub", "chmod =rwx,+t empty", "chown 5:6 hello.txt", "chown 9 e"],
        &["chown -R 70000:8 deep", "chown -R :3 l", "chmod -R a=rX deep"],
    ];
    for commands in rounds {
        run_both(&s, commands);
        let found = s.sh(&format!(
            "mkdir -p m; mount -o loop,ro disk.img m; (cd m; {list}) || true; umount m"
        ));
        assert_eq!(found.ok(), s.sh(&format!("cd src; {list}")).ok());
    }
}

#[test]
fn fat_refuses_what_it_cannot_hold() {
    let s = scene("fat32");
    s.sh("$PLATTERFS put disk.img src/. /; $PLATTERFS chmod disk.img a-w empty").ok();
    assert!(s.tool("mattrib", &["-i", "disk.img", "::empty"]).ok().contains(" R "));
    let before = digest(&s, "disk.img");
    for command in [
        "ln disk.img empty x",
        "ln -s disk.img empty x",
        "chown disk.img 5:5 empty",
        "mkdir disk.img a:b",
    ] {
        s.sh(&format!("$PLATTERFS {command}")).fails_with(&["FAT cannot hold"]);
    }
    assert_eq!(digest(&s, "disk.img"), before);
}

fn relabel(s: &Scratch, uuid: &str) {
    let blkid = |tag| s.tool("blkid", &["-p", "-o", "value", "-s", tag, "disk.img"]).ok();
    s.sh("$PLATTERFS put disk.img src/. /").ok();
    for label in ["FIRST", "NEW NAME", "", "AGAIN"] {
        s.platterfs(&["label", "disk.img", label]).ok();
        assert_eq!(
            [blkid("LABEL").trim(), s.platterfs(&["label", "disk.img"]).ok().trim()],
            [label; 2]
        );
        s.assert_clean("disk.img");
    }
    let before = digest(s, "disk.img");
    s.platterfs(&["label", "--uuid", uuid, "disk.img", "far too long for any format"])
        .fails_with(&["label"]);
    s.platterfs(&["label", "--uuid", "12", "disk.img", "FINE"]).fails_with(&["write it like"]);
    assert_eq!(digest(s, "disk.img"), before);
    s.platterfs(&["label", "--uuid", uuid, "disk.img"]).ok();
    assert_eq!(blkid("UUID") + &blkid("LABEL"), format!("{uuid}\nAGAIN\n"));
    s.assert_clean("disk.img");
}

const UUID: &str = "01234567-89ab-cdef-0123-456789abcdef";

fn a_label_and_a_uuid_are_as_blkid_shows_them(format: &str) {
    relabel(&scene(format), if format.starts_with("ext") { UUID } else { "1A2B-3C4D" });
}

#[test]
fn a_new_uuid_keeps_every_kind_of_checksum_right() {
    for features in ["^metadata_csum_seed", "^metadata_csum,^metadata_csum_seed,uninit_bg"] {
        let s = scene("ext4");
        s.sh(&format!("mke2fs -qF -t ext4 -b 1024 -O {features} disk.img")).ok();
        relabel(&s, UUID);
        s.sh(&format!(
            "dumpe2fs -o superblock=8193 -h disk.img | grep -c {UUID}
             mkdir m; mount -o loop disk.img m; touch m/new; umount m"
        ))
        .ok();
        s.assert_clean("disk.img");
    }
}

#[test]
fn exfat_is_built_and_edited_too() {
    let s = scene("fat32");
    s.write(
        "d.toml",
        "table = 'mbr'\n[[partition]]\nformat = 'exFAT'\nuuid = '0000-0001'\nfrom = 'src'",
    );
    let said = s.sh("$PLATTERFS build d.toml d.img >&2; sfdisk --part-type d.img 1 | xargs
          truncate -s 8M theirs.img; mkfs.exfat theirs.img >&2; dd if=d.img of=ours.img bs=1M skip=1
          blkid -p -o value -s UUID ours.img
          for i in ours.img theirs.img; do
              $PLATTERFS mkdir -p $i a/b; echo x | $PLATTERFS put $i - a/f; $PLATTERFS mv $i a/f a/b
              $PLATTERFS chmod $i 444 a/b/f; $PLATTERFS label --uuid 1A2B-3C4D $i 'Füße 1'
              timeout 20 fsck.exfat -n $i >&2; $PLATTERFS fsck $i >&2
              blkid -p -o value -s LABEL -s UUID $i; $PLATTERFS ls -l $i a/b | cut -c1-10
          done");
    assert_eq!(said.ok(), format!("7\n0000-0001\n{}", "Füße 1\n1A2B-3C4D\n-r-xr-xr-x\n".repeat(2)));
}
