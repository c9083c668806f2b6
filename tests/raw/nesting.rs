//! An image that lies inside a mounted volume.

use crate::common::{Scratch, noise};

/// `outer.img` is an ext4 volume with the ext4 image `/inner.img`.
fn nested_images() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("payload", noise(1, 3 << 20));
    scratch
        .sh("mkdir tree outer inner; mke2fs -qF -t ext4 tree/inner.img 16M
             mke2fs -qF -t ext4 -d tree outer.img 128M")
        .ok();
    scratch
}

const MOUNT_BOTH: &str = "platterfs mount outer.img outer; platterfs mount outer/inner.img inner";

#[track_caller]
fn assert_saved(scratch: &Scratch) {
    scratch.sh("debugfs -R 'dump /inner.img dumped.img' outer.img").ok();
    scratch.assert_clean("outer.img");
    scratch.assert_clean("dumped.img");
    scratch.sh("debugfs -R 'cat /payload' dumped.img | cmp - payload").ok();
}

#[test]
fn the_inner_mount_ends_first_and_the_outer_one_names_it_until_then() {
    let scratch = nested_images();
    let outcome = scratch.sh_mounting(&format!(
        "{MOUNT_BOTH}; cp payload inner/; fails platterfs unmount outer
         platterfs unmount inner; platterfs unmount outer"
    ));
    assert!(outcome.stderr.contains("/inner first"), "{}", outcome.stderr);
    outcome.ok();
    assert_saved(&scratch);
}

#[test]
fn the_outer_mount_is_detached_first() {
    let scratch = nested_images();
    scratch
        .sh_mounting(
            "platterfs mount -f outer.img outer & outer=$!
             timeout 30 sh -c 'until [ -e outer/inner.img ]; do sleep 0.01; done'
             platterfs mount outer/inner.img inner; platterfs unmount --lazy outer
             cp payload inner/; platterfs unmount inner; wait $outer",
        )
        .ok();
    assert_saved(&scratch);
}

#[test]
fn a_signal_to_both_daemons_saves_everything() {
    let scratch = nested_images();
    scratch
        .sh_mounting(
            "platterfs mount -f outer.img outer & outer=$!
             timeout 30 sh -c 'until [ -e outer/inner.img ]; do sleep 0.01; done'
             platterfs mount -f outer/inner.img inner & inner=$!
             timeout 30 sh -c 'until [ -e inner/lost+found ]; do sleep 0.01; done'
             cp payload inner/; kill $outer $inner; wait $outer; wait $inner",
        )
        .ok();
    assert_saved(&scratch);
}

#[test]
fn a_volume_in_a_raw_file_is_mounted() {
    let scratch = nested_images();
    scratch
        .sh_mounting(
            "mkdir raw; platterfs mount --raw outer.img raw; platterfs mount raw/disk outer
             platterfs mount outer/inner.img inner; cp payload inner/
             for dir in inner outer raw; do platterfs unmount $dir; done",
        )
        .ok();
    assert_saved(&scratch);
}

#[test]
fn a_user_opens_the_squashfs_of_a_live_disc() {
    let scratch = Scratch::new();
    scratch.write("root/etc/file", noise(2, 300_000));
    scratch
        .sh("mkdir -p disc/live outer inner; mksquashfs root disc/live/root.squashfs -quiet -no-progress
             genisoimage -quiet -R -o live.iso disc")
        .ok();
    let mount = "platterfs mount live.iso outer; platterfs mount outer/live/root.squashfs inner";
    scratch
        .sh_as_user(&format!(
            "{mount}; platterfs cat outer/live/root.squashfs /etc/file | cmp - root/etc/file
             diff -r root inner; platterfs unmount inner; platterfs unmount outer
             {mount}; platterfs unmount --lazy outer; diff -r root inner; platterfs unmount inner"
        ))
        .ok();
}
