//! `resize`, judged by the usual checkers, the partitioning tools and the kernel.

use crate::common::{Scratch, noise};
use crate::{assert_same, digest, extract, scene};

#[test]
fn fat32() {
    a_volume_with_files_at_both_ends_shrinks_and_grows("fat32");
    a_refusal_changes_nothing("fat32");
}

#[test]
fn ext() {
    for format in ["ext2", "ext4"] {
        a_volume_with_files_at_both_ends_shrinks_and_grows(format);
        a_refusal_changes_nothing(format);
    }
}

fn length(s: &Scratch, name: &str) -> u64 {
    s.path(name).metadata().unwrap().len()
}

#[track_caller]
fn assert_holds(s: &Scratch, format: &str, image: &str, tree: &str) {
    s.assert_clean(image);
    s.sh("rm -rf out").ok();
    extract(s, format, image, "out");
    assert_same(s, tree, &format!("out/{tree}"));
}

fn a_volume_with_files_at_both_ends_shrinks_and_grows(format: &str) {
    let s = scene(format);
    s.make_image("disk.img", format, 600);
    s.sh("mkdir filler; cp -a src late
          $PLATTERFS put disk.img src /
          mkdir m; $PLATTERFS mount disk.img m; trap '$PLATTERFS unmount m' EXIT
          # Preallocation writes nothing on ext. On FAT it writes zeros, which stay holes.
          timeout 100 fallocate -l 500M m/filler || timeout 100 truncate -s 500M m/filler
          timeout 60 cp -a late m/; rm m/filler")
        .ok();
    let modified = || s.path("disk.img").metadata().unwrap().modified().unwrap();
    let before = modified();
    let plan = s.platterfs(&["resize", "--size", "min", "--dry-run", "disk.img"]).ok();
    assert!(plan.contains("smallest size") && before == modified(), "{plan}");
    s.platterfs(&["resize", "--size", "min", "disk.img"]).ok();
    // FAT32 needs 65,525 clusters.
    let most = if format == "fat32" { 260 << 20 } else { 40 << 20 };
    assert!(length(&s, "disk.img") < most, "{plan}");
    assert!(plan.contains(&format!("({} bytes)", length(&s, "disk.img"))), "{plan}");
    assert_holds(&s, format, "disk.img", "late");
    s.platterfs(&["resize", "--size", "9G", "disk.img"]).ok();
    assert_eq!(length(&s, "disk.img"), 9 << 30);
    assert_holds(&s, format, "disk.img", "src");
    assert_holds(&s, format, "disk.img", "late");
    let free = s.platterfs(&["info", "--json", "disk.img"]).json()["free_bytes"].as_u64();
    assert!(free.unwrap() > 8 << 30);
    assert_eq!(s.sh("ls -A | grep -c platterfs || true").ok(), "0\n");
}

fn a_refusal_changes_nothing(format: &str) {
    let s = scene(format);
    s.platterfs(&["put", "disk.img", "src", "/"]).ok();
    let before = digest(&s, "disk.img");
    s.platterfs(&["resize", "--size", "2M", "disk.img"]).fails_with(&["too small", "needs"]);
    s.platterfs(&["resize", "--size", "4000T", "disk.img"]).fails_with(&["too large"]);
    s.platterfs(&["resize", "--size", "big", "disk.img"]).exits(2);
    s.sh("ulimit -f 50000; $PLATTERFS resize --size 1G disk.img").fails_with(&["too large"]);
    assert_eq!(digest(&s, "disk.img"), before);
    s.sh("cat disk.img disk.img > two.img").ok();
    s.platterfs(&["resize", "--size", "+1M", "two.img"]).fails_with(&["follows the volume"]);
    s.platterfs(&["resize", "--size", "39M", "two.img"]).fails_with(&["follows the volume"]);
}

#[test]
fn a_damaged_volume_is_not_resized() {
    let s = scene("ext4");
    s.sh("debugfs -w -R 'freei <11>' disk.img").ok();
    s.platterfs(&["resize", "--size", "+8M", "disk.img"]).fails_with(&["damaged", "fsck --repair"]);
}

/// The kernel spreads directories over all groups, so shrinking must move inodes.
#[test]
fn ext_volumes_of_many_shapes_keep_what_the_kernel_wrote() {
    const SHAPES: [&str; 10] = [
        "-t ext4",
        "-t ext4 -O ^resize_inode,^flex_bg",
        "-t ext4 -O meta_bg,^resize_inode,^metadata_csum,uninit_bg",
        "-t ext4 -O inline_data,orphan_file,metadata_csum_seed",
        "-t ext4 -O sparse_super2,^has_journal",
        "-t ext4 -b 4096 -g 1024 -E packed_meta_blocks=1",
        "-t ext3 -I 128",
        "-t ext3 -O ^resize_inode,^sparse_super",
        "-t ext2 -O ^resize_inode",
        "-t ext2 -r 0",
    ];
    let s = Scratch::new();
    s.write("noise", noise(1, 700_000));
    s.write(
        "fill",
        "set -e; mount -o loop disk.img m; cd m
         for d in $(seq 24); do
             mkdir -p d$d/sub; head -c $((d * 27000)) ../noise > d$d/file; ln d$d/file link$d
             ln -s $(printf %0100d $d) d$d/long; echo $d > d$d/sub/small; mkfifo d$d/fifo
             setfattr -n user.shared -v $(printf %0300d $((d % 2))) d$d/sub
             dd if=../noise of=d$d/sparse bs=1k count=3 seek=$((d * 900)) status=none
         done
         (cd d7; seq -f 'a-long-name-for-the-index-%g' 200 | xargs touch)
         cd ..; umount m",
    );
    s.write(
        "list",
        "set -e; mount -o loop,ro disk.img m; cd m
         find . -mindepth 1 -printf '%p %y %m %n %T@ %l\\n' | sort
         find . -type f -exec cksum {} + | sort; getfattr -d d*/sub; cd ..; umount m",
    );
    for shape in SHAPES {
        s.sh(&format!(
            "mkdir -p m; rm -f disk.img; mke2fs -qF -b 1024 -g 2048 -N 1600 {shape} disk.img 64M
             unshare -m timeout 60 sh fill; unshare -m timeout 60 sh list > before"
        ))
        .ok();
        for size in ["40M", "min", "300M", "min"] {
            println!("{shape}, to {size}");
            s.platterfs(&["resize", "--size", size, "disk.img"]).ok();
            s.assert_clean("disk.img");
            s.sh("unshare -m timeout 60 sh list | cmp - before").ok();
        }
        assert!(length(&s, "disk.img") < 20 << 20, "{shape}");
    }
}

/// Two partitions with ext4, the second holding `src`.
fn partitioned(table: &str) -> Scratch {
    let s = scene("ext4");
    s.sh(&format!(
        "rm disk.img; truncate -s 64M disk.img; printf '{table}' | sfdisk -q disk.img
         printf 'boot code' | dd of=disk.img conv=notrunc status=none
         $PLATTERFS mkfs --type ext4 --partition 1 disk.img"
    ))
    .ok();
    s
}

fn the_last_partition_takes_the_file_along(table: &str, last: &str) {
    let s = partitioned(table);
    s.platterfs(&["mkfs", "--type", "ext4", "--partition", last, "disk.img"]).ok();
    s.platterfs(&["put", "--partition", last, "disk.img", "src", "/"]).ok();
    let ids = || {
        s.sh("sfdisk -d disk.img | sed '/last-lba/d; s/size=[^,]*//'; head -c 440 disk.img").ok()
    };
    let (before, first) = (ids(), s.read("disk.img")[1 << 20..9 << 20].to_vec());
    for (size, disk_mib) in
        [("min", 14..24), ("200M", 209..213), ("+56M", 265..269), ("max", 400..401)]
    {
        if size == "max" {
            s.sh("truncate -s 400M disk.img").ok();
        }
        s.platterfs(&["resize", "--partition", last, "--size", size, "disk.img"]).ok();
        assert!(disk_mib.contains(&(length(&s, "disk.img") >> 20)), "{size}");
        assert_eq!(ids(), before);
        assert!(s.sh("sfdisk -V disk.img 2>&1").ok().contains("No errors detected"));
        if table.contains("gpt") {
            assert!(s.tool("sgdisk", &["-v", "disk.img"]).ok().contains("No problems found"));
        }
        s.sh(&format!(
            "read -r start sectors < <(partx -g -o start,sectors -n {last} disk.img)
             dd if=disk.img of=part.img bs=1M conv=sparse iflag=skip_bytes,count_bytes \
                skip=$((start * 512)) count=$((sectors * 512)) status=none"
        ))
        .ok();
        assert_holds(&s, "ext4", "part.img", "src");
        let volume = s.platterfs(&["info", "--json", "part.img"]).json()["size"].as_u64().unwrap();
        assert!(volume > length(&s, "part.img") - (1 << 20), "{size}");
    }
    assert!(s.read("disk.img")[1 << 20..9 << 20] == first);
}

#[test]
fn a_partition_of_a_gpt() {
    the_last_partition_takes_the_file_along("label: gpt\\n,8M\\n,\\n", "2");
}

#[test]
fn a_primary_partition() {
    the_last_partition_takes_the_file_along(",8M,,*\\n,\\n", "2");
}

#[test]
fn a_logical_partition() {
    the_last_partition_takes_the_file_along(",8M\\n,,E\\n,\\n", "5");
}

#[test]
fn a_neighbour_is_named_and_never_overrun() {
    let s = partitioned("label: gpt\\n,16M\\n,\\n");
    let before = digest(&s, "disk.img");
    s.platterfs(&["resize", "--size", "17M", "disk.img"]).fails_with(&["partition 2", "16"]);
    assert_eq!(digest(&s, "disk.img"), before);
    s.platterfs(&["resize", "--size", "8M", "disk.img"]).ok();
    assert_eq!(length(&s, "disk.img"), 64 << 20);
    s.platterfs(&["resize", "--size", "max", "disk.img"]).ok();
    assert_eq!(s.platterfs(&["info", "--json", "disk.img"]).json()["size"], 16 << 20);
}

#[test]
fn a_partition_fills_its_loop_device() {
    let s = partitioned("label: gpt\\n,16M\\n");
    s.sh("loop=$(losetup -f --show disk.img); trap 'losetup -d $loop' EXIT
          $PLATTERFS resize --size max --partition 1 $loop")
        .ok();
    assert!(s.tool("sgdisk", &["-v", "disk.img"]).ok().contains("No problems found"));
    let size = s.platterfs(&["info", "--json", "disk.img"]).json()["size"].as_u64();
    assert!(size.unwrap() > 62 << 20);
}

#[test]
fn a_copy_replaces_an_image_whose_group_is_not_the_owners() {
    let s = Scratch::new();
    let script = "mkfs.fat -C disk.img 1440 >&2; cp $PLATTERFS binary; chmod 777 . binary
        chown 65534:0 disk.img; chmod 664 disk.img
        setpriv --reuid 65534 --regid 65534 --clear-groups ./binary resize --size 3M disk.img >&2
        stat -c '%u %a %s' disk.img";
    assert_eq!(s.sh(script).ok(), "65534 644 3145728\n");
    s.assert_clean("disk.img");
}
