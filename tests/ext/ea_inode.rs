//! `ea_inode`: values of attributes that have inodes of their own.

use super::*;
use common::kernel::KernelMount;

const VALUES: &str = "value() { head -c $1 /dev/zero | tr '\\0' $2; }
    has() { [ \"$(getfattr --only-values -n user.$2 $1)\" = \"$(value $3 $4)\" ]; }";

#[test]
fn large_values_pass_between_us_and_the_kernel() {
    let scratch = Scratch::new();
    for options in ["-b 1024", "-I 128 -O ^has_journal,^metadata_csum"] {
        scratch.sh(&format!("mke2fs -qF -t ext4 -O ea_inode {options} a.img 16M")).ok();
        let with_kernel = |script: &str| {
            let _mount = KernelMount::new(&scratch.path("a.img"));
            scratch.sh(&format!("{VALUES}\ncd a.kernel; {script}")).ok();
        };
        // The kernel lets equal values share an inode.
        with_kernel("touch a b c; setfattr -n user.k -v $(value 9000 k) a b c");
        let script = "has a k 9000 k; rm a; setfattr -n user.small -v 1 b; setfattr -n user.k -v $(value 5000 n) c
            touch d e; setfattr -n user.most -v $(value 65536 m) d e; rm e
            for i in $(seq 12); do setfattr -n user.v$i -v $(value 900 v) d; done; setfattr -x user.v1 d";
        mounted(&scratch, "a.img", &format!("{VALUES}\n{script}"));
        scratch.assert_clean("a.img");
        with_kernel("has b k 9000 k; has c k 5000 n; has d most 65536 m; has d v12 900 v; rm c");
        scratch.assert_clean("a.img");
        scratch.sh("for name in b d; do $PLATTERFS rm a.img /$name; done").ok();
        assert!(scratch.tool("e2fsck", &["-fn", "a.img"]).ok().contains(": 11/"));
    }
}

#[test]
fn large_values_count_toward_their_owner_s_quota() {
    let scratch = Scratch::new();
    scratch.sh("mke2fs -qF -t ext4 -O ea_inode,quota,bigalloc -b 1024 -C 4096 a.img 16M").ok();
    let script = "touch a b; setfattr -n user.k -v $(value 9000 k) a b; chown 5:6 a b; rm b
        mkdir d; setfacl -d -m $(seq -s, -f u:%g:r 200) d; touch d/f; chmod 640 d/f; getfacl -n d/f | grep -c ^user:";
    assert_eq!(mounted(&scratch, "a.img", &format!("{VALUES}\n{script}")), "201\n");
    scratch.assert_clean("a.img");
}

/// After a crash without a journal, a value's inode can be on disk without its data. e2fsck passes
/// that, and Linux then fails to read the attribute, and so to copy the file with it.
#[test]
fn a_value_that_does_not_match_its_hash_is_not_read_and_a_repair_drops_it() {
    let scratch = Scratch::new();
    for inode_size in [128, 256] {
        let options = format!("-b 1024 -I {inode_size} -O ea_inode,^has_journal");
        scratch.sh(&format!("mke2fs -qF -t ext4 {options} a.img 8M")).ok();
        let set = "echo data > f; setfattr -n user.k -v $(value 5000 k) f; setfattr -n user.j -v $(value 4000 j) f";
        mounted(&scratch, "a.img", &format!("{VALUES}\n{set}"));
        scratch.patch("a.img", 1024 * block_of(&scratch, "a.img", "<13>", 0), b"stale");
        mounted(&scratch, "a.img", "fails getfattr -n user.k f");
        scratch.platterfs(&["fsck", "--repair", "a.img"]).exits(1);
        scratch.assert_clean("a.img");
        let _mount = KernelMount::new(&scratch.path("a.img"));
        let read = "cd a.kernel; has f j 4000 j; getfattr -d f | grep -c ^user; cat f";
        assert_eq!(scratch.sh(&format!("{VALUES}\n{read}")).ok(), "1\ndata\n");
    }
}
