//! `bigalloc`: blocks that are allocated in clusters.

use super::*;
use common::kernel::KernelMount;

/// Leaves clusters that are partly mapped, and that several extents share.
const CHANGES: &str = "cp -a $TREE copy; cd copy
    fallocate -p -o 5000 -l 100000 big; fallocate -p -o 200000 -l 5000 big; truncate -s 300001 big
    for at in 90 7 9 50 3000; do dd if=medium of=big bs=1K seek=$at conv=notrunc,fsync status=none; done
    fallocate -o 30000 -l 50000 other; dd if=medium of=other bs=1K seek=41 conv=notrunc status=none
    truncate -s 30000 sparse; setfattr -n user.a -v $(printf 'x%.0s' {1..500}) big other; rm many/*7*";

#[test]
fn clusters_are_shared_and_freed_as_the_kernel_does() {
    let scratch = with_tree();
    let changes = CHANGES.replace("$TREE", &scratch.path("tree").to_string_lossy());
    scratch.sh(&format!("mkdir host; cd host; {}", changes.replace("setfattr", ":"))).ok();
    for options in ["-b 1024 -C 16384", "-b 4096 -C 16384 -O ^has_journal"] {
        scratch.sh(&format!("mke2fs -qF -t ext4 -O bigalloc -N 1024 {options} a.img 48M")).ok();
        mounted(&scratch, "a.img", &changes);
        scratch.assert_clean("a.img");
        let mount = KernelMount::new(&scratch.path("a.img"));
        scratch.sh(&format!("diff -r --no-dereference host/copy a.kernel/copy; cd a.kernel; rm -r copy; {changes}")).ok();
        drop(mount);
        scratch.assert_clean("a.img");
        mounted(&scratch, "a.img", "rm -r copy; fails cat /dev/zero > full; sync .");
        scratch.assert_clean("a.img");
    }
}
