//! `verity` and `encrypt`: ordinary files can be written, and protected ones stay as they are.

use super::*;
use common::kernel::KernelMount;

#[test]
fn a_verity_file_keeps_its_content_and_its_hash_tree() {
    let scratch = with_tree();
    make(&scratch, "a.img", "-t ext4 -b 4096 -O verity");
    // What lies past the end stands in for the tree.
    debugfs(&scratch, "a.img", "sif big size 100000; sif big flags 0x180000");
    let blocks = |name| scratch.tool("debugfs", &["-R", &format!("blocks {name}"), "a.img"]).ok();
    let before = blocks("big");
    let script = "{ ! (echo >> big) && ! truncate -s 0 big && ! fallocate -p -l 8192 big; } 2>&1
        chmod 600 big; ln big link; mv big dir/moved; rm link; echo more >> small; cmp -n 100000 dir/moved ../tree/big";
    assert_eq!(mounted(&scratch, "a.img", script).matches("not permitted").count(), 3);
    assert_eq!(blocks("dir/moved"), before);
    scratch.assert_clean("a.img");
    scratch.platterfs(&["rm", "a.img", "/dir/moved"]).ok();
    scratch.assert_clean("a.img");
}

#[test]
fn an_encrypted_directory_is_refused_without_its_key_and_left_intact() {
    let scratch = with_tree();
    make(&scratch, "a.img", "-t ext4 -b 4096 -O encrypt");
    // A policy of version 1 whose key is in the session's keyring, which ends with the script.
    let with_key = |script: &str| {
        let _mount = KernelMount::new(&scratch.path("a.img"));
        scratch.write("keyed", format!("set -e; cd a.kernel; add() {{ echo secret | e4crypt add_key -S s:salt -k @s \"$@\"; }}; {script}"));
        scratch.sh("keyctl session - bash keyed").ok();
    };
    with_key(
        "mkdir safe empty; add safe empty; cp -a ../tree/many ../tree/big safe; ln safe/big outside",
    );
    let script = "{ ! ls safe && ! touch safe/new && ! mv small safe/ && ! cat outside && ! truncate -s 0 outside; } 2>&1
        fails rmdir safe 2>/dev/null; rmdir empty; rm outside; setfattr -n user.a -v 1 safe; mv safe dir/; cp big new";
    assert_eq!(mounted(&scratch, "a.img", script).matches("Required key not available").count(), 5);
    scratch.assert_clean("a.img");
    with_key("add; diff -r ../tree/many dir/safe/many; cmp new dir/safe/big");
}
