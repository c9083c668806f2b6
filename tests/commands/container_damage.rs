//! Containers that are damaged, incomplete or unusual give the right bytes or an error.

use crate::common::{Scratch, noise};
use crate::containers::{make, scene};

const CAT_IS_RIGHT: &str = "$PLATTERFS cat disk data | cmp - tree/data";

/// Replaces the first occurrence of `old` in `disk` with `new`, which is as long.
fn replace(s: &Scratch, old: &[u8], new: &[u8]) {
    let at = s.read("disk").windows(old.len()).position(|bytes| bytes == old).unwrap();
    s.patch("disk", at as u64, new);
}

#[test]
fn a_backing_format_that_we_do_not_read_is_refused_by_name() {
    let s = scene();
    for format in ["qed", "parallels"] {
        let overlay = format!("qemu-img create -f qcow2 -b disk0 -F {format} disk");
        make(&s, &format!("convert {format}; mv disk disk0; {overlay}"));
        s.platterfs(&["ls", "disk"]).fails_with(&["disk0", format, "qemu-img convert"]);
    }
    for format in ["vpc", "vdi", "vhdx", "vmdk"] {
        let overlay = format!("qemu-img create -f qcow2 -b disk0 -F {format} disk");
        make(&s, &format!("convert {format}; mv disk disk0; {overlay}; {CAT_IS_RIGHT}"));
    }
}

#[test]
fn a_vmdk_snapshot_that_does_not_name_its_parent_is_refused() {
    let s = scene();
    for line in ["parentCID=0badcafe", "ddb.uuid.parent=\"11111111-1111-4111-8111-111111111111\""] {
        make(&s, "convert vmdk -o subformat=twoGbMaxExtentSparse; sed -i /parentCID/d disk");
        s.write(
            "disk",
            [format!("# Disk DescriptorFile\n{line}\n").into(), s.read("disk")].concat(),
        );
        s.platterfs(&["ls", "disk"]).fails_with(&["snapshot", "parent"]);
    }
}

#[test]
fn a_vmdk_descriptor_is_read_in_its_encoding_and_no_line_is_skipped() {
    let s = scene();
    let describe = |encoding: &str, extents: &str| {
        s.write("text", format!("encoding=\"{encoding}\"\ncreateType=\"custom\"\n{extents}\n"));
        s.sh(&format!("iconv -f UTF-8 -t {encoding} text >disk")).ok();
    };
    for (encoding, name) in [("windows-1252", "Küche"), ("GBK", "测试机"), ("Shift_JIS", "試験")]
    {
        s.sh(&format!("ln raw {name}")).ok();
        describe(encoding, &format!("RW 12288 FLAT \"{name}\" 0"));
        s.sh(CAT_IS_RIGHT).ok();
    }
    describe("UTF-8", "RX 8 ZERO\nRW 12288 FLAT \"raw\" 0");
    s.platterfs(&["ls", "disk"]).fails_with(&["RX 8 ZERO"]);
}

#[test]
fn the_whole_files_of_a_virtual_disk_that_is_cut_short_are_read() {
    let s = Scratch::new();
    s.write("early", "hello");
    s.write("late", noise(1, 4 << 20));
    s.sh("mkfs.fat -C raw 8192; mcopy -i raw early late ::").ok();
    for script in [
        "convert qcow2",
        "convert vmdk",
        "convert vmdk -o subformat=monolithicFlat; truncate -s 3M disk-flat*",
        "convert vpc -o force_size=on",
        "convert vhdx -o block_size=1M",
        "convert vdi",
        "img2simg raw disk",
    ] {
        make(&s, &format!("{script}; [ -e disk-flat* ] || truncate -s -2500K disk"));
        let early = s.platterfs(&["cat", "disk", "early"]);
        assert!(early.stderr.contains("cut short"), "{script}: {}", early.stderr);
        assert_eq!(early.ok(), "hello", "{script}");
        s.sh("$PLATTERFS cat disk late >/dev/null").fails_with(&["cut short"]);
        s.platterfs(&["clone", "disk", "disk.img"]).fails_with(&["cut short"]);
        s.platterfs(&["rm", "disk", "early"]).exits(1);
    }
}

