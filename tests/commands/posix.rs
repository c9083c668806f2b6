//! What only ext holds: modes, owners, links, holes, special files and attributes.

use crate::common::{Scratch, is_root};

const TREE: &str = "
    mkdir -p src/dir/sub src/locked; cd src
    echo data >dir/file; ln dir/file second; ln dir/file locked/third
    ln -s dir/file short; ln -s $(printf 'x%.0s' {1..200}) long; ln -s /dir absolute
    ln -s loop loop; ln -s ../../../.. dir/up; mkfifo pipe; touch $'new\\nline\\xff'
    truncate -s 5G sparse; echo middle | dd of=sparse bs=1M seek=4500 conv=notrunc status=none
    echo run >tool; mknod null c 1 3; mknod disk b 259 70000
    chown -h 70000:70001 tool short dir; chmod 4751 tool; chmod 3775 dir
    setfattr -n user.note -v hello dir/file; setfattr -n user.big -v $(printf 'y%.0s' {1..600}) dir
    setfacl -m u:1234:r tool; setfacl -d -m g:55:rx dir; chmod 500 locked
    find . -exec touch -h -d '2040-01-02 03:04:05.123456789' {} +";

fn describe(s: &Scratch, dir: &str) -> String {
    s.sh(&format!(
        "cd {dir}; find . -name lost+found -prune -o -type d -printf '%p %M %U:%G %T@\\n' \
             -o -printf '%p %M %U:%G %T@ %n %s %l\\n' | sort
         stat -c '%t %T' null disk; cat second; dd if=sparse bs=1M skip=4500 count=1 status=none | cksum
         getfattr -hd -m '^(user|system)' -e hex dir dir/file dir/sub tool"
    ))
    .ok()
}

#[test]
fn trees_keep_all_that_ext_can_hold() {
    assert!(is_root(), "this test sets owners, so it needs root: scripts/test.sh arranges that");
    for format in ["ext2", "ext4"] {
        let s = Scratch::new();
        s.sh(TREE).ok();
        s.make_image("put.img", format, 16);
        s.platterfs(&["put", "put.img", "src", "/tree"]).ok();
        s.platterfs(&["put", "put.img", "src/.", "/tree"]).ok();
        s.platterfs(&["mkfs", "--type", format, "--from", "src", "made.img"]).ok();
        assert!(s.path("made.img").metadata().unwrap().len() < 64 << 20, "holes take no room");
        for (image, path) in [("put.img", "tree"), ("made.img", ".")] {
            s.assert_clean(image);
            let kernel = format!("{image}.kernel");
            s.sh(&format!(
                "mkdir -p mnt; mount -t ext4 -o loop,ro {image} mnt; trap 'umount mnt' EXIT; cp -a mnt/{path} {kernel}"
            ))
            .ok();
            assert_eq!(describe(&s, &kernel), describe(&s, "src"), "{format} {image}");
            let ours = format!("{image}.ours");
            s.platterfs(&["get", image, path, &ours]).ok();
            assert_eq!(describe(&s, &ours), describe(&s, "src"), "{format} {image}");
            assert!(
                s.sh(&format!("stat -c %b {ours}/sparse")).ok().trim().parse::<u64>().unwrap()
                    < 200
            );
        }
    }
}

#[test]
fn symlinks_resolve_within_the_image() {
    let s = Scratch::new();
    s.write("src/dir/file", "inside");
    s.sh(
        "cd src; ln -s /dir absolute; ln -s ../../.. dir/up; ln -s loop loop; ln -s /etc/passwd out
          ln -s dir/file l0; for n in {1..40}; do ln -s l$((n - 1)) l$n; done",
    )
    .ok();
    s.platterfs(&["mkfs", "--type", "ext4", "--from", "src", "disk.img"]).ok();
    for path in ["absolute/file", "dir/up/dir/file", "absolute/../l0", "l39"] {
        assert_eq!(s.platterfs(&["cat", "disk.img", path]).ok(), "inside", "{path}");
    }
    for path in ["loop", "l40"] {
        s.platterfs(&["cat", "disk.img", path]).fails_with(&["Too many levels"]);
    }
    s.platterfs(&["cat", "disk.img", "out"]).fails_with(&["No such file"]);
    assert_eq!(s.platterfs(&["ls", "disk.img", "absolute"]).ok(), "file\nup\n");
    assert!(
        s.platterfs(&["ls", "-l", "disk.img", "absolute"]).ok().ends_with(" absolute -> /dir\n")
    );
    s.write("new", "through the link");
    s.platterfs(&["put", "disk.img", "new", "l3"]).ok();
    s.platterfs(&["rm", "-r", "disk.img", "absolute/"]).fails_with(&["Not a directory"]);
    s.platterfs(&["rm", "-r", "disk.img", "absolute"]).ok();
    assert_eq!(s.platterfs(&["cat", "disk.img", "dir/file"]).ok(), "through the link");
    s.assert_clean("disk.img");
}

#[test]
fn a_user_gets_a_root_owned_tree_without_its_setuid_bits() {
    let s = Scratch::new();
    s.sh("mkdir -p src/locked; echo x >src/locked/tool; chmod 4755 src/locked/tool; chmod 500 src/locked
          mke2fs -q -t ext4 -d src disk.img 8M; chmod 644 disk.img")
        .ok();
    let got = s.sh_as_user(
        "out=$(mktemp -d); platterfs get disk.img locked $out; cd $out
                            stat -c '%a %U' locked locked/tool; chmod 700 locked; rm -r $out",
    );
    assert!(got.stderr.contains("only root can keep other owners"), "{}", got.stderr);
    assert_eq!(got.ok(), "500 nobody\n755 nobody\n");
}
