//! Mounting without root.

use crate::common::Scratch;
use crate::{FORMATS, IMAGE, outside_read, scratch_with};

#[test]
fn a_partitioned_image_with_a_source_tree_is_read_and_changed() {
    let scratch = Scratch::new();
    let tree = format!("cp -r '{}/src' tree; chmod -R a+rX tree", env!("CARGO_MANIFEST_DIR"));
    scratch.sh(&tree).ok();
    let script = "truncate -s 400M disk.img; echo ',,c' | sfdisk -q disk.img
        mkfs.fat -F32 --offset 2048 disk.img; mcopy -s -i disk.img@@1M tree ::
        mkdir m; platterfs mount disk.img m; diff -r tree m/tree
        cp -a tree mine; for t in mine m/tree; do
            rm -r $t/fuse; mv $t/cli $t/'The Commands'; seq 99999 >>$t/lib.rs
        done
        platterfs unmount m
        mcopy -s -i disk.img@@1M ::tree back; diff -r mine back
        dd if=disk.img of=part.img bs=1M skip=1 conv=sparse";
    scratch.sh_as_user(script).ok();
    scratch.assert_clean("part.img");
}

#[test]
fn both_partitions_of_a_system_image_are_edited_at_once() {
    let scratch = Scratch::new();
    let script = "truncate -s 400M pi.img; printf ',64M,c\\n,,83\\n' | sfdisk -q pi.img
        mkfs.fat -F32 -s1 -n bootfs --offset 2048 pi.img 65536
        mke2fs -q -t ext4 -L rootfs -E root_owner=0:0 root.img 335M
        echo old >hostname
        printf 'mkdir etc\\nwrite hostname etc/hostname\\nsif etc/hostname uid 0\\n' | debugfs -w root.img
        dd if=root.img of=pi.img bs=1M seek=65 conv=notrunc,sparse
        mkdir boot root
        fails platterfs mount pi.img boot 2>log; grep -- --partition log
        platterfs mount --partition 1 pi.img boot
        platterfs mount -o partition=2 pi.img root 2>log; grep fakeroot log
        fails touch root/etc/new; platterfs unmount root
        platterfs mount -o partition=2,fakeroot pi.img root
        touch boot/ssh; sed -i s/old/new/ root/etc/hostname 2>log; test ! -s log
        cp -a root/etc root/etc.old; test $(stat -c %u root/etc.old/hostname) = 0
        install -Dm 600 -o 1000 -g 70000 hostname root/home/pi/key; ln -s pi root/home/link
        cp hostname root/su; chown 0:0 root/su; chmod 4755 root/su
        fails test -x root/etc/hostname
        platterfs unmount boot; platterfs unmount root
        dd if=pi.img of=boot.img bs=1M skip=1 count=64 conv=sparse
        dd if=pi.img of=root.img bs=1M skip=65 conv=sparse
        mdir -i boot.img ::ssh
        debugfs -R 'stat home/pi/key' root.img | grep 'User: *1000 *Group: *70000'
        debugfs -R 'stat su' root.img | tr -d '\\n' | grep '04755.*User: *0 '";
    scratch.sh_as_user(script).ok();
    scratch.assert_clean("boot.img");
    scratch.assert_clean("root.img");
    assert_eq!(outside_read(&scratch, "root.img", "ext4", "etc/hostname"), b"new\n");
}

#[test]
fn a_user_has_the_rights_of_a_user() {
    let scratch = Scratch::new();
    let script = "mke2fs -q -t ext2 -E root_owner disk.img 40M; mkdir m
        platterfs mount -o writeback disk.img m 2>log; test ! -s log
        (umask 333; echo kept >m/f); test $(stat -c %a:%u m/f) = 444:$(id -u)
        fails sh -c 'echo >>m/f'; fails chown 0 m/f; cp m/f m/g; rm -f m/f
        chmod 0 m; platterfs stats m; platterfs unmount m";
    scratch.sh_as_user(script).ok();
    scratch.assert_clean(IMAGE);
    assert_eq!(outside_read(&scratch, IMAGE, "ext2", "g"), b"kept\n");
}

#[test]
fn closing_a_folder_leaves_the_mounts_inside_the_volume() {
    let script = "mke2fs -q -t ext4 -E root_owner disk.img 16M >&2
        mkdir m; platterfs mount disk.img m; mkdir m/inner m/a m/b; mkfifo ready go
        unshare -Urm sh -ec 'mount -t tmpfs none m/inner; touch m/inner/kept
            chmod 600 m/a; ls m/inner; echo >ready; read line <go; ls m/inner' &
        read -r <ready; chmod 600 m/b; echo >go; wait $!; platterfs unmount m";
    assert_eq!(Scratch::new().sh_as_user(script).ok(), "kept\nkept\n");
}

