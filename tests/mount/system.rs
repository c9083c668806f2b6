//! mount(8), options and statistics.

use crate::common::is_root;
use crate::{IMAGE, outside_read, scratch_with, session};

/// Root goes through mount(8) and umount(8), with helpers that only its own namespace sees. Anyone
/// else calls the helpers as those would.
#[test]
fn mount_and_umount_use_the_helpers() {
    let scratch = scratch_with("fat32", 40);
    scratch.write(
        "as_root",
        r#"umount -alci -t fuse.platterfs
        mount -t overlay -o "lowerdir=$HOME/helpers:/sbin/" helpers /sbin/
        echo "$HOME/disk.img $HOME/m fuse.platterfs defaults,noauto,nofail,noexec,x-a.b,umask=077" >fstab
        mount -T fstab m; findmnt -no OPTIONS m | grep noexec; test "$(stat -c %a m)" = 700
        echo saved >m/f; umount m; gzip -k disk.img
        mount -t fuse.platterfs disk.img m -o nosuid; findmnt -no OPTIONS m | grep nosuid,relatime
        touch -ad 2001-01-01 m/f; mount -o remount,ro m; touch m/g && exit 1
        before=$(cksum disk.img); cat m/f; test "$(cksum disk.img)" = "$before"
        mount -o remount,rw m; touch m/g; umount m
        mount -f -t fuse.platterfs disk.img m; test ! -e m/f
        mount -t fuse.platterfs disk.img m -s -o ro,unheard_of; cat m/f
        mount -o remount,rw m && exit 1; umount m
        umount /sbin/; mount.fuse3 "$HOME/disk.img" "$HOME/m" -t fuse.platterfs; cat m/f; umount m"#,
    );
    let direct = "helpers/mount.fuse.platterfs disk.img m -n -o rw,nofail
        echo saved >m/f; helpers/umount.fuse.platterfs m -t fuse.platterfs; gzip -k disk.img";
    let through = if is_root() { "unshare -m bash -exo pipefail as_root" } else { direct };
    let install = "mkdir m helpers; for h in mount umount; do ln -s $PLATTERFS helpers/$h.fuse.platterfs; done";
    scratch.sh_mounting(&format!("{install}; {through}; gunzip -c disk.img.gz >copy.img")).ok();
    scratch.assert_clean("copy.img");
    assert_eq!(outside_read(&scratch, "copy.img", "fat32", "f"), b"saved\n");
}

#[test]
fn a_loop_device_and_its_file_keep_each_other_out() {
    let scratch = scratch_with("fat32", 40);
    let script = "mkdir m; loop=$(losetup -f --show disk.img); trap 'tidy; losetup -d $loop' EXIT
        platterfs mount $loop m; fails platterfs mkfs --type fat16 --force disk.img
        platterfs unmount m; platterfs mount disk.img m; fails platterfs fsck --repair $loop
        platterfs unmount m; platterfs fsck --repair $loop";
    let said = scratch.sh_mounting(script).exits(0).stderr;
    assert_eq!(said.matches("in use by process").count(), 2, "{said}");
}

#[test]
fn unmounting_saves_what_a_bind_mount_still_has_open() {
    let scratch = scratch_with("ext4", 40);
    let script = "mkdir m bound; platterfs mount -o writeback disk.img m; mount --bind m bound
        mkfifo go; { echo saved; echo >&3; exec sleep 60; } >bound/f 3>go &
        read -r <go; platterfs unmount m; debugfs -R 'cat f' disk.img; kill $!";
    assert_eq!(scratch.sh_mounting(script).ok(), "saved\n");
}

#[test]
fn root_is_told_that_the_daemon_of_a_user_has_died() {
    let scratch = scratch_with("fat32", 40);
    let script = "mkdir m; options=fd=3,rootmode=40000,user_id=65534,group_id=65534
        mount -i -t fuse.platterfs -o $options $HOME/disk.img m 3<>/dev/fuse; platterfs unmount m";
    assert!(scratch.sh_mounting(script).exits(0).stderr.contains("had died"));
}

#[test]
fn fat_options_set_owners_modes_and_the_time_zone() {
    let scratch = scratch_with("fat32", 40);
    session(&scratch, "tz=UTC", |mount| _ = mount.sh("mkdir d; touch -d @1000000000 f").ok());
    session(&scratch, "uid=7,gid=8,fmask=133,dmask=002,time_offset=60", |mount| {
        let shown = mount.sh("stat -c '%u %g %a' d f; stat -c %Y f").ok();
        assert_eq!(shown, "7 8 775\n7 8 644\n999996400\n");
    });
    let scratch = scratch_with("ext2", 8);
    scratch.sh_mounting("mkdir m; platterfs mount -o uid=7 disk.img m").fails_with(&["for FAT"]);
}

#[test]
fn stats_count_requests_the_cache_and_the_elevator() {
    let scratch = scratch_with("fat32", 40);
    session(&scratch, "cache=256K,alloc=freelist,nopoll", |mount| {
        mount.sh("for n in {1..300}; do seq 900 >$n; done; sync .").ok();
        let stats = mount.stats();
        let count = |section: &str, key: &str| stats[section][key].as_u64().unwrap();
        assert_eq!((count("requests", "create"), count("cache", "dirty_bytes")), (300, 0));
        assert!(count("cache", "hits") > 0 && count("cache", "evictions") > 0, "{stats}");
        assert!(count("elevator", "merged_writes") < count("elevator", "clusters_written"));
        assert!(scratch.platterfs(&["stats", IMAGE]).ok().contains("arrival order travel"));
    });
}

#[test]
fn the_options_of_a_loop_mount_are_heeded() {
    let scratch = scratch_with("ext4", 8);
    let script = "mkdir m; { head -c 1M /dev/zero; cat disk.img; } >padded.img
        platterfs mount -o ro,loop,noload,offset=1M,sizelimit=8M padded.img m; platterfs unmount m
        platterfs mount -o data=journal disk.img m 2>log; grep 'has no effect' log; platterfs unmount m
        platterfs mount -o offset=1M,sizelimit=4M padded.img m";
    scratch.sh_mounting(script).fails_with(&["more than `sizelimit=4194304`"]);
}

#[test]
fn short_names_and_programs_show_as_the_options_say() {
    let script = "mkdir m; touch GAME.EXE notes.txt; mcopy -i disk.img GAME.EXE notes.txt ::
        for options in showexec shortname=lower shortname=win95; do
            platterfs mount -o umask=022,$options disk.img m; stat -c '%n %a' m/* | xargs; platterfs unmount m
        done";
    let shown = "m/GAME.EXE 755 m/notes.txt 644\nm/game.exe 755 m/notes.txt 755\nm/GAME.EXE 755 m/NOTES.TXT 755\n";
    assert_eq!(scratch_with("fat12", 2).sh_mounting(script).ok(), shown);
}
