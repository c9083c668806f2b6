//! `get --tar` and `put --tar`, judged by GNU tar, bsdtar and the kernel.

use crate::common::Scratch;
use crate::{
    assert_all_clean, assert_refused, boot_file, debugfs, disk, partition, platterfs, stored,
};

/// All that an archive must keep of the tree in `dir`.
fn describe(s: &Scratch, dir: &str) -> Vec<u8> {
    let script = format!(
        "cd {dir}; find . -mindepth 1 -printf '%p %y %m %U:%G %T@ %l\\n' ! -type d -printf '%p %n %s\\n' | sort
         stat -c '%t:%T' null disk; cat twin owned; tail -c +5000001 sparse | head -c 7 || true
         find . -size +100k -printf '%b\\n' | awk '$1 > 64'
         getfattr -hd -m - -e hex empty twin owned"
    );
    s.sh(&script).exits(0).stdout
}

fn odd_disk() -> Scratch {
    disk(&format!("({}); cp -a root/t original", include_str!("odd_tree.sh")))
}

#[test]
fn gnu_tar_and_bsdtar_unpack_what_get_writes() {
    let s = odd_disk();
    platterfs(&s, "get --tar -i disk.img /t a.tar").ok();
    s.sh("TZ=Asia/Tokyo $PLATTERFS get --tar -i disk.img /t/ - | cmp - a.tar").ok();
    let gnu = s.sh("mkdir gnu; tar -xpf a.tar -C gnu --acls --xattrs --numeric-owner").exits(0);
    assert_eq!(gnu.stderr, "");
    // bsdtar does not decode GNU tar's escape for `=` in the name of an attribute.
    s.sh("mkdir bsd; bsdtar -xpf a.tar -C bsd; cd bsd
          setfattr -x user.a%3Db owned; setfattr -n user.a=b -v 0x00ff0a owned")
        .ok();
    let original = describe(&s, "original");
    for dir in ["gnu", "bsd"] {
        assert_eq!(
            describe(&s, dir).escape_ascii().to_string(),
            original.escape_ascii().to_string()
        );
    }
    assert!(s.read("a.tar").len() < 100 << 10);
    assert_eq!(s.sh("$PLATTERFS get --tar -i disk.img /etc/group - | tar t").ok(), "./group\n");
    let matched = s.sh("$PLATTERFS get --tar --glob -i disk.img '/boot/**' - | tar t").ok();
    assert_eq!(matched, "./boot/config.txt\n./boot/firmware/\n./boot/firmware/config.txt\n");
    assert_refused(&s, "get --tar -i disk.img /etc disk.img", &["the image itself"]);
    platterfs(&s, "get --tar -i disk.img /absent a.tar").fails_with(&["/absent"]);
    s.sh("tar tf a.tar").ok();
}

#[test]
fn the_kernel_reads_what_put_unpacks() {
    let s = odd_disk();
    s.sh("tar -czSf a.tgz --format=pax --acls --xattrs --xattrs-include='*' -C original .").ok();
    platterfs(&s, "put --tar -i disk.img a.tgz /home/gnu").ok();
    s.sh("$PLATTERFS get --tar -i disk.img /t - | $PLATTERFS put --tar -i disk.img - /home/own")
        .ok();
    assert_all_clean(&s);
    let mount = crate::common::kernel::KernelMount::with(&s.path(partition(&s, 3)), "ext4", "ro");
    let original = describe(&s, "original").escape_ascii().to_string();
    for name in ["gnu", "own"] {
        let copy = describe(&s, mount.dir.join(name).to_str().unwrap());
        assert_eq!(copy.escape_ascii().to_string(), original);
    }
}

#[test]
fn an_archive_merges_with_the_files_that_are_there() {
    let s = disk("chmod 700 root/usr");
    s.sh("umask 022; mkdir -p o/{lib,usr,etc,boot/firmware}; chmod 750 o/etc
          echo new | tee o/{lib/module,usr/file,etc/group,boot/firmware/config.txt}
          tar cf a.tar -C o lib usr/file etc boot/firmware/config.txt")
        .ok();
    let said = platterfs(&s, "put --tar -i disk.img a.tar /").exits(0).stderr;
    assert!(said.contains("etc: the directory had owner 0:0 and mode 755"), "{said}");
    let modes = ["/lib", "/usr", "/etc"].map(|path| stored(&s, 2, path));
    assert_eq!(modes, ["0777 0 0", "0700 0 0", "0750 0 0"]);
    for path in ["/usr/lib/module", "/etc/group"] {
        assert_eq!(debugfs(&s, 2, &format!("cat {path}")), "new\n");
    }
    assert_eq!(boot_file(&s, "config.txt"), "new\n");
    assert_all_clean(&s);
}

#[test]
fn a_bad_archive_changes_nothing() {
    let s = disk("");
    s.sh("mkdir -p o/{boot/firmware,srv}; head -c 9000 /dev/urandom | tee o/{a,usr,srv/f} >junk
          ln -s x o/boot/firmware/link; tar cf whole.tar -C o a srv; head -c 12000 whole.tar >short.tar
          tar cf clash.tar -C o a usr; tar cf link.tar -C o a boot; tar cPf up.tar -C o a ../junk")
        .ok();
    for (archive, word) in [
        ("junk", "junk"),
        ("absent", "No such file"),
        ("short.tar", "short.tar"),
        ("clash.tar", "cannot replace the directory"),
        ("link.tar", "FAT cannot hold a symlink"),
        ("up.tar", "`..`"),
        ("whole.tar", "read-only"),
    ] {
        assert_refused(&s, &format!("put --tar -i disk.img {archive} /"), &[word]);
    }
    assert_refused(&s, "put --tar -i disk.img whole.tar /etc/passwd", &["/etc/passwd"]);
}
