//! `mkfs` from the archives of GNU tar, bsdtar and Python, and its options for a volume.

use crate::common::Scratch;
use crate::{assert_same, digest, extract, scene};

/// The capability has a newline among its bytes.
const TREE: &str = "
    long=$(printf 'n%.0s' {1..150}); mkdir -p in/src/$long/$long in/src/dir; cd in/src
    echo data >$long/$long/file; ln $long/$long/file second; ln -s $long/$long/file link
    for at in 1 3 5 7 9 9000; do echo $at | dd of=sparse bs=1M seek=$at conv=notrunc status=none; done
    truncate -s 10G sparse; echo run >tool; mknod null c 1 3; mknod disk b 259 70000; mkfifo pipe
    touch $'new\\nline'; chown -h 3000000:70001 tool link dir .; chmod 4751 tool; chmod 3775 dir
    setfattr -n 'user.a=b%' -v 0x000a00 second
    setfattr -n security.capability -v 0x010000020a000000000000000000000000000000 tool
    setfacl -m u:1234:r,u:daemon:rw second; setfacl -d -m g:55555:rx dir
    find . -exec touch -h -d '2040-01-02 03:04:05.123456789' {} +; touch -d '1960-01-01 00:00:00' pipe";

/// `time` is how `find` prints one.
fn describe(dir: &str, time: &str, attributes: &str) -> String {
    format!(
        "cd {dir}; find . -name lost+found -prune -o -type d -printf '%p %M %U:%G {time}\\n' \
             -o -printf '%p %M %U:%G {time} %n %s %l\\n' | sort
         stat -c '%t %T' null disk; cat second
         for at in 0 1 9 9000; do dd if=sparse bs=1M skip=$at count=1 status=none | cksum; done
         getfattr -hd -m '{attributes}' -e hex dir second tool"
    )
}

#[test]
fn the_kernel_finds_all_that_an_archive_records() {
    let s = Scratch::new();
    s.sh(TREE).ok();
    let gnu = "tar --xattrs --xattrs-include='[us]e*' --xattrs-include='user.*' --acls -S";
    for (writer, time, attributes) in [
        (format!("{gnu} --sparse-version=1.0"), "%T@", "-"),
        (format!("{gnu} --sparse-version=0.1 -z"), "%T@", "-"),
        ("tar --xattrs --xattrs-include='*' -S --sparse-version=0.0 --zstd".into(), "%T@", "-"),
        ("bsdtar --format=pax --acls --xattrs -j".into(), "%T@", "-"),
        ("tar --format=gnu -S -J".into(), "%Ts", "none"),
    ] {
        if attributes == "none" {
            s.sh("setfacl -b in/src/second").ok();
        }
        s.sh(&format!("{writer} -cf a.tar -C in/src .")).ok();
        s.sh_as_user("platterfs mkfs --type ext4 --force --from a.tar disk.img").ok();
        s.assert_clean("disk.img");
        let mount = "mkdir -p mnt; mount -o loop,ro disk.img mnt; trap \"umount -l $PWD/mnt\" EXIT";
        let found = s.sh(&format!("{mount}; {}", describe("mnt", time, attributes))).ok();
        assert_eq!(found, s.sh(&describe("in/src", time, attributes)).ok(), "{writer}");
    }
}

on_every_format!(an_archive_gives_the_same_image_as_its_folder);

fn an_archive_gives_the_same_image_as_its_folder(format: &str) {
    let s = scene(format);
    s.sh(&format!(
        "export SOURCE_DATE_EPOCH=1700000000; mkfs() {{ $PLATTERFS mkfs --type {format} --size 40M --from \"$@\"; }}
         mkfs src a.img; (cd src; find . | sort -r | tar -c --no-recursion -T -) | mkfs - b.img; cmp a.img b.img"
    ))
    .ok();
    extract(&s, format, "b.img", "out");
    assert_same(&s, "src", "out");
}

/// Has Python write an archive of `(name, type, link)`.
fn craft(s: &Scratch, entries: &str) {
    let script = format!(
        "import tarfile\nwith tarfile.open('a.tar', 'w') as t:\n for n, k, l in [{entries}]:\n  \
         i = tarfile.TarInfo(n); i.type = k.encode(); i.linkname = l; t.addfile(i)"
    );
    s.tool("python3", &["-c", &script]).ok();
}

