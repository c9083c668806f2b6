//! The files that `clone`, `build`, `mkfs` and `resize` make: their names, their permissions, and
//! what a full host disk does to the file that they replace.

use crate::common::{Scratch, noise};

const LAYOUT: &str = "table = \"mbr\"\n[[partition]]\nformat = \"fat12\"\nsize = \"1M\"\n";
/// Runs a command as user 61001, whose own group is 61100 and who is also in group 61200.
const USER: &str = "setpriv --reuid=61001 --regid=61100 --groups=61200";

fn scene() -> Scratch {
    let s = Scratch::new();
    s.write("layout.toml", LAYOUT);
    s.sh("mkfs.fat -C disk 1440; chmod 644 disk layout.toml; chmod 777 .
          ln $PLATTERFS platterfs 2>/dev/null || cp $PLATTERFS platterfs")
        .ok();
    s
}

#[test]
fn a_name_that_promises_another_format_is_refused_or_pointed_out() {
    let s = scene();
    for name in ["a.ova", "a.qcow2.xz", "a.tar.zst", "a.VHDX"] {
        s.platterfs(&["clone", "disk", name]).fails_with(&["not written", "--format"]);
        assert!(!s.path(name).exists());
    }
    for (command, extension) in [
        ("clone --format raw disk b.qcow2", Some(".qcow2")),
        ("clone --format qcow2 disk b.raw", Some(".raw")),
        ("mkfs -t fat12 --size 1M c.vmdk", Some(".vmdk")),
        ("mkfs -t fat12 --size 1M c.iso", Some(".iso")),
        ("build layout.toml d.img.xz", Some(".xz")),
        ("clone disk e.raw.xz", None),
        ("clone disk e.qcow2", None),
        ("mkfs --force -t fat12 e.qcow2", None),
        ("build layout.toml f.img", None),
    ] {
        let said = s.sh(&format!("$PLATTERFS {command}")).exits(0).stderr;
        match extension {
            Some(extension) => assert!(said.contains(&format!("name says {extension}")), "{said}"),
            None => assert_eq!(said, "", "{command}"),
        }
    }
}

#[test]
fn a_copy_is_open_to_nobody_who_cannot_read_the_source() {
    for (setup, source, expected) in [
        ("true", "disk", "644 61100"),
        ("chown 0:61200 disk; chmod 660 disk", "disk", "640 61200"),
        ("chown 61001:61300 disk; chmod 640 disk", "disk", "600 61100"),
        ("setfacl -m u:61002:- disk", "disk", "600 61100"),
        ("mkdir -m 700 own; chown 61001 own; mv disk own", "own/disk", "600 61100"),
        (
            "qemu-img create -qf qcow2 -b disk -F raw top; chmod 644 top
             chown 61001 disk; chmod 600 disk",
            "top",
            "600 61100",
        ),
        (
            "chown 61001 disk; chmod 600 disk; install -o 61001 -g 61200 -m 666 disk copy",
            "disk",
            "600 61200",
        ),
    ] {
        let script = format!(
            "umask 022; {setup}; {USER} ./platterfs clone --force {source} copy >&2; stat -c '%a %g' copy"
        );
        assert_eq!(scene().sh(&script).ok().trim(), expected, "{setup}");
    }
}

#[test]
fn a_replaced_file_keeps_its_owner_and_acl_or_a_notice_says_so() {
    for command in
        ["clone --force disk old.img", "build layout.toml old.img", "resize --size 3M old.img"]
    {
        let s = scene();
        let describe = || s.sh("getfacl -n old.img; getfattr -d old.img").ok();
        s.sh("install -o 61001 -g 61300 -m 640 disk old.img
              setfacl -m u:61002:r old.img; setfattr -n user.note -v kept old.img; cp -a old.img spare")
            .ok();
        let before = describe();
        assert_eq!(s.sh(&format!("$PLATTERFS {command}")).exits(0).stderr, "");
        assert_eq!(describe(), before);
        let said = s.sh(&format!("mv spare old.img; {USER} ./platterfs {command}")).exits(0).stderr;
        assert!(said.contains("group 61300") && said.contains("ACL"), "{command}: {said}");
        assert_eq!(s.sh("stat -c '%a %u' old.img").ok(), "600 61001\n");
    }
}

#[test]
fn mkfs_on_a_full_host_disk_keeps_the_old_volume() {
    let s = Scratch::new();
    s.write("old/file", noise(1, 2 << 20));
    s.write("large/file", noise(2, 5 << 20));
    s.write("fitting/file", noise(3, 2 << 20));
    s.write(
        "overwrite",
        "set -e; mkdir -p host; mount -t tmpfs -o size=4M none host; eval \"$1\"
         make() { $PLATTERFS mkfs --force --type ext2 $2 --from $1 host/d; }
         make old \"$2\"; cp host/d before
         if make large \"$2\" 2> said; then exit 9; fi
         grep 'nothing was overwritten' said; cmp host/d before
         $3 make fitting \"$2\"",
    );
    s.sh("unshare -m timeout 60 sh overwrite 'truncate -s 32M host/d' '' ''
          unshare -m timeout 60 sh overwrite 'truncate -s 32M host/d; echo , | sfdisk -q host/d' '--partition 1' ''
          unshare -m timeout 60 sh overwrite 'qemu-img create -qf qcow2 host/d 32M' '' :")
        .ok();
}

#[test]
fn the_rehearsal_reads_a_tree_that_the_host_compresses() {
    let s = Scratch::new();
    s.sh("mkdir tree host; for i in 1 2 3; do head -c 2M /dev/zero | tr '\\0' $i > tree/$i; done
          mkfs.erofs -zlz4 host.img tree; mke2fs -qF -t ext4 d 4M; cp d before")
        .ok();
    s.sh("unshare -m timeout 60 sh -ec 'mount -o loop,ro host.img host
              $PLATTERFS mkfs --force --type ext4 --size 4M --from host d'")
        .fails_with(&["does not fit"]);
    s.sh("cmp d before").ok();
}

#[test]
fn mkfs_that_is_killed_keeps_the_old_volume_unless_the_file_must_stay_the_same() {
    let s = scene();
    s.write("tree/file", noise(4, 500_000));
    s.sh("cp disk before; ls -A > listing
          strace -f -o /dev/null -e trace=pwritev -e inject=pwritev:signal=KILL:when=2 \
              $PLATTERFS mkfs --force --type ext2 --from tree disk && exit 9
          cmp disk before; ls -A | cmp - listing")
        .ok();
    for keeper in ["ln disk kept", "exec 5< disk; ln -s /proc/self/fd/5 kept"] {
        s.sh(&format!(
            "rm -f kept; cp before disk; {keeper}
             $PLATTERFS mkfs --force --type ext2 --from tree disk 5<&-
             cmp kept disk; debugfs -R 'cat file' disk | cmp - tree/file"
        ))
        .ok();
    }
}

#[test]
fn an_archive_is_not_cloned_as_if_it_were_the_disk() {
    let s = scene();
    s.sh("bsdtar --format 7zip -cf disk.7z disk; xz -0k --format=lzma disk").ok();
    for archive in ["disk.7z", "disk.lzma"] {
        s.platterfs(&["clone", archive, "copy"]).fails_with(&["not a disk", "--as raw"]);
        s.sh(&format!("$PLATTERFS clone --as raw {archive} copy; cmp {archive} copy; rm copy"))
            .ok();
    }
}

#[test]
fn mkfs_says_when_it_drops_a_container() {
    let s = scene();
    s.sh("qemu-img convert -O qcow2 disk vm; qemu-img bitmap --add vm backup").ok();
    let said = s.platterfs(&["mkfs", "--force", "--type", "vfat", "--size", "2M", "vm"]).exits(0);
    assert!(said.stderr.contains("raw image"), "{}", said.stderr);
}

#[test]
fn mkfs_that_waited_for_the_lock_sees_the_volume_that_was_made_meanwhile() {
    let s = scene();
    s.write("tree/file", "precious");
    // The first run holds the lock while it waits for the archive, which comes only after the
    // second run has found the file blank and has tried to lock it.
    s.sh("truncate -s 8M d; mkfifo archive; exec 5<> archive
          $PLATTERFS mkfs --type ext2 --from - d < archive 5>&- & first=$!
          until grep -q \":$(stat -c %i d) \" /proc/locks; do sleep 0.05; done
          strace -o calls -e trace=fcntl $PLATTERFS mkfs --type fat12 d 5>&- & second=$!
          until grep -qs LK calls; do sleep 0.05; done
          tar -C tree -c . >&5; exec 5>&-; wait $first; wait $second && exit 9
          debugfs -R 'cat file' d | cmp - tree/file")
        .ok();
}

#[test]
fn an_image_that_the_kernel_has_mounted_is_not_cloned_in_silence() {
    let s = scene();
    let outcome = s.sh("mke2fs -qF -t ext2 d 4M > /dev/null; mkdir m
        unshare -m timeout 60 sh -ec 'mount -o loop d m; $PLATTERFS clone d copy'");
    assert!(outcome.stderr.contains("in use"), "{}", outcome.stderr);
}

#[test]
fn mkfs_erases_the_signature_of_an_older_format_past_its_own_end() {
    let s = Scratch::new();
    s.sh("truncate -s 33M d part; echo 2048, | sfdisk -q d; truncate -s 32M part
          echo key | cryptsetup luksFormat -q --pbkdf pbkdf2 --pbkdf-force-iterations 1000 \
              --luks2-metadata-size 4M --luks2-keyslots-size 1M part
          dd if=part of=d bs=1M seek=1 conv=notrunc,sparse status=none")
        .ok();
    let mkfs = ["mkfs", "--type", "ext2", "--partition", "1", "--size", "2M", "d"];
    s.platterfs(&mkfs).fails_with(&["LUKS", "--force"]);
    s.platterfs(&[&mkfs[..], &["--force"]].concat()).ok();
    assert_eq!(s.sh("tail -c +1048577 d > part; wipefs -i -O TYPE part").ok().trim(), "ext2");
}
