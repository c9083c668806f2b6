//! Wrong checksums, unknown features and loops.

use crate::common::Scratch;
use crate::common::mount::Mount;
use crate::{IMAGE, new_volume, with_kernel};

/// Runs commands of xfs_db on `copy.img`, a new copy of the image.
fn edit_copy(scratch: &Scratch, commands: &[&str]) -> String {
    scratch.tool("cp", &["--sparse=always", IMAGE, "copy.img"]).ok();
    let commands = commands.iter().flat_map(|command| ["-c", command]);
    scratch.tool("xfs_db", &commands.chain(["-x", "copy.img"]).collect::<Vec<_>>()).ok()
}

/// Makes a copy in which one byte of the structure that the commands lead to is changed.
fn damage_copy(scratch: &Scratch, commands: &[&str]) {
    let stack = edit_copy(scratch, &[commands, &["stack"]].concat());
    let (_, rest) = stack.rsplit_once("byte offset ").unwrap();
    let start: u64 = rest.split(',').next().unwrap().parse().unwrap();
    scratch.patch("copy.img", start + 500, b"\xa5");
}

#[test]
fn each_kind_of_metadata_has_its_checksum_verified() {
    let scratch = new_volume("-d size=32m -b size=1024");
    with_kernel(
        &scratch,
        "cd xfs.kernel; mkdir block leaf; echo text >file; ln -s $(printf %0700d 1) link
        seq -f block/%g 60 | xargs touch; seq -f leaf/%g 400 | xargs touch
        setfattr -n user.large -v $(printf %03000d 1) file
        for n in $(seq 0 2 100); do echo pwrite ${n}k 1k; done | xfs_io -f -d striped",
    );
    let cases: [(&[&str], &str); 8] = [
        (&["path /file"], "cat file"),
        (&["path /block", "dblock 0"], "ls block"),
        (&["path /leaf", "dblock 4"], "ls leaf"),
        (&["path /leaf", "dblock 33554432"], "cat leaf/7"),
        (&["path /link", "dblock 0"], "readlink -v link"),
        (&["path /file", "ablock 0"], "getfattr -n user.large file"),
        (&["path /file", "ablock 2"], "getfattr -n user.large file"),
        (&["path /striped", "addr u3.bmbt.ptrs[1]"], "cat striped"),
    ];
    for (place, command) in cases {
        damage_copy(&scratch, place);
        let mount = Mount::new(&scratch.path("copy.img"), "");
        mount.sh(command).fails_with(&["Input/output error"]);
        assert!(mount.log().contains("checksum"), "{place:?}: {}", mount.log());
        mount.unmount();
    }
    damage_copy(&scratch, &["sb 0"]);
    scratch.platterfs(&["ls", "copy.img", "/"]).fails_with(&["checksum", "xfs_repair"]);
}

#[test]
fn unknown_incompatible_features_are_refused_by_name() {
    let scratch = new_volume("-d size=32m");
    for (bits, name) in [("0x20b", "zoned"), ("0x800b", "0x8000"), ("0x1b", "needsrepair")] {
        edit_copy(&scratch, &["sb 0", &format!("write -d features_incompat {bits}")]);
        scratch.platterfs(&["ls", "copy.img", "/"]).fails_with(&[name]);
    }
    edit_copy(&scratch, &["sb 0", "write -d features_ro_compat 0x800d"]);
    scratch.platterfs(&["ls", "copy.img", "/"]).ok();
}

#[test]
fn clone_does_not_trust_free_space_that_the_two_trees_dispute() {
    let scratch = new_volume("-d size=32m");
    with_kernel(&scratch, "seq 100000 >xfs.kernel/file");
    edit_copy(&scratch, &["agf 0", "addr bnoroot", "write -d recs[1].startblock 0"]);
    scratch.platterfs(&["clone", "copy.img", "clone.img"]).ok();
    scratch.tool("cmp", &["copy.img", "clone.img"]).ok();
}

#[test]
fn a_directory_that_holds_its_ancestor_ends_in_an_error() {
    let scratch = new_volume("-d size=32m");
    let top = with_kernel(&scratch, "mkdir -p xfs.kernel/a/b/c; stat -c %i xfs.kernel/a");
    let write = format!("write -d u3.sfdir3.list[0].inumber.i4 {}", top.trim());
    edit_copy(&scratch, &["path /a/b", &write]);
    scratch.platterfs(&["get", "copy.img", "/a", "out"]).fails_with(&["a/b/c"]);
}