#[test]
fn no_entry_leads_outside_the_volume() {
    let s = Scratch::new();
    let mkfs = || s.sh("$PLATTERFS mkfs --type ext2 --force --from a.tar d.img");
    for (entries, words) in [
        ("('a/../../x', '0', '')", ["a/../../x", "outside"]),
        ("('h', '1', '../etc/passwd')", ["a.tar: h", "outside"]),
        ("('h', '1', '/etc/passwd')", ["a.tar: h", "no earlier file"]),
        ("('l', '2', '/tmp'), ('l/x', '0', '')", ["l/x", "symlink"]),
        ("('l', '2', 'l'), ('l/x', '0', '')", ["l/x", "Too many levels"]),
        ("('d/f', '0', ''), ('d', '2', '/')", ["a.tar: d", "not empty"]),
    ] {
        craft(&s, entries);
        mkfs().fails_with(&words);
        assert!(!s.path("d.img").exists());
    }
    craft(
        &s,
        "('/usr/lib/a', '2', 'x'), ('lib', '2', '../../usr/lib'), ('lib/b', '0', ''), ('lib/a', '0', '')",
    );
    mkfs().ok();
    assert_eq!(s.sh("$PLATTERFS ls -l d.img usr/lib | cut -c1").ok(), "-\n-\n");
    s.sh("$PLATTERFS mkfs --type vfat --from a.tar e.img")
        .fails_with(&["a.tar/lib: FAT cannot hold a symlink"]);
}

#[test]
fn a_broken_archive_makes_no_volume() {
    let s = scene("ext2");
    let before = digest(&s, "disk.img");
    s.sh("tar -cf a.tar -C src hello.txt deep; gzip -k a.tar").ok();
    let mkfs = "$PLATTERFS mkfs --type ext2 --force --from - disk.img";
    for (input, word) in [
        ("true", "nor a tar archive"),
        ("head -c 1024 a.tar", "cut short"),
        ("head -c 100000 a.tar", "deep/er/big.bin: the archive is cut short"),
        ("head -c -4 a.tar.gz", "cannot read"),
        ("(head -c 1024 a.tar; seq 1000)", "damaged"),
    ] {
        s.sh(&format!("{input} | {mkfs}")).fails_with(&["standard input", word]);
    }
    s.sh("$PLATTERFS mkfs --type ext2 --force --from a.tar a.tar")
        .fails_with(&["the image itself"]);
    assert_eq!(digest(&s, "disk.img"), before);
}

#[test]
fn the_options_of_a_volume_are_as_its_own_tools_show_them() {
    let s = scene("ext2");
    let uuid = "01234567-89ab-cdef-0123-456789abcdef";
    for (features, has, lacks) in [
        ("^metadata_csum,^64bit,^orphan_file", "extent", "64bit"),
        ("^has_journal ^flex_bg,metadata_csum_seed", "metadata_csum_seed", "has_journal"),
        ("^metadata_csum,uninit_bg,inline_data,large_dir", "uninit_bg", "metadata_csum"),
        ("^64bit,^extents,^dir_index,^filetype,^sparse_super", "metadata_csum", "extent"),
        ("none", "(none)", "ext_attr"),
    ] {
        s.sh(&format!(
            "$PLATTERFS mkfs --type ext4 --force --size 40M --from src --owner 12:34 --uuid {uuid} \
             --inodes 40000 --features '{features}' d.img"
        ))
        .ok();
        s.assert_clean("d.img");
        let field = |name| {
            s.sh(&format!("dumpe2fs -h d.img | sed -n 's/^{name}: *//p'")).ok().trim().to_owned()
        };
        let list = field("Filesystem features");
        assert!(list.contains(has) && !list.contains(lacks), "{list}");
        assert_eq!(field("Filesystem UUID"), uuid);
        assert!((40000..40100).contains(&field("Inode count").parse().unwrap()));
        assert_eq!(s.sh("debugfs -R 'ls -p' d.img | cut -sd/ -f4,5 | uniq").ok(), "12/34\n");
    }
    s.sh("$PLATTERFS mkfs --type vfat --size 1M --uuid 1a2b-3C4D f.img; blkid -p f.img | grep 1A2B-3C4D").ok();
    for (options, word) in [
        ("ext4 --features ^extent", "^64bit"),
        ("ext4 --features bigalloc", "cannot have bigalloc"),
        ("ext4 --features ^metadata_sum", "no feature"),
        ("ext4 --inodes 12 --from src", "inodes"),
        ("ext4 --uuid 1234-5678", "not a UUID"),
        ("vfat --uuid 01234567-89ab-cdef-0123-456789abcdef", "serial number"),
        ("vfat --inodes 100", "no inodes"),
        ("vfat --features ^64bit", "no features"),
        ("vfat --owner 1:1", "an owner"),
    ] {
        s.sh(&format!("$PLATTERFS mkfs --size 8M --type {options} n.img")).fails_with(&[word]);
    }
    assert!(!s.path("n.img").exists());
}

