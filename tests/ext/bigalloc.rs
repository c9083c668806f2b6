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
        // Depending on when writeback ran, the kernel leaves a tree that e2fsck offers to shorten.
        let said = scratch.tool("e2fsck", &["-fn", "-E", "no_optimize_extents", "a.img"]).ok();
        assert!(!said.contains("? no"), "{said}");
        mounted(&scratch, "a.img", "rm -r copy; fails cat /dev/zero > full; sync .");
        scratch.assert_clean("a.img");
    }
}

#[test]
fn preallocated_space_takes_scattered_writes_on_a_full_volume() {
    let scratch = Scratch::new();
    // The extents of these writes would need more clusters than are kept for trees.
    let script = r#"fallocate -l 2M file; fails cat /dev/zero > full 2>/dev/null; sync .
        /usr/bin/python3 -c "import os; file = os.open('file', os.O_WRONLY); \
[os.pwrite(file, b'x' * 4096, page * 4096) for page in range(0, 512, 2)]; os.fsync(file)""#;
    for journal in ["has_journal", "^has_journal"] {
        scratch.write("a.img", vec![b'?'; 16 << 20]);
        let options = format!("-b 1024 -C 65536 -O bigalloc,{journal} -E nodiscard");
        scratch.sh(&format!("mke2fs -qF -t ext4 {options} a.img")).ok();
        mounted(&scratch, "a.img", script);
        scratch.assert_clean("a.img");
        scratch.sh("debugfs -R 'cat file' a.img > out").ok();
        assert!(scratch.read("out") == [[b'x'; 4096], [0; 4096]].concat().repeat(256), "{journal}");
    }
}
