//! Images inside qcow2, xz and the rest, as QEMU and the usual compressors make them.

use crate::common::mount::Mount;
use crate::common::{Scratch, noise};
use crate::digest;

/// `raw` is a disk of 6 MiB whose one volume holds `data`. `convert ARGS` makes `disk` from it.
pub fn scene() -> Scratch {
    let s = Scratch::new();
    s.write(
        "tree/data",
        [noise(1, 150_000), vec![0; 200_000], b"some text\n".repeat(120_000)].concat(),
    );
    s.sh("truncate -s 6M raw; echo 2048,,83 | sfdisk -q raw; mke2fs -qF -t ext2 -E offset=1048576 -d tree raw 5M").ok();
    s
}

pub fn make(s: &Scratch, script: &str) {
    s.sh(&format!(
        "rm -f disk*; convert() {{ qemu-img convert -f raw -O \"$@\" raw disk; }}; {script}"
    ))
    .ok();
}

const READ_ONLY: [(&str, &str); 19] = [
    ("vmdk", "convert vmdk"),
    ("vmdk", "convert vmdk -o subformat=streamOptimized"),
    ("vmdk", "convert vmdk -o subformat=monolithicFlat"),
    ("vmdk", "convert vmdk -o subformat=twoGbMaxExtentSparse"),
    ("vmdk vmdk", "convert vmdk; mv disk disk0; qemu-img create -f vmdk -b disk0 -F vmdk disk"),
    ("vhd", "convert vpc -o force_size=on"),
    ("vhdx", "convert vhdx -o block_size=1M"),
    ("vdi", "convert vdi"),
    ("android-sparse", "img2simg raw disk"),
    ("xz", "xz -0 <raw >disk"),
    (
        "xz",
        "xz -0 --block-size=700001 <raw >disk; head -c 1001 /dev/zero >>disk; echo signed >>disk",
    ),
    ("xz", "split -b 1500000 --filter='xz -0; head -c 8 /dev/zero' raw >disk"),
    ("zstd", "zstd -1 --long=30 <raw >disk; echo signed >>disk"),
    ("zstd", "pzstd -q -1 raw -o disk"),
    ("zstd", "split -b 1500000 --filter='zstd -1' raw >disk; truncate -s +5000 disk"),
    ("gzip", "gzip -1 -c raw >disk; echo signed >>disk"),
    ("gzip", "split -b 1500000 --filter='gzip -1; head -c 3 /dev/zero' raw >disk"),
    ("xz qcow2", "convert qcow2 -c; xz -0 disk; mv disk.xz disk"),
    ("gzip vhd", "convert vpc -o subformat=fixed,force_size=on; gzip -1 disk; mv disk.gz disk"),
];

#[test]
fn every_container_is_read_and_shown_but_not_written() {
    let s = scene();
    for (chain, script) in READ_ONLY {
        make(&s, script);
        s.sh("$PLATTERFS cat disk data | cmp - tree/data; $PLATTERFS clone disk disk.img; cmp disk.img raw").ok();
        let info = s.platterfs(&["info", "--json", "disk"]).json();
        let found = info["containers"]
            .as_array()
            .unwrap()
            .iter()
            .map(|link| link["type"].as_str().unwrap());
        assert_eq!(found.collect::<Vec<_>>().join(" "), chain, "{script}");
        s.platterfs(&["rm", "disk", "data"]).fails_with(&["not written", "platterfs clone disk"]);
    }
}

#[test]
fn a_download_that_was_cut_off_is_named_as_that() {
    let s = scene();
    for script in [
        "convert qcow2",
        "convert qcow2 -c",
        "convert vmdk",
        "convert vmdk -o subformat=streamOptimized",
        "convert vpc",
        "convert vhdx -o block_size=1M,log_size=1M,block_state_zero=on",
        "convert vdi",
        "img2simg raw disk",
        "xz -0 <raw >disk",
        "xz -0 <raw >disk0; cat disk0 disk0 >disk",
        "zstd -1 <raw >disk",
        "gzip -1 <raw >disk",
    ] {
        make(&s, &format!("{script}; truncate -s $(($(stat -c %s disk) * 6 / 10)) disk"));
        let said = s.platterfs(&["clone", "disk", "disk.img"]);
        assert!(
            said.code == Some(1) && said.stderr.contains("cut short"),
            "{script}: {}",
            said.stderr
        );
    }
}

#[test]
fn data_that_fails_its_checksum_is_never_handed_out() {
    let s = scene();
    for script in [
        "xz -0 <raw >disk",
        "xz -0 --block-size=1M <raw >disk",
        "zstd -1 raw -o disk",
        "gzip -1 <raw >disk",
    ] {
        make(&s, script);
        s.patch("disk", 100_000, b"harm");
        assert!(
            s.platterfs(&["cat", "disk", "data"]).fails_with(&["checksum"]).stdout.is_empty(),
            "{script}"
        );
    }
}

