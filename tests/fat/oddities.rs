//! Volumes that are unusual, but that Linux or Windows would read.

use crate::common::noise;
use crate::image::{FAT16, FAT32, FLOPPY, Files, IMAGE, Image, assert_same};

fn sample(shape: (&str, u64)) -> Image {
    let files =
        [("A.TXT", noise(1, 700)), ("docs/a long name.txt", noise(2, 400_000)), ("EMPTY", vec![])];
    Image::new(shape, &files)
}

/// The volume shows its files, and still does after it has taken another.
#[track_caller]
fn assert_usable(image: &Image) -> Files {
    assert_same(&image.as_we_read(), &image.files);
    let mut files = image.files.clone();
    files.insert("One more.bin".into(), noise(3, 300_000));
    image.scratch.write("new", &files["One more.bin"]);
    image.scratch.platterfs(&["put", IMAGE, "new", "/One more.bin"]).ok();
    assert_same(&image.as_we_read(), &files);
    files
}

#[test]
fn every_geometry_is_read_and_written() {
    let shapes = [
        FLOPPY,
        ("-F12 -s128", 16_000),
        ("-F12 -S2048 -f1", 4000),
        ("-F16 -a -R3 -r16 -s4", 20_001),
        ("-F16 -S1024 -s1", 8000),
        ("-F32 -s1 -R9 -b3", 34_000),
        ("-F32 -S4096 -s1", 270_000),
        ("-F32 -a -s64", 2_200_000),
    ];
    for shape in shapes {
        let image = sample(shape);
        image.platterfs(&["fsck"]).exits(0);
        let files = assert_usable(&image);
        assert_same(&image.as_mtools_reads(), &files);
        image.scratch.tool("fsck.fat", &["-n", IMAGE]).ok();
    }
}

#[test]
fn the_boot_sector_makes_a_small_volume_fat32() {
    let image = sample(FAT32);
    for boot in [0, 6 * 512] {
        image.patch(boot + 32, &50_000u32.to_le_bytes());
    }
    image.patch(512 + 488, &[0xff; 4]);
    assert_eq!(image.platterfs(&["info", "--json"]).json()["type"], "fat32");
    assert_usable(&image);
    image.platterfs(&["fsck"]).exits(0);
}

#[test]
fn a_stale_second_fat_is_ignored() {
    let image = sample(FLOPPY);
    image.patch(image.table(1) + 3, &[0; 600]);
    let files = assert_usable(&image);
    assert_same(&image.mend(&["fats-differ"]), &files);
}

#[test]
fn only_the_active_fat_is_used() {
    let image = sample(FAT32);
    for boot in [0, 6 * 512] {
        image.patch(boot + 40, &[0x81]);
    }
    image.patch(image.table(0) + 8, &[0; 8000]);
    assert_usable(&image);
    assert_eq!(image.bytes(image.table(0) + 8, 8000), [0; 8000]);
    image.platterfs(&["fsck"]).exits(0);
}

#[test]
fn boot_code_in_place_of_the_serial_number_stays() {
    let image = sample(FLOPPY);
    image.patch(36, &[0x91; 26]);
    let boot = image.bytes(0, 512);
    image.platterfs(&["fsck"]).exits(0);
    assert_usable(&image);
    assert_eq!(image.bytes(0, 512), boot);
}

#[test]
fn a_floppy_from_dos_1_needs_no_parameters() {
    let image = Image::new(("", 360), &[("A.TXT", noise(1, 3000))]);
    image.patch(3, &[0; 509]);
    assert_usable(&image);
}

#[test]
fn bits_that_are_not_ours_are_ignored_and_kept() {
    let image = sample(FAT16);
    image.patch(image.entry("A       TXT") + 20, &[7]);
    image.scratch.sh("\"$PLATTERFS\" put disk.img source/A.TXT /docs").ok();
    assert_eq!(image.as_we_read()["A.TXT"], image.files["A.TXT"]);
    assert_eq!(image.number(image.entry("A       TXT") + 20, 2), 7);

    let image = sample(FAT32);
    let (used, free) = (image.first("A       TXT"), 900);
    image.link(used, 0xa000_0000 | (used + 1));
    image.link(free, 0x5000_0000);
    assert_usable(&image);
    assert_eq!(image.number(image.table(0) + free * 4, 4), 0x5000_0000 | (free + 1));
}

