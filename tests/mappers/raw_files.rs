//! Logical volumes and encrypted volumes as the plain files of `mount --raw`.

use crate::images::{assert_reads, scene};

#[test]
fn logical_volumes_are_files_that_are_writable_where_that_is_safe() {
    let scratch = scene(&["lvm.img"]);
    let outcome = scratch.sh_mounting(
        "mkdir -p raw tree; cp file tree; echo new >tree/name; platterfs mount --raw lvm.img raw
         find raw -type f -printf '%P %m\\n' | sort; e2fsck -fn raw/vg/root >&2
         mke2fs -qF -t ext2 -d tree raw/vg/striped >&2; platterfs unmount raw",
    );
    assert!(outcome.stderr.contains("vg/twin is left out"), "{}", outcome.stderr);
    let files =
        "1 644\n2 644\n3 644\ndisk 644\nvg/blank 644\nvg/origin 444\nvg/root 644\nvg/striped 644\n";
    assert_eq!(outcome.ok(), files);
    assert_reads(&scratch, "--volume vg/striped lvm.img", "new");
    assert_reads(&scratch, "--volume vg/root lvm.img", "root");
}

#[test]
fn a_key_adds_the_files_inside_an_encrypted_partition() {
    let scratch = scene(&["server.img"]);
    let outcome = scratch.sh_mounting(
        "mkdir -p raw tree; cp file tree; echo new >tree/name
         list() { find raw -type f -printf '%P\\n' | sort | xargs; platterfs unmount raw; }
         platterfs mount --raw server.img raw; list
         platterfs mount --raw --key-file key --volume inner/root server.img raw; list
         fails platterfs mount --raw --key-file file server.img raw
         platterfs mount --raw --key-file key server.img raw
         mke2fs -qF -t ext2 -b 1024 -d tree raw/inner/root >&2; list",
    );
    assert_eq!(outcome.ok(), "1 2 disk\ninner/root\n1 2 2.inner disk inner/root\n");
    assert_reads(&scratch, "--key-file key server.img", "new");
}