#[test]
fn the_checksums_of_a_seek_table_are_heeded() {
    let s = scene();
    s.sh("zstd -1 --no-check raw -o frame; zstd -1 raw -c | tail -c 4 >sum").ok();
    let (frame, sum) = (s.read("frame"), u32::from_le_bytes(s.read("sum").try_into().unwrap()));
    for stated in [sum, !sum] {
        let table = [0x184d_2a5e, 21, frame.len() as u32, 6 << 20, stated, 1].map(u32::to_le_bytes);
        s.write("disk", [&frame, table.as_flattened(), b"\x80\xb1\xea\x92\x8f"].concat());
        let said = s.platterfs(&["cat", "disk", "data"]);
        assert_eq!(said.stdout == s.read("tree/data"), stated == sum, "{}", said.stderr);
    }
}

#[test]
fn an_image_cannot_make_us_read_other_files() {
    let s = scene();
    s.sh("mkdir in; cd in; ln -s ../raw link; over() { qemu-img create -q -f qcow2 -u -b $1 -F $2 $3 6M; }
        over ../raw raw up; over $PWD/../raw raw absolute; over link raw linked; over /dev/zero raw device
        over up qcow2 second; over b qcow2 a; over a qcow2 b; over absent raw orphan; over second raw unprobed
        printf '# Disk DescriptorFile\\ncreateType=\"x\"\\nRW 12288 FLAT \"../raw\" 0\\n' >extent").ok();
    for (image, name) in [
        ("up", "../raw"),
        ("absolute", "../raw"),
        ("linked", "link"),
        ("second", "../raw"),
        ("extent", "../raw"),
    ] {
        s.sh(&format!("$PLATTERFS ls in/{image}")).fails_with(&[name, "--allow-backing"]);
        assert!(s.sh(&format!("$PLATTERFS ls --allow-backing in/{image}")).ok().contains("data"));
    }
    s.sh("$PLATTERFS ls in/device").fails_with(&["/dev/zero", "--allow-backing"]);
    s.sh("$PLATTERFS ls in/a").fails_with(&["loop"]);
    s.sh("$PLATTERFS ls in/orphan").fails_with(&["absent", "does not exist"]);
    // A header in a raw backing file is a guest's data, which no flag lets name a file.
    s.sh("$PLATTERFS ls --allow-backing in/unprobed").fails_with(&["needs another file"]);
}

#[test]
fn what_a_qcow2_file_needs_and_we_lack_is_named() {
    let s = scene();
    let cases: [(u64, &[u8], &str); 6] = [
        (35, &[2], "encrypted (LUKS)"),
        (79, &[4], "external data file"),
        (78, &[2], "incompatible feature (bit 9)"),
        (7, &[1], "version 1"),
        (36, &[0x7f], "L1 table"),
        (23, &[63], "cluster size"),
    ];
    for (at, bytes, words) in cases {
        make(&s, "convert qcow2");
        s.patch("disk", at, bytes);
        s.platterfs(&["ls", "disk"]).fails_with(&[words]);
    }
    make(&s, "convert qcow2; qemu-img bitmap --add disk backup");
    s.platterfs(&["rm", "disk", "data"]).fails_with(&["bitmaps"]);
    make(&s, "gzip -1 <raw | gzip | gzip | gzip | gzip >disk");
    s.platterfs(&["ls", "disk"]).fails_with(&["nested"]);
}

#[test]
fn a_read_only_container_says_why_and_takes_a_snapshot() {
    let s = scene();
    make(&s, "zstd -1 <raw >disk");
    let before = digest(&s, "disk");
    let mount = Mount::new(&s.path("disk"), "nopoll");
    mount.sh("touch new").fails_with(&["Read-only"]);
    assert!(mount.log().contains("zstd") && mount.log().contains("clone"), "{}", mount.log());
    mount.unmount();
    let mount = Mount::new(&s.path("disk"), "nopoll,snapshot");
    mount.sh("cp data new; sync .; cmp new ../tree/data").ok();
    mount.unmount();
    assert_eq!(digest(&s, "disk"), before);
}

#[test]
fn a_large_block_is_read_right_with_or_without_room_for_checkpoints() {
    let s = Scratch::new();
    s.write("tree/data", noise(1, 40 << 20));
    s.sh("mke2fs -q -t ext2 -d tree raw 48M; zstd -q -1 raw
        for TMPDIR in . absent; do export TMPDIR; $PLATTERFS cat raw.zst data | cmp - tree/data; done").ok();
}

#[test]
fn a_leftover_magic_number_does_not_hide_a_volume() {
    let s = scene();
    s.sh("mke2fs -q -t ext2 -d tree disk 3M; gzip -1 <raw >old; dd if=old of=disk count=1 conv=notrunc
        $PLATTERFS cat disk data | cmp - tree/data").ok();
}

#[test]
fn a_card_that_once_held_a_download_is_opened_and_backed_up() {
    let s = scene();
    for old in ["xz -0 <tree/data >disk", "qemu-img create -q -f qcow2 disk 1G"] {
        make(&s, old);
        s.sh("truncate -s 6M disk; echo 2048,,83 | sfdisk -q disk
            dd if=raw of=disk bs=1M skip=1 seek=1 conv=notrunc; $PLATTERFS clone disk disk.zst
            for image in disk disk.zst; do $PLATTERFS cat $image data | cmp - tree/data; done")
            .ok();
    }
}

#[test]
fn a_cut_between_two_streams_is_noticed() {
    let s = scene();
    for packer in ["gzip -1", "zstd -1", "xz -0"] {
        make(&s, &format!("head -c 2M raw | {packer} >disk"));
        let said = s.platterfs(&["clone", "disk", "disk.img"]).exits(0);
        assert!(said.stderr.contains("cut short"), "{packer}: {}", said.stderr);
        s.sh("head -c 1 disk >disk0; cat disk0 >>disk; $PLATTERFS clone disk disk.raw")
            .fails_with(&["cut short"]);
    }
}

#[test]
fn a_vmdk_snapshot_whose_parent_has_changed_is_refused() {
    let s = scene();
    make(&s, "convert vmdk; mv disk disk0; qemu-img create -f vmdk -b disk0 -F vmdk disk");
    s.sh("qemu-io -c 'write 512k 4k' disk0").ok();
    s.platterfs(&["ls", "disk"]).fails_with(&["disk0", "has changed"]);
}

#[test]
fn a_fixed_vhd_opens_although_its_footer_fails_its_checksum() {
    let s = scene();
    make(&s, "convert vpc -o subformat=fixed,force_size=on");
    s.patch("disk", (6 << 20) + 100, b"x");
    s.sh("$PLATTERFS cat disk data | cmp - tree/data").ok();
    assert!(s.platterfs(&["info", "disk"]).ok().contains("fails its checksum"));
}

#[test]
fn a_fixed_vhd_is_written_and_keeps_its_footer() {
    let s = scene();
    make(&s, "convert vpc -o subformat=fixed,force_size=on; tail -c 512 disk >footer");
    s.sh("$PLATTERFS put disk tree/data copy; $PLATTERFS mkfs --type fat12 --offset 0 --force --from tree disk
        tail -c 512 disk | cmp - footer; mtype -i disk ::data | cmp - tree/data").ok();
}

#[test]
fn two_partitions_of_a_qcow2_file_are_mounted_at_once() {
    let s = scene();
    s.sh("truncate -s 0 raw; truncate -s 24M raw; printf '%s\\n' 63,20001 20064 | sfdisk -q raw
        qemu-img create -f qcow2 -b raw -F raw disk
        $PLATTERFS mkfs --type fat16 --partition 1 disk; $PLATTERFS mkfs --type ext4 --partition 2 disk
        qemu-img snapshot -c empty disk").ok();
    let base = digest(&s, "raw");
    let mounts = [1, 2].map(|n| Mount::new(&s.path("disk"), &format!("nopoll,partition={n}")));
    std::thread::scope(|scope| {
        for mount in &mounts {
            scope.spawn(|| mount.sh("for n in 1 2 3 4; do cp ../tree/data $n; sync $n; done").ok());
        }
    });
    s.sh("qemu-img check disk").fails_with(&["lock"]);
    s.sh("$PLATTERFS mkfs --type fat12 --partition 1 raw").fails_with(&["in use"]);
    for mount in mounts {
        mount.unmount();
    }
    s.sh("qemu-img check disk; qemu-img convert disk seen
        dd if=seen of=one bs=32256 skip=1; dd if=seen of=two bs=10272768 skip=1
        mtype -i one ::4 | cmp - tree/data; debugfs -R 'cat 4' two | cmp - tree/data")
        .ok();
    s.assert_clean("one");
    s.assert_clean("two");
    assert_eq!(digest(&s, "raw"), base);
}

#[test]
fn a_killed_mount_leaves_a_qcow2_file_with_leaks_at_worst() {
    let s = scene();
    make(&s, "convert qcow2");
    let mount = Mount::new(&s.path("disk"), "nopoll,nowriteback");
    mount.sh("cp data synced; sync synced; cp data unsynced").ok();
    mount.kill();
    s.sh("qemu-img check disk || [ $? = 3 ]; qemu-img convert disk seen
        debugfs -R 'cat synced' 'seen?offset=1048576' | cmp - tree/data")
        .ok();
}