#[test]
fn compressed_streams_may_be_several_and_padded() {
    let s = Scratch::new();
    s.write("src/f", "data");
    let mkfs = "$PLATTERFS mkfs --type ext2 --force --from - d.img >&2; $PLATTERFS cat d.img f";
    for packer in ["gzip", "bzip2", "xz", "zstd"] {
        let said = s.sh(&format!(
            "bsdtar -c --{packer} -f - -C src . | {mkfs}
             tar -cf a.tar -C src .
             (head -c 700 a.tar | {packer}; tail -c +701 a.tar | {packer}) | {mkfs}"
        ));
        assert_eq!(said.ok(), "datadata", "{packer}");
    }
}

#[test]
fn zeros_in_place_of_a_header_do_not_end_an_archive() {
    let s = Scratch::new();
    s.sh("seq 1000 | tee a b >c; tar --format=ustar -cf a.tar a b c").ok();
    let mkfs = "$PLATTERFS mkfs --type ext2 --from b.tar d.img";
    // Each entry takes nine blocks.
    for (first, count) in [(9, 1), (18, 1), (9, 4)] {
        s.sh(&format!(
            "cp a.tar b.tar; dd if=/dev/zero of=b.tar seek={first} count={count} conv=notrunc; {mkfs}"
        ))
        .fails_with(&["damaged"]);
    }
    let joined = s.sh(&format!("cat a.tar a.tar a >b.tar; {mkfs}")).exits(0);
    assert!(joined.stderr.contains("end marker at byte 13824"), "{}", joined.stderr);
}

#[test]
fn a_zeroed_page_is_an_error_or_gets_a_notice() {
    let s = Scratch::new();
    // Each of these entries takes 1 KiB.
    s.sh("for i in $(seq 10 29); do echo $i >f$i; done; tar -cf small.tar f*
          seq 50000 >kernel; tar -cf large.tar f10 kernel")
        .ok();
    let mkfs = |archive: &str, first: u32, count: u32| {
        s.sh(&format!(
            "cp {archive} b.tar; dd if=/dev/zero of=b.tar bs=1K seek={first} count={count} conv=notrunc
             gzip <b.tar | $PLATTERFS mkfs --type ext2 --force --from - d.img"
        ))
    };
    mkfs("small.tar", 0, 4).fails_with(&["zeros in place of a header at byte 0"]);
    mkfs("small.tar", 4, 4).fails_with(&["zeros in place of a header at byte 4096"]);
    mkfs("large.tar", 1, 4).fails_with(&["zeros in place of a header at byte 1024"]);
    assert!(!s.path("d.img").exists());
    // These zeros reach the end of a record, as an end marker does.
    assert!(mkfs("small.tar", 8, 4).exits(0).stderr.contains("files are missing"));
    assert_eq!(mkfs("small.tar", 0, 0).exits(0).stderr.lines().count(), 3, "only dd speaks");
}

#[test]
fn an_owner_that_linux_lacks_matters_only_if_it_is_kept() {
    let s = Scratch::new();
    for (format, id) in [("GNU", "2**32 - 1"), ("GNU", "-2"), ("PAX", "2**40")] {
        let script = format!(
            "import tarfile\nwith tarfile.open('a.tar', 'w', format=tarfile.{format}_FORMAT) as t:\n \
             i = tarfile.TarInfo('f'); i.gid = {id}; t.addfile(i)"
        );
        s.tool("python3", &["-c", &script]).ok();
        let mkfs =
            |options| s.sh(&format!("rm -f d.img; $PLATTERFS mkfs {options} --from a.tar d.img"));
        assert!(mkfs("--type vfat").exits(0).stderr.contains("1 of the files lost their owner"));
        mkfs("--type ext2").fails_with(&["a.tar/f", "uid or gid"]);
        mkfs("--type ext2 --owner 3:4").ok();
        s.sh("debugfs -R 'ls -p' d.img | grep /3/4/f/").ok();
    }
}

#[test]
fn a_reproducible_image_does_not_depend_on_how_an_archive_stores_zeros() {
    Scratch::new()
        .sh("export SOURCE_DATE_EPOCH=1700000000; mkdir holes full
             for at in 3 4 9 2047 2048 20000; do echo $at | dd of=holes/f seek=$at conv=notrunc; done
             truncate -s 12345678 holes/f; cp --sparse=never holes/f full/f
             mkfs() { $PLATTERFS mkfs --type ext4 --from \"$@\"; }
             mkfs holes a.img; tar -c -C full . | mkfs - b.img; tar -cS -C holes . | mkfs - c.img
             tar -cS --hole-detection=raw -C holes . | mkfs - d.img
             for other in b c d; do cmp a.img $other.img; done
             debugfs -R 'cat f' d.img | cmp - full/f")
        .ok();
}
