//! Every path of an aged volume is compared in full.

use crate::common::aging::{Work, age};
use crate::common::mount::Mount;
use crate::common::trees::{Aspects, Tree};
use crate::common::{Scratch, noise};
use crate::{IMAGE, KERNEL, change, compare, kernel, new_volume};

/// Compressed extents, inline and not, of which some are partly overwritten, cut or shared.
const COMPRESSIBLE: &str = "
    seq 150000 >text; seq 400 >inline; head -c 300000 /dev/zero >zeros; seq 1100 >grown; sync -f .
    dd if=inline of=text bs=1000 seek=200 conv=notrunc status=none
    cp --reflink=always text shared; truncate -s 500001 shared; truncate -s 1M grown
    fallocate --punch-hole -o 300K -l 20K text
    touch no-checksums; chattr +C no-checksums; seq 9000 >>no-checksums";

#[track_caller]
fn age_and_compare(seed: u64, mkfs_arguments: &str, mount_options: &str) {
    let scratch = new_volume(mkfs_arguments);
    let mount = kernel(&scratch, mount_options);
    let has_small_nodes = mkfs_arguments.contains("-n 4k") || mkfs_arguments.contains("--mixed");
    let work = if has_small_nodes { Work::all() - Work::LARGE_XATTRS } else { Work::all() };
    age(&mount.dir, seed, 120, work);
    scratch.sh(&format!("cd {KERNEL}\n{COMPRESSIBLE}")).ok();
    drop(mount);
    assert!(compare(&scratch, "", Aspects::all()) > 30);

    // A clone must read the same, and hold all that `btrfs check` looks for.
    scratch.platterfs(&["clone", IMAGE, "copy.img"]).ok();
    scratch.sh("btrfs check --check-data-csum copy.img").ok();
}

#[test]
fn the_default_features_with_zstd() {
    age_and_compare(1, "", "compress-force=zstd");
}

#[test]
fn small_nodes_with_explicit_holes_xxhash_and_lzo() {
    let features = "-O ^no-holes,^skinny-metadata -R ^free-space-tree";
    age_and_compare(2, &format!("-n 4k --csum xxhash {features}"), "compress-force=lzo");
}

#[test]
fn large_nodes_with_sha256_and_zlib() {
    age_and_compare(3, "-n 64k --csum sha256 -m single -R quota", "compress-force=zlib");
}

#[test]
fn mixed_block_groups_with_blake2_and_two_copies_of_data() {
    age_and_compare(4, "--mixed --csum blake2 -d dup -m dup", "max_inline=0");
}

#[test]
fn many_links_and_colliding_hashes() {
    let scratch = new_volume("-n 4k");
    let collisions = "vrsvxkqp edknxurb";
    change(
        &scratch,
        "noatime",
        &format!(
            "echo linked >file; for n in $(seq 30); do ln file $(printf %0200d $n); done
             for name in {collisions}; do echo $name >$name; setfattr -n user.$name -v 1 file; done
             mknod device b 259 70000"
        ),
    );
    assert_eq!(compare(&scratch, "", Aspects::all()), 35);
}

#[test]
fn a_volume_made_from_a_directory_and_given_a_new_uuid() {
    let scratch = Scratch::new();
    scratch.write("tree/dir/file", noise(1, 3_000_001));
    scratch.write("tree/small", "text");
    scratch.sh(&format!("mkfs.btrfs -q -L made --rootdir tree {IMAGE}; btrfstune -m {IMAGE}")).ok();
    compare(&scratch, "", Aspects::all());
    let uuid = scratch.sh(&format!("blkid -p -o value -s UUID {IMAGE}")).ok();
    let volume = format!("UUID={}", uuid.trim());
    assert_eq!(scratch.platterfs(&["cat", "--volume", &volume, IMAGE, "/small"]).ok(), "text");
    scratch.platterfs(&["mkdir", IMAGE, "/new"]).fails_with(&["only reads Btrfs", "mount --raw"]);
}

#[test]
fn a_partition_of_a_qcow2_file() {
    let scratch = new_volume("");
    change(&scratch, "compress=zstd", COMPRESSIBLE);
    scratch
        .sh(&format!(
            "truncate -s 258M disk; echo 2048,524288 | sfdisk -q disk
             dd if={IMAGE} of=disk bs=1M seek=1 conv=notrunc,sparse status=none
             qemu-img convert -O qcow2 disk disk.qcow2"
        ))
        .ok();
    let ours = Mount::new(&scratch.path("disk.qcow2"), "");
    let judge = kernel(&scratch, "ro");
    Tree::read(&ours.dir, Aspects::all()).assert_equals(&Tree::read(&judge.dir, Aspects::all()));
}

#[test]
fn one_file_of_many_takes_few_reads() {
    let scratch = new_volume("");
    change(&scratch, "noatime", "mkdir many; cd many; seq 20000 | xargs touch; seq 5000 >12345");
    let script = format!(
        "$PLATTERFS cat {IMAGE} /many/12345 | cmp - <(seq 5000); awk '/^rchar/ {{ print $2 }}' /proc/$$/io"
    );
    let bytes_read: u64 = scratch.sh(&format!("{script}; true")).ok().trim().parse().unwrap();
    assert!(bytes_read < 3 << 20, "{bytes_read} bytes were read");
}