#[test]
fn a_sandbox_without_a_root_cannot_write_a_read_only_file() {
    let script = "mke2fs -q -t ext4 -E root_owner disk.img 16M >&2
        mkdir m; platterfs mount disk.img m; echo kept >m/f; chmod 444 m/f
        unshare --map-current-user sh -c 'echo lost >m/f || echo refused'
        unshare --map-root-user sh -c 'echo more >>m/f'; cat m/f; platterfs unmount m";
    assert_eq!(Scratch::new().sh_as_user(script).ok(), "refused\nkept\nmore\n");
}

#[test]
fn on_fat_a_user_may_chown_but_not_write_a_read_only_file() {
    let script = "mkdir m; platterfs mount disk.img m; echo kept >m/f; chown 5:5 m/f; chmod 444 m/f
        fails test -w m/f; fails sh -c 'echo >>m/f'; fails perl -e 'truncate q(m/f), 0 or die'
        chmod 644 m/f; echo more >>m/f; platterfs unmount m
        platterfs mount -o uid=5 disk.img m; fails touch m/g; platterfs unmount m";
    let scratch = scratch_with("fat32", 40);
    scratch.sh_as_user(script).ok();
    assert_eq!(outside_read(&scratch, IMAGE, "fat32", "f"), b"kept\nmore\n");
}

#[test]
fn an_image_that_cannot_be_written_mounts_read_only() {
    for format in FORMATS {
        let script = "chmod 444 disk.img; mkdir m
            platterfs mount disk.img m 2>log; grep read-only log
            findmnt -no OPTIONS m | grep ^ro,; platterfs unmount m
            platterfs mount -o ro disk.img m 2>log; test ! -s log; platterfs unmount m
            platterfs mount -o snapshot,fakeroot disk.img m; touch m/new; platterfs unmount m";
        scratch_with(format, 40).sh_as_user(script).ok();
    }
}

#[test]
fn a_newcomer_is_told_the_next_step() {
    let script = r#"says() { fails "${@:2}" 2>log; grep -F -- "$1" log || { cat log >&2; exit 1; }; }
        mkdir m n; touch file empty; cp disk.img other.img
        says mkdir platterfs mount disk.img missing
        says 'not a directory' platterfs mount disk.img file
        says 'No such file' platterfs mount missing.img m
        says empty platterfs mount empty m
        says 'of your own' platterfs mount disk.img /usr
        says '`noatime`' platterfs mount -o notime disk.img m
        says 'install the fuse3' env PATH=/nowhere "$PLATTERFS" mount disk.img m
        says 'not mounted' platterfs unmount m
        says 'not of platterfs' platterfs unmount /proc
        platterfs mount disk.img m
        says busy platterfs mount other.img m
        says 'in use by' platterfs mount disk.img n"#;
    scratch_with("fat32", 40).sh_as_user(script).ok();
}

#[test]
fn odd_paths_work_and_show_in_findmnt_and_df() {
    let script = r#"image="$HOME/ảnh, đĩa\\1.img" dir="$HOME/-папка, 二"
        mv disk.img "$image"; mkdir "$dir"; platterfs mount "$image" "$dir"; touch "$dir/f"
        test "$(findmnt -no FSTYPE "$dir")" = fuse.platterfs
        findmnt -no OPTIONS "$dir" | grep ^rw,nosuid,nodev,relatime
        df -T "$dir" | grep -F "$image"
        platterfs stats "$dir" | grep create; platterfs unmount "$image"; test ! -e "$dir/f""#;
    scratch_with("fat32", 40).sh_as_user(script).ok();
}

#[test]
fn without_a_folder_one_is_made_shown_and_removed() {
    let script = r#"fatlabel disk.img 'MY DISK'; cp disk.img twin.img; mkdir bin
        printf '#!/bin/sh\necho "$1" >>~/shown\n' >bin/xdg-open; chmod +x bin/*; PATH=~/bin:$PATH
        dir=$(platterfs mount --open disk.img); test "${dir##*/}" = 'MY DISK'; mountpoint "$dir"
        test "$(platterfs mount --open disk.img)" = "$dir"
        twin=$(platterfs mount twin.img); test "$twin" = "$dir 2"
        until test "$(grep -cxF "$dir" shown)" = 2; do sleep .01; done
        platterfs unmount "$dir"; test ! -e "$dir"
        fusermount3 -u "$twin"; while test -e "$twin"; do sleep .01; done"#;
    scratch_with("fat32", 40).sh_as_user(script).ok();
}

