//! `-o mirror=FILE`.

use crate::common::mount::Mount;
use crate::common::{Scratch, noise};

/// `a.img` and its copy `b.img`, which hold the file `old`.
fn copies(format: &str) -> Scratch {
    let scratch = Scratch::new();
    scratch.write("old", noise(1, 300_000));
    scratch.write("new", noise(2, 300_000));
    scratch.make_image("a.img", format, 16);
    scratch.sh("$PLATTERFS put a.img old /; cp a.img b.img").ok();
    scratch
}

fn mount(scratch: &Scratch) -> Mount {
    Mount::new(&scratch.path("a.img"), &format!("mirror={}", scratch.path("b.img").display()))
}

/// Tries to mount, expects a refusal, and runs the first command that it names.
fn follow_advice(scratch: &Scratch, words: &[&str]) {
    let before = scratch.sh("cksum *.img").ok();
    let refusal = scratch.sh_mounting("mkdir -p m; platterfs mount -o mirror=b.img a.img m");
    let refusal = refusal.fails_with(words).stderr;
    assert_eq!(scratch.sh("cksum *.img").ok(), before);
    scratch.sh(refusal.split('`').nth(1).unwrap()).ok();
}

#[test]
fn both_copies_get_every_change_and_are_locked() {
    let scratch = copies("ext4");
    let mount = mount(&scratch);
    mount.sh("cp ../new .; rm old").ok();
    scratch.platterfs(&["put", "b.img", "old", "/"]).fails_with(&["in use"]);
    mount.unmount();
    scratch.sh("cmp a.img b.img; debugfs -R 'cat new' b.img | cmp - new").ok();
    scratch.assert_clean("b.img");
}

#[test]
fn the_mount_outlives_either_copy() {
    for (harm, lost, left) in [
        ("truncate -s 4096", "a.img", "b.img"),
        ("truncate -s 15M", "b.img", "a.img"),
        ("rm", "b.img", "a.img"),
    ] {
        let scratch = copies("fat16");
        let mount = mount(&scratch);
        scratch.sh(&format!("{harm} {lost}")).ok();
        mount.sh("cmp old ../old; cp ../new .; sync new").ok();
        let warning = format!("{lost} has failed");
        assert!(mount.log().contains(&warning), "{}", mount.log());
        mount.try_unmount().fails_with(&[&warning, &format!("{left} is up to date")]);
        drop(mount);
        scratch.assert_clean(left);

        follow_advice(&scratch, &[lost]);
        self::mount(&scratch).unmount();
        scratch.sh(&format!("mtype -i {lost} ::new | cmp - new")).ok();
    }
}

#[test]
fn copies_that_differ_are_refused() {
    for newer in ["a.img", "b.img"] {
        let scratch = copies("fat16");
        scratch.sh(&format!("touch -d '1 minute ago' *.img; mcopy -i {newer} new ::")).ok();
        follow_advice(&scratch, &["differ", &format!("{newer} was written last")]);
        let mount = mount(&scratch);
        mount.sh("cmp new ../new").ok();
        mount.unmount();
    }
    let same = "mkdir m; platterfs mount -o mirror=./a.img a.img m";
    copies("fat16").sh_mounting(same).fails_with(&["the image itself"]);
}

#[test]
fn an_unrelated_image_is_never_offered_for_overwriting() {
    let scratch = copies("ext4");
    for other in ["mkswap b.img", "mkfs.fat b.img", "mke2fs -qF -t ext4 b.img"] {
        scratch.sh(&format!("rm b.img; truncate -s 12M b.img; {other}")).ok();
        let refusal = scratch.sh_mounting("mkdir -p m; platterfs mount -o mirror=b.img a.img m");
        let said = refusal.fails_with(&["different volumes"]).stderr;
        assert!(!said.contains("cp ") && !said.contains("cut short"), "{said}");
    }
    scratch.sh("rm b.img; truncate -s 16M b.img").ok();
    follow_advice(&scratch, &["b.img is blank"]);
    mount(&scratch).unmount();
}

#[test]
fn the_time_of_a_device_node_does_not_make_a_copy_the_newer_one() {
    assert!(crate::common::is_root(), "this test needs root, for a loop device");
    let scratch = copies("fat16");
    let script = "mkdir m; mcopy -i a.img new ::; touch -d '1 year ago' a.img
        card=$(losetup -f --show b.img); status=0
        platterfs mount -o mirror=$card a.img m || status=$?; losetup -d $card; exit $status";
    scratch.sh_mounting(script).fails_with(&["unknown which is newer"]);
}
