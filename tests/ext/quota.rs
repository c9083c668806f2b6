//! `quota` and `project`. e2fsck counts every owner's usage afresh, and objects to any difference.

use super::*;

const CHANGES: &str = r#"
    cp -a ../tree/dir ../tree/big ../tree/long ../tree/sparse project/
    for id in $(seq 40) 70000 4000000000; do echo $id > f$id; chown $id:$((id + 1)) f$id; done
    setfattr -n user.big -v $(printf 'x%.0s' {1..500}) f1 f2
    chown 7 project/big; truncate -s 1000 big; fallocate -p -l 8192 other
    mv f3 f4; rm f2 f5 hard; rm -r many; mknod project/null c 1 3
    exec 3< medium; rm medium"#;

#[test]
fn usage_stays_right_through_every_kind_of_change() {
    let scratch = with_tree();
    for options in ["-b 1024", "-b 4096 -O ^has_journal,^extent,^64bit"] {
        make(&scratch, "a.img", &format!("-t ext4 -O quota,project {options}"));
        debugfs(
            &scratch,
            "a.img",
            "mkdir project; sif project projid 42; sif project flags 0x20080000",
        );
        if options.contains("^extent") {
            debugfs(&scratch, "a.img", "sif project flags 0x20000000");
        }
        scratch.sh("e2fsck -fy a.img || [ $? = 1 ]").ok();
        mounted(&scratch, "a.img", CHANGES);
        scratch.assert_clean("a.img");
        let projects = scratch.tool("debugfs", &["-R", "get_quota project 42", "a.img"]).ok();
        assert_eq!(
            projects.lines().last().unwrap().split_whitespace().nth(4),
            Some("8"),
            "{projects}"
        );
        scratch.platterfs(&["fsck", "a.img"]).ok();
    }
}

#[test]
fn a_project_takes_no_file_of_another() {
    let scratch = with_tree();
    make(&scratch, "a.img", "-t ext4 -O project");
    debugfs(&scratch, "a.img", "sif dir projid 42; sif dir flags 0x20080000");
    let said = mounted(&scratch, "a.img", "ln big dir/ 2>&1 || mv big dir/; mv dir/big .");
    assert!(said.contains("cross-device"), "{said}");
    assert!(scratch.tool("debugfs", &["-R", "stat big", "a.img"]).ok().contains("Project:    42"));
    scratch.assert_clean("a.img");
}

#[test]
fn the_kernel_takes_up_our_records_and_we_its() {
    let scratch = with_tree();
    make(&scratch, "a.img", "-t ext4 -O quota,project");
    mounted(&scratch, "a.img", "for id in $(seq 30); do cp other o$id; chown $id o$id; done");
    // Records that the kernel drops leave free pages, and pages with room.
    let script = "for module in tree v2; do insmod /usr/lib/uml/modules/*/kernel/fs/quota/quota_$module.ko; done
        mount /dev/ubda m; repquota -n m | grep '^#17 '
        setquota -u 17 500 600 0 0 m; cp m/big m/k; chown 900000 m/k; sync; rm m/k m/o{1..16}; umount m";
    let said = scratch.linux(&["a.img"], script).ok();
    assert_eq!(said.split_whitespace().nth(2), Some("20"), "{said}");
    mounted(
        &scratch,
        "a.img",
        "for id in 17 $(seq 600 620) 800000; do cp other n$id; chown $id n$id; done",
    );
    scratch.assert_clean("a.img");
    let record = scratch.tool("debugfs", &["-R", "get_quota user 17", "a.img"]).ok();
    assert!(
        record
            .split_whitespace()
            .collect::<Vec<_>>()
            .ends_with(&["40960", "500", "600", "2", "0", "0"]),
        "{record}"
    );
}

#[test]
fn a_damaged_quota_file_keeps_the_volume_read_only() {
    let scratch = with_tree();
    make(&scratch, "a.img", "-t ext4 -b 1024 -O quota");
    scratch.patch("a.img", block_of(&scratch, "a.img", "<3>", 1) * 1024, &[1, 0, 0, 0]);
    scratch.platterfs(&["rm", "a.img", "/small"]).fails_with(&["user quota file", "fsck --repair"]);
    assert_holds_tree(&scratch, "a.img", "/");
}

#[test]
fn no_file_handle_leads_to_the_project_quota_file() {
    let scratch = Scratch::new();
    scratch.sh("mke2fs -qF -t ext4 -O quota,project a.img 8M").ok();
    // Inode 11 is lost+found and 12 the quota file, both of generation 0.
    let script = r#"
import ctypes, os, struct
for ino in 11, 12:
    handle = struct.pack('5I', 12, 0x81, 0, ino, 0)
    print(ctypes.CDLL(None).open_by_handle_at(os.open('.', os.O_RDONLY), handle, os.O_RDONLY) >= 0)
"#;
    scratch.write("handles.py", script);
    let expected = if common::is_root() { "True\nFalse\n" } else { "False\nFalse\n" };
    assert_eq!(mounted(&scratch, "a.img", "/usr/bin/python3 ../handles.py"), expected);
}