#[test]
fn impossible_times_do_not_hide_a_file() {
    let image = sample(FLOPPY);
    image.patch(image.entry("A       TXT") + 22, &[0x1e, 0, 0, 0]);
    image.patch(image.entry("EMPTY      ") + 22, &[0xff; 4]);
    assert_usable(&image);
    image.platterfs(&["fsck"]).exits(0);
}

#[test]
fn a_full_volume_is_read_and_refuses_more() {
    let image = Image::new(FLOPPY, &[("ALL.BIN", noise(4, 2847 * 512))]);
    image.scratch.write("new", "x");
    image.scratch.platterfs(&["put", IMAGE, "new", "/"]).fails_with(&["space"]);
    assert!(image.as_we_read()["ALL.BIN"] == image.files["ALL.BIN"]);
    image.scratch.assert_clean(IMAGE);
}

#[test]
fn old_bytes_after_the_end_mark_never_come_to_light() {
    let image = sample(FLOPPY);
    for slot in 2..8 {
        image.patch(image.entry("EMPTY      ") + slot * 32, b"GHOST   TXT\x20");
    }
    assert_usable(&image);
    image.scratch.assert_clean(IMAGE);
}

#[test]
fn the_label_is_the_one_in_the_root_directory() {
    let label = |image: &Image| image.platterfs(&["info", "--json"]).json()["label"].clone();
    let image = sample(("-F32 -s1 -n OLD", 34_000));
    image.patch(image.table(2), b"New one    ");
    assert_eq!(label(&image), "New one");
    image.patch(image.table(2), &[0xe5]);
    assert_eq!(label(&image), "");
    assert_usable(&image);
}

#[test]
fn a_truncated_image_gives_what_it_has() {
    let image = sample(FAT16);
    image.scratch.tool("truncate", &["-s", "200K", IMAGE]).ok();
    assert_eq!(image.scratch.platterfs(&["cat", IMAGE, "/a.txt"]).stdout, image.files["A.TXT"]);
    image.scratch.platterfs(&["cat", IMAGE, "/docs/a long name.txt"]).fails_with(&["truncated"]);
    image.platterfs(&["fsck", "--repair"]).exits(4);
}

#[test]
fn a_small_atari_volume_has_the_width_that_its_files_show() {
    for (kibibytes, bits) in [(720, "12"), (4096, "16")] {
        let image = Image::new(("-A", kibibytes), &[]);
        // fsck.fat looks for a label even where mkfs.fat -A puts none.
        let objections = || image.scratch.sh("fsck.fat -An disk.img | grep -v ' files, '").text();
        let at_first = objections();
        // With one cluster in use, the table is also a sound one of the other width.
        for (name, len) in [("ONE", 1), ("TWO", 1), ("LONG", 300_000)] {
            image.scratch.write(name, noise(1, len));
            image.scratch.platterfs(&["put", IMAGE, name, "/"]).ok();
            assert_eq!(image.platterfs(&["info", "--json"]).json()["type"], format!("fat{bits}"));
            assert!(image.as_we_read()[name] == noise(1, len));
            assert_eq!(objections(), at_first);
        }
        image.platterfs(&["fsck"]).exits(0);
    }
}

#[test]
fn a_volume_of_uncertain_width_is_not_written() {
    let image = Image::new(("-A", 4096), &[]);
    image.scratch.write("DATA", noise(1, 9000));
    image.scratch.platterfs(&["put", IMAGE, "DATA", "/"]).ok();
    image.link(3, 0);
    let before = image.scratch.read(IMAGE);
    image.scratch.platterfs(&["put", IMAGE, "DATA", "/MORE"]).fails_with(&["12 or 16 bits"]);
    image.platterfs(&["fsck", "--repair"]).exits(8).fails_with(&["12 or 16 bits"]);
    assert!(image.scratch.read(IMAGE) == before);
}

