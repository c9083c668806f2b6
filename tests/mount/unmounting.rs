//! Unmounting where something stands in the way: another mount, a stuck daemon, a taken name.

use std::fs::{self, File};
use std::io::Write;

use rustix::process::Signal;

use crate::common::mount::Mount;
use crate::{IMAGE, outside_read, scratch_with};

#[test]
fn a_mount_that_covers_ours_is_left_alone() {
    let scratch = scratch_with("ext2", 8);
    let script = "mkdir -p up/m; platterfs mount disk.img up/m
        for cover in up/m up; do
            mount -t tmpfs none $cover; mkdir -p up/m; echo precious >up/m/f
            for how in '' --lazy --force; do fails platterfs unmount $how disk.img 2>>log; done
            cat up/m/f; umount $cover
        done
        test $(grep -c 'tmpfs on .* covers' log) = 6
        mount -t tmpfs none up/m/lost+found; fails platterfs unmount up/m 2>log
        umount up/m/lost+found; grep -q 'unmount .*lost+found first' log; platterfs unmount disk.img";
    assert_eq!(scratch.sh_mounting(script).ok(), "precious\nprecious\n");
}

#[test]
fn force_ends_a_stuck_mount_through_the_helper() {
    let scratch = scratch_with("ext2", 8);
    let mount = Mount::new(&scratch.path(IMAGE), "");
    mount.signal(Signal::STOP);
    let script = format!(
        "ln -s $PLATTERFS umount.fuse.platterfs; ./umount.fuse.platterfs {} -f",
        mount.dir.display()
    );
    assert!(scratch.sh(&script).exits(0).stderr.contains("did not answer"));
    assert!(!mount.is_mounted());
}

#[test]
fn force_saves_what_a_healthy_mount_has_open() {
    let scratch = scratch_with("ext2", 8);
    let mount = Mount::new(&scratch.path(IMAGE), "writeback");
    let mut file = File::create(mount.path("f")).unwrap();
    file.write_all(b"saved").unwrap();
    assert_eq!(scratch.platterfs(&["unmount", "--force", IMAGE]).exits(0).stderr, "");
    assert!(!mount.is_mounted() && fs::read_dir(&mount.dir).unwrap().count() == 0);
    assert_eq!(outside_read(&scratch, IMAGE, "ext2", "f"), b"saved");
}

/// In a network namespace of its own, so that the names are no other mount's.
#[test]
fn a_taken_socket_name_holds_nothing_up() {
    let scratch = scratch_with("ext2", 8);
    scratch.write(
        "take.pl",
        r#"use Socket; $| = 1;
        for $n (1..450) {
            my $name = pack("S", AF_UNIX) . "\0platterfs/0:$n"; my ($listener, $caller);
            socket $listener, AF_UNIX, SOCK_STREAM, 0; bind $listener, $name; listen $listener, 0;
            socket $caller, AF_UNIX, SOCK_STREAM, 0; connect $caller, $name;
            push @kept, $listener, $caller;
        }
        print "taken\n"; sleep 60"#,
    );
    scratch.write(
        "script",
        "mkdir m; mkfifo taken; perl take.pl >taken & trap 'kill $!' EXIT; read -r <taken
        platterfs mount disk.img m; platterfs stats m >/dev/null; echo saved >m/f; platterfs unmount m",
    );
    assert_eq!(scratch.sh_mounting("unshare --net bash -e script").exits(0).stderr, "");
    assert_eq!(outside_read(&scratch, IMAGE, "ext2", "f"), b"saved\n");
}
