//! The formats' own tools, on the partitions of a qcow2 file, without root.

use crate::common::{Scratch, noise};

/// Makes `disk.qcow2` with partitions of 320, 128 and 16 MiB, which start at 1, 321 and 449 MiB.
fn empty_disk() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("tree/file", noise(1, 700_000));
    scratch
        .sh("truncate -s 470M empty; printf 'label: gpt\\n,320M\\n,128M\\n,16M\\n' | sfdisk -q empty
             qemu-img convert -O qcow2 empty disk.qcow2; rm empty; mkdir raw mnt")
        .ok();
    scratch
}

/// Copies a partition to the file `part`, without our code.
fn extract(start_mib: u64, size_mib: u64) -> String {
    let range = format!("offset={},size={}", start_mib << 20, size_mib << 20);
    format!(
        "qemu-img convert --image-opts driver=raw,{range},file.driver=qcow2,file.file.filename=disk.qcow2 part"
    )
}

#[test]
fn a_user_makes_and_repairs_volumes() {
    let scratch = empty_disk();
    scratch
        .sh_as_user(
            "platterfs mount --raw disk.qcow2 raw
             mkfs.xfs -q raw/1; xfs_db -x -c 'agf 1' -c 'write -d freeblks 7' raw/1
             fails xfs_repair -fn raw/1; xfs_repair -f raw/1
             mkfs.btrfs -q raw/2; btrfs check raw/2; mkfs.btrfs -qf --rootdir tree raw/2
             mkfs.ntfs -qQF raw/3; ntfscp raw/3 tree/file file
             platterfs unmount raw",
        )
        .ok();
    scratch.sh("qemu-img check disk.qcow2").ok();
    scratch.sh(&format!("{}; xfs_repair -fn part", extract(1, 320))).ok();
    scratch.sh(&format!("{}; btrfs check --check-data-csum part", extract(321, 128))).ok();
    scratch.sh(&format!("{}; ntfscat part file | cmp - tree/file", extract(449, 16))).ok();
    scratch.sh("$PLATTERFS cat --volume 2 disk.qcow2 /file | cmp - tree/file").ok();
}

#[test]
fn ntfs_3g_writes_to_a_partition() {
    let scratch = empty_disk();
    scratch
        .sh_mounting(
            "platterfs mount --raw disk.qcow2 raw; mkfs.ntfs -qQF raw/3
             ntfs-3g -o no_detach raw/3 mnt & driver=$!
             timeout 30 sh -c 'until mountpoint -q mnt; do sleep 0.01; done'
             cp -r tree mnt/ || failed=1; umount mnt; wait $driver
             platterfs unmount raw; [ -z \"${failed-}\" ]; qemu-img check disk.qcow2",
        )
        .ok();
    let judge = "ntfsfix -n part; ntfscat part tree/file | cmp - tree/file";
    scratch.sh(&format!("{}; {judge}", extract(449, 16))).ok();
}