#[test]
fn japanese_floppies_are_read() {
    let mut image =
        Image::new(("-S1024 -s1 -r192 -M0xfe -a", 1232), &[("LONGNAME.X", noise(1, 9000))]);
    let at = image.entry("LONGNAMEX");
    image.patch(0, &[[0xeb, 0x1c, 0x90].as_slice(), &[0; 1021]].concat());
    image.patch(at, b"\x83\x5c\x83\x74\x83\x67  ");
    image.files = [("ソフト.X".into(), noise(1, 9000))].into();
    image.platterfs(&["fsck"]).exits(0);
    let files = assert_usable(&image);

    image.patch(0, b"\x60\x1cHudson soft 2.00\x04\x00\x01\x02\x00\x01\x00\xc0\x04\xd0\xfe\x02");
    assert_same(&image.as_we_read(), &files);
    image.patch(at, b"LongNameX  \x20OfMore\0\0\0\0");
    assert!(
        image.scratch.platterfs(&["cat", IMAGE, "/LongNameOfMore.X"]).stdout == files["ソフト.X"]
    );
    image.platterfs(&["fsck"]).exits(0);
    image.scratch.platterfs(&["put", IMAGE, "new", "/"]).fails_with(&["Human68k"]);
}

#[test]
fn a_cluster_size_of_0_means_256_sectors_if_the_fat_agrees() {
    let image = sample(("-a -F16 -S1024 -s128", 600_000));
    for field in [14, 22, 32] {
        let len = if field == 32 { 4 } else { 2 };
        image.patch(field, &(image.number(field, len) * 2).to_le_bytes()[..len as usize]);
    }
    image.patch(11, &[0, 2, 0]);
    assert_usable(&image);
    image.platterfs(&["fsck"]).exits(0);

    let image = sample(("-a -F16 -s128", 600_000));
    image.patch(13, &[0]);
    image.platterfs(&["fsck", "--repair"]).exits(8);

    let image = sample(FLOPPY);
    image.patch(13, &[0]);
    assert_same(&image.mend(&["boot-fields"]), &image.files);
}

#[test]
fn a_long_name_needs_no_nul_before_its_padding() {
    let image = Image::new(FLOPPY, &[("index.html", noise(1, 10))]);
    image.patch(image.entry("INDEX~1 HTM") - 8, &[0xff; 2]);
    assert_usable(&image);
}

#[test]
fn files_after_an_end_mark_are_not_written_over() {
    let names = ["DIR/HOLE", "DIR/SECOND", "DIR/EMPTY"];
    let files = names.map(|name| (name, noise(1, if name == names[1] { 900 } else { 0 })));
    let mut image = Image::new(FLOPPY, &files);
    image.patch(image.entry("HOLE       "), &[0; 32]);
    image.files.remove(names[0]);
    image
        .scratch
        .platterfs(&["put", IMAGE, "source/DIR/HOLE", "/DIR/NEW"])
        .fails_with(&["end mark", "repair"]);
    image.scratch.platterfs(&["rm", "-r", IMAGE, "/DIR"]).fails_with(&["end mark"]);
    assert_same(&image.mend(&["dirty", "entries-after-end", "leaked"]), &image.files);
}

#[test]
fn defrag_leaves_a_system_file_where_it_is() {
    let image = Image::new(FLOPPY, &[("GAP", noise(1, 512)), ("KEPT", noise(2, 512))]);
    image.scratch.write("LDLINUX.SYS", noise(3, 5000));
    let script = "mdel -i disk.img ::GAP; mcopy -i disk.img LDLINUX.SYS ::
        mattrib -i disk.img +s ::LDLINUX.SYS";
    image.scratch.sh(script).ok();
    let place = || image.scratch.tool("mshowfat", &["-i", IMAGE, "::LDLINUX.SYS"]).ok();
    let before = place();
    assert!(before.contains("<2> <4-"), "{before}");
    image.platterfs(&["defrag"]).ok();
    assert_eq!(place(), before);
}