#[test]
fn a_fall_back_to_read_only_is_shown_on_the_desktop() {
    let script = r#"mkdir bin m; chmod 444 disk.img; printf '#!/bin/sh\n' >bin/xdg-open
        printf '#!/bin/sh\necho "$@" >~/showing; mv ~/showing ~/shown\n' >bin/zenity
        chmod +x bin/*; PATH=~/bin:$PATH platterfs mount --open disk.img m
        until test -e shown; do sleep .01; done; grep -- '--warning.*read-only' shown"#;
    scratch_with("fat32", 40).sh_as_user(script).ok();
}

/// The same calls run on the mount and on the host, in trees that root made alike.
#[test]
fn a_user_is_allowed_and_refused_what_the_kernel_would() {
    let scratch = Scratch::new();
    let tree = "mkdir host; cd host
        for mode in 000 111 444 555 666 707 770 777 1777 2777; do for who in mine group other; do
            n=$who$mode; mkdir $n $n/sub; echo x | tee $n/f $n/g $n/h $n.file >/dev/null
            setfattr -n user.a -v 1 $n.file; chmod $mode $n $n.file
            if [ $(id -u) = 0 ]; then case $who in
                mine) chown -R 65534:0 $n $n.file;; group) chgrp -R 65534 $n $n.file;;
            esac; fi
        done; done
        n=0; for acl in u:65534:rwx u:65534:r,o::rwx g:65534:rwx,m::r g:65534:-,g:7:rwx,o::rwx; do
            n=$((n + 1)); mkdir acl$n; touch acl$n/f acl$n.file; setfacl -m $acl acl$n acl$n.file
        done
        # A user's mke2fs could not read these.
        if [ $(id -u) != 0 ]; then chmod -R u+rX .; fi
        cd ..; mke2fs -q -t ext4 -d host -E root_owner=$(stat -c %u:%g host) disk.img 16M
        mkdir m trees; mv host trees";
    scratch.sh(tree).ok();
    let probe = r#"
import os, sys
os.chdir(sys.argv[1])
top, me, group = os.getcwd(), os.getuid(), os.getgid()
calls = '''os.listdir(d); os.stat(d + '/f'); os.stat(d + '/none'); (os.chdir(d), os.chdir(top))
[os.access(p, m) for p in (d, f) for m in (1, 2, 4)]
os.close(os.open(f, os.O_RDONLY)); os.close(os.open(f, os.O_WRONLY)); os.truncate(f, 1)
os.close(os.open(d + '/new', os.O_CREAT)); os.close(os.open(d, os.O_TMPFILE | os.O_RDWR))
os.mkdir(d + '/dir'); os.symlink('f', d + '/link'); os.mkfifo(d + '/fifo'); os.link(f, 'mine777/' + f)
os.link('mine777.file', d + '/hard'); os.rename(d + '/g', d + '/h'); os.rename(d + '/new', d + '/f')
os.rename(d + '/sub', 'mine777/' + d); os.unlink(d + '/f'); os.rmdir(d + '/sub')
os.getxattr(f, 'user.a'); os.setxattr(f, 'user.b', b'1'); os.setxattr(d, 'user.b', b'1')
os.removexattr(f, 'user.a'); os.utime(f); os.utime(f, (9, 9)); os.utime(d); os.utime(d, (9, 9))
os.chmod(f, 0o2755); os.stat(f).st_mode; os.chown(f, 7, -1); os.chown(f, -1, 7); os.chown(f, me, group)
os.chmod(d, 0o700); os.listdir(d); os.stat(d + '/h'); os.chmod(d, 0o600); os.stat(d + '/h')
os.listdir(d); os.stat(d + '/h'); os.chmod(d, 0o300); os.listdir(d); os.chmod(d, 0o700)'''
for f in sorted(name for name in os.listdir() if name.endswith('.file')):
    d = f.removesuffix('.file')
    for call in calls.replace('\n', '; ').split('; '):
        try:
            result = eval(call)
            print(d, call, sorted(result) if isinstance(result, list) else isinstance(result, int) and result)
        except OSError as error:
            print(d, call, error.strerror)
"#;
    std::fs::write(scratch.path("probe.py"), probe).unwrap();
    let script = "platterfs mount -o writeback disk.img m
        /usr/bin/python3 probe.py trees/host >expected; /usr/bin/python3 probe.py m >found
        platterfs unmount m; grep -c denied expected; diff expected found >&2";
    scratch.sh_as_user(script).ok();
    scratch.assert_clean(IMAGE);
}

#[test]
fn on_linux_6_16_a_new_file_costs_a_user_no_request_for_its_folder() {
    let script = r#"mke2fs -q -t ext4 -E root_owner disk.img 16M >&2
        mkdir m; platterfs mount disk.img m
        for name in $(seq 50); do : >m/$name; done
        platterfs stats --json m; platterfs unmount m"#;
    let requests = Scratch::new().sh_as_user(script).exits(0).json()["requests"].clone();
    let is_recent =
        Scratch::new().sh("printf '6.16\\n%s\\n' $(uname -r) | sort -VC").code == Some(0);
    assert_eq!(requests["create"], 50);
    assert_eq!(requests["getattr"].as_u64().unwrap() < 10, is_recent, "{requests}");
}
