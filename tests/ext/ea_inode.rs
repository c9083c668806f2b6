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
