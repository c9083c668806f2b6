//! The names, sizes, bytes and locks of the files.

use crate::common::noise;
use crate::{MIB, small_disk};

#[test]
fn each_region_is_a_file_and_all_show_the_same_bytes() {
    let scratch = small_disk();
    let listed = scratch.sh_mounting(
        "platterfs mount --raw disk.img raw; cd raw; stat -c '%n %s' *
         cmp disk ../before.img; cmp -n 1M -i 0:6M 5 disk
         exec 3<disk 4<2; head -c 1 <&3 >/dev/null; cmp -n 2M -i 0:3M 2 disk
         printf first | dd of=2 status=none; cmp -n 5 -i 3M:0 disk <(printf first)
         printf later | dd of=disk bs=1M seek=3 status=none; cmp -n 5 - <(printf later) <&4
         fails touch new; fails rm 1; fails mv 1 3; fails mkdir dir
         exec 3<&- 4<&-; cd ..; platterfs unmount raw",
    );
    assert_eq!(listed.ok(), "1 2097152\n2 2097152\n5 1048576\ndisk 8388608\n");
    let mut expected = scratch.read("before.img");
    expected[3 * MIB..][..5].copy_from_slice(b"later");
    assert!(scratch.read("disk.img") == expected);
}

#[test]
fn a_file_keeps_its_size_and_its_neighbours_bytes() {
    let scratch = small_disk();
    let long = noise(2, 3 * MIB);
    scratch.write("long", &long);
    let outcome = scratch.sh_mounting(
        "platterfs mount --raw disk.img raw
         : >raw/2; truncate -s 1 raw/2; fails truncate -s 3M raw/2; fails sh -c 'echo >>raw/2'
         fails dd if=long of=raw/1 bs=700K
         fallocate --punch-hole -o 1023K -l 9M raw/5
         stat -c %s raw/1 raw/2; platterfs unmount raw",
    );
    assert!(outcome.stderr.contains("No space left on device"), "{}", outcome.stderr);
    assert_eq!(outcome.ok(), "2097152\n2097152\n");
    let mut expected = scratch.read("before.img");
    expected[MIB..3 * MIB].copy_from_slice(&long[..2 * MIB]);
    expected[7 * MIB - 1024..7 * MIB].fill(0);
    assert!(scratch.read("disk.img") == expected);
}

#[test]
fn cp_of_a_sparse_file_leaves_zeros_in_its_holes_and_nothing_after_its_end() {
    let scratch = small_disk();
    scratch
        .sh_mounting(
            "truncate -s 1500K sparse; seq 999 | dd of=sparse bs=1K seek=600 conv=notrunc status=none
             platterfs mount --raw disk.img raw; cp sparse raw/1
             printf x | dd of=raw/1 bs=1K seek=2000 conv=notrunc status=none; platterfs unmount raw",
        )
        .ok();
    let mut expected = scratch.read("before.img");
    expected[MIB..][..1500 << 10].copy_from_slice(&scratch.read("sparse"));
    expected[MIB + (2000 << 10)] = b'x';
    assert!(scratch.read("disk.img") == expected);
}

#[test]
fn a_punched_hole_frees_the_hosts_space_and_is_found_by_seeking() {
    let scratch = small_disk();
    let sizes = scratch.sh_mounting(
        "platterfs mount --raw disk.img raw; fallocate --punch-hole -l 1M raw/2
         qemu-img map -f raw --output json raw/2 | grep -c '\"length\": 1048576'
         platterfs unmount raw; du -m disk.img",
    );
    assert!(matches!(&*sizes.ok(), "2\n7\tdisk.img\n" | "2\n8\tdisk.img\n"));
    scratch.sh("qemu-img map -f raw --output json disk.img | grep '3145728.*\"data\": false'").ok();
}

#[test]
fn synced_data_survives_the_death_of_the_daemon() {
    let scratch = small_disk();
    scratch.write("payload", noise(3, MIB));
    scratch
        .sh_mounting(
            "truncate -s 8M empty; sfdisk -d disk.img | sfdisk -q empty
             qemu-img convert -O qcow2 empty disk.qcow2
             platterfs mount -f --raw disk.qcow2 raw & daemon=$!
             timeout 30 sh -c 'until [ -e raw/2 ]; do sleep 0.01; done'
             dd if=payload of=raw/2 bs=64K conv=fsync status=none; kill -9 $daemon; wait $daemon || true
             qemu-img check -q disk.qcow2 || [ $? = 3 ]
             qemu-img convert disk.qcow2 after.img; cmp -n 1M -i 3M:0 after.img payload",
        )
        .ok();
}

#[test]
fn the_locks_cover_the_chosen_region() {
    let scratch = small_disk();
    let outcome = scratch.sh_mounting(
        "mkdir other; platterfs mount --raw --volume 2 disk.img raw; ls raw
         platterfs mount --raw --partition 1 disk.img other; ls other; platterfs unmount other
         fails platterfs mkfs -t fat12 --force --partition 2 disk.img
         platterfs unmount raw; platterfs mount --raw disk.img raw
         fails qemu-io -f raw -c 'write 1M 512' disk.img; platterfs unmount raw; cmp disk.img before.img",
    );
    assert!(outcome.stderr.contains("is in use by"), "{}", outcome.stderr);
    assert_eq!(outcome.ok(), "2\n1\n");
}

#[test]
fn a_file_is_read_only_unless_every_layer_is_writable_and_its_bytes_are_its_own() {
    let scratch = small_disk();
    let outcome = scratch.sh_mounting(
        "gzip -1k disk.img; platterfs mount --raw disk.img.gz raw
         cmp -n 2M -i 0:1M raw/1 disk.img; fails sh -c 'echo >raw/1'; platterfs unmount raw
         platterfs mount --raw -o ro disk.img raw; fails sh -c 'echo >raw/1'; platterfs unmount raw
         platterfs mount --raw -o snapshot disk.img raw; echo changed >raw/1
         cmp -n 8 -i 0:1M <(echo changed) raw/disk; platterfs unmount raw; cmp disk.img before.img",
    );
    assert!(outcome.stderr.contains("read-only"), "{}", outcome.stderr);
    outcome.ok();

    // Partition 1 is made to reach into the volume of partition 2.
    scratch.sh("mke2fs -qF -E offset=3145728 disk.img 2M").ok();
    scratch.patch("disk.img", 446 + 12, &6000_u32.to_le_bytes());
    let outcome = scratch.sh_mounting(
        "platterfs mount --raw disk.img raw; fails sh -c 'exec 3<>raw/1'; cd raw; stat -c '%n %a' *",
    );
    assert!(outcome.stderr.contains("file 1 is read-only: it overlaps partition 2"));
    assert_eq!(outcome.ok(), "1 444\n2 644\n5 644\ndisk 644\n");
}

#[test]
fn a_format_that_we_do_not_open_names_the_raw_mount() {
    let scratch = small_disk();
    scratch.sh("truncate -s 2M minix; mkfs.minix -3 minix; dd if=minix of=disk.img bs=1M seek=1 conv=notrunc").ok();
    for arguments in
        [&["ls", "minix"][..], &["ls", "disk.img"], &["ls", "--volume", "1", "disk.img"]]
    {
        let outcome = scratch.platterfs(arguments).fails_with(&["platterfs mount --raw"]);
        assert!(!outcome.stderr.contains("sudo"), "{}", outcome.stderr);
    }
}
