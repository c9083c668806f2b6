//! `resize` with `min+SIZE`, and on partitions whose content it does not resize.

use crate::building::available;
use crate::common::{Scratch, noise};

#[test]
fn min_plus_leaves_that_much_free() {
    let s = Scratch::new();
    s.write("tree/file", noise(1, 6 << 20));
    for (options, size) in [("-t ext4 -b 4096", "200M"), ("-t ext2 -m 20 -i 1024", "20M")] {
        s.sh(&format!("rm -f volume; mke2fs -qF {options} -d tree volume {size}")).ok();
        s.platterfs(&["resize", "--size", "min+30M", "volume"]).ok();
        s.assert_clean("volume");
        let free = available(&s, "volume");
        assert!((30 << 20..38 << 20).contains(&free), "{options}: {free}");
    }
    s.sh("mkfs.fat -F16 -C fat 102400; mcopy -i fat tree/file ::").ok();
    s.platterfs(&["resize", "--size", "MIN + 30 MiB", "fat"]).ok();
    s.assert_clean("fat");
    let said = s.sh("mdir -i fat | grep 'bytes free' | tr -dc 0-9").ok();
    assert!((30 << 20..34 << 20).contains(&said.parse::<u64>().unwrap()), "{said}");
}

#[test]
fn a_partition_grows_without_its_content() {
    let s = Scratch::new();
    s.sh("truncate -s 300M xfs; mkfs.xfs -q xfs; truncate -s 1M swap; mkswap swap
          truncate -s 305M disk; printf 'label: gpt\nstart=1M,size=1M\nstart=3M,size=300M\n' | sfdisk -q disk
          dd if=swap of=disk bs=1M seek=1 conv=notrunc; dd if=xfs of=disk bs=1M seek=3 conv=notrunc,sparse")
        .ok();
    let resize =
        |size, number| s.platterfs(&["resize", "--size", size, "--partition", number, "disk"]);
    for size in ["min", "min+1M", "299M"] {
        resize(size, "2").fails_with(&["partition 2", "own tool"]);
    }
    resize("+5M", "1").fails_with(&["partition 2"]);
    assert!(resize("max", "1").exits(0).stderr.contains("mkswap"));
    assert!(resize("+100M", "2").exits(0).stderr.contains("xfs_growfs"));
    assert_eq!(s.sh("sfdisk -d disk | grep -oP 'size= *\\K[0-9]+' | xargs").ok(), "4096 819200\n");
    s.sh("sgdisk -v disk | grep 'No problems'; cmp -n 300M -i 3M:0 disk xfs").ok();
    // A RAID member of version 1.0 is found by its superblock, 8 KiB before the end.
    s.patch("disk", (403 << 20) - 8192, b"\xfc\x4e\x2b\xa9\x01\0\0\0");
    s.patch("disk", (403 << 20) - 8192 + 144, &(819_200u64 - 16).to_le_bytes());
    resize("+1M", "2").fails_with(&["partition's end", "--force"]);
}