#[test]
fn a_block_table_that_contradicts_itself_is_an_error() {
    let s = scene();
    make(&s, "convert vdi");
    replace(&s, &[0, 0, 0, 0, 1, 0, 0, 0, 2, 0, 0, 0], &[0, 0, 0, 0, 1, 0, 0, 0, 1]);
    s.platterfs(&["cat", "disk", "data"]).fails_with(&["overlap"]);

    make(&s, "convert vhdx -o block_size=1M");
    // QEMU puts the block table at 2 MiB. State 7 is valid only in a differencing file.
    s.patch("disk", (2 << 20) + 8, &[7]);
    s.platterfs(&["cat", "disk", "data"]).fails_with(&["invalid entry"]);
}

#[test]
fn a_wrong_frame_length_does_not_shift_the_rest_of_the_disk() {
    let s = Scratch::new();
    s.write("tree/data", noise(1, 30_000));
    s.sh(
        "mkfs.fat -C raw 4096; head -c 3000000 /dev/zero >filler; mcopy -i raw filler tree/data ::
        split -b 1M -d raw part; zstd -q -1 part0?
        for n in 0 1 2 3; do zstd -1 <part0$n >sizeless$n; done",
    )
    .ok();
    let length = (1u32 << 20).to_le_bytes();
    let longer = ((1u32 << 20) + 4096).to_le_bytes();

    s.sh("cp part01.zst disk").ok();
    replace(&s, &length, &longer);
    s.sh("cat part00.zst disk part0[23].zst >frames").ok();
    s.platterfs(&["cat", "frames", "data"]).fails_with(&["compressed"]);

    for (pattern, words) in [("part0#.zst", "seek table"), ("sizeless#", "shorter than stated")] {
        let frames = ["0", "1", "2", "3"].map(|n| s.read(pattern.replace('#', n)));
        for second in [length, longer] {
            let mut file = [&frames.concat()[..], b"\x5e\x2a\x4d\x18\x29\0\0\0"].concat();
            for (frame, stated) in frames.iter().zip([length, second, length, length]) {
                file.extend([(frame.len() as u32).to_le_bytes(), stated].concat());
            }
            s.write("disk", [&file[..], b"\x04\0\0\0\0\xb1\xea\x92\x8f"].concat());
            if second == length {
                s.sh(CAT_IS_RIGHT).ok();
            } else {
                s.platterfs(&["cat", "disk", "data"]).fails_with(&[words]);
            }
        }
    }
}

#[test]
fn a_last_stream_with_a_damaged_magic_number_is_not_taken_for_a_signature() {
    let s = scene();
    for packer in ["gzip -1", "zstd -1"] {
        for (at, byte) in [(0, 0), (1, 0x55)] {
            make(&s, &format!("head -c 5M raw | {packer} >disk"));
            let second = s.read("disk").len() as u64;
            s.sh(&format!("tail -c 1M raw | {packer} >>disk")).ok();
            s.patch("disk", second + at, &[byte]);
            s.platterfs(&["ls", "disk"]).fails_with(&["corrupt"]);
        }
    }
}

#[test]
fn a_small_xz_block_does_not_allocate_the_dictionary_that_it_claims() {
    let s = scene();
    make(&s, "xz --x86 --lzma2=preset=0 -T1 <raw >disk");
    // The block header has two filters, and ends with the dictionary size, padding and a CRC.
    let mut header = s.read("disk")[12..20].to_vec();
    assert_eq!(header[..6], [2, 1, 4, 0, 0x21, 1]);
    header[6] = 37;
    header.extend(crc32fast::hash(&header).to_le_bytes());
    s.patch("disk", 12, &header);
    s.sh(&format!("ulimit -v 1000000; {CAT_IS_RIGHT}")).ok();
}

#[test]
fn trim_names_the_parts_of_a_qcow2_file_that_keep_deleted_files() {
    let s = scene();
    for (script, place) in [
        ("convert qcow2 -c", "compressed clusters"),
        ("convert qcow2; qemu-img snapshot -c old disk", "snapshots"),
        ("qemu-img create -f qcow2 -b raw -F raw disk", "backing file"),
        ("convert qcow2; truncate -s %64K disk; head -c 64K tree/data >>disk", "unused clusters"),
    ] {
        make(&s, script);
        let said = s.platterfs(&["trim", "disk"]).exits(0).stderr;
        assert!(said.contains(place) && said.contains("platterfs clone"), "{script}: {said}");
    }
    make(&s, "convert qcow2");
    assert_eq!(s.platterfs(&["trim", "disk"]).exits(0).stderr, "");
}
