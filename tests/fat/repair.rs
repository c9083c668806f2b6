//! Each kind of damage is named, is mended to fsck.fat's satisfaction, and costs no data.

use crate::common::noise;
use crate::image::{FAT16, FAT32, FLOPPY, Files, IMAGE, Image, assert_same};

const ONE: &str = "ONE     BIN";
const TWO: &str = "TWO     BIN";
const DIR: &str = "DIR        ";
const FOUND: &str = "FOUND.000/FILE0000.CHK";

/// Each file has four clusters of 512 bytes, in a row.
fn sample(shape: (&str, u64)) -> Image {
    let names = ["ONE.BIN", "TWO.BIN", "DIR/a long name.txt", "DIR/LAST"];
    let files: Vec<_> = (0..).zip(names).map(|(seed, name)| (name, noise(seed, 2048))).collect();
    Image::new(shape, &files)
}

/// The files after `ONE.BIN` has lost all but two clusters to `FOUND.000`.
fn halved(image: &Image) -> Files {
    let mut files = image.files.clone();
    let rest = files.get_mut("ONE.BIN").unwrap().split_off(1024);
    files.insert(FOUND.into(), rest);
    files
}

fn renamed(image: &Image, changes: &[(&str, &str)]) -> Files {
    let mut files = image.files.clone();
    for (from, to) in changes {
        let bytes = files.remove(*from).unwrap();
        files.insert((*to).into(), bytes);
    }
    files
}

#[test]
fn a_broken_chain_keeps_both_its_halves() {
    for shape in [FAT16, FAT32] {
        for kinds in
            [&["leaked", "loop"], &["leaked", "out-of-range"], &["chain-too-short", "leaked"]]
        {
            let image = sample(shape);
            let first = image.first(ONE);
            let to = match kinds[1] {
                "loop" => first,
                "out-of-range" => 0x0fff_fff0,
                _ => 0x0fff_ffff,
            };
            image.link(first + 1, to);
            image.scratch.platterfs(&["cat", IMAGE, "/ONE.BIN"]).fails_with(&["damage", "cluster"]);
            assert_same(&image.mend(kinds), &halved(&image));
        }
    }
}

#[test]
fn clusters_past_the_size_are_saved() {
    let image = sample(FAT16);
    image.patch(image.entry(ONE) + 28, &1024u32.to_le_bytes());
    assert_same(&image.mend(&["chain-too-long", "leaked"]), &halved(&image));
}

#[test]
fn a_used_cluster_that_is_marked_free_is_kept() {
    let image = sample(FAT32);
    image.link(image.first(ONE) + 3, 0);
    image.link(2, 0);
    assert_same(&image.mend(&["free-count", "used-but-free"]), &image.files);
}

#[test]
fn a_bad_cluster_is_neither_lost_nor_used() {
    let image = sample(FAT16);
    image.link(100, 0xfff7);
    image.platterfs(&["fsck"]).exits(0);
    image.link(image.first(ONE) + 3, 0xfff7);
    assert_eq!(image.mend(&["bad-cluster"])["ONE.BIN"], image.files["ONE.BIN"][..1536]);
}

#[test]
fn cross_linked_files_get_their_own_copies() {
    let image = sample(FAT32);
    image.link(image.first(TWO) + 1, image.first(ONE) + 2);
    let mut expected = image.as_we_read();
    expected.insert(FOUND.into(), image.files["TWO.BIN"][1024..].into());
    assert_eq!(expected["TWO.BIN"][1024..], expected["ONE.BIN"][1024..]);
    assert_same(&image.mend(&["cross-linked", "leaked"]), &expected);
}

#[test]
fn names_that_share_more_than_can_be_copied_give_way() {
    let image = Image::new(FLOPPY, &[("BIG.BIN", noise(1, 700_000))]);
    let at = image.entry("BIG     BIN");
    for n in 1..200 {
        image.patch(at + n * 32, &image.bytes(at, 32));
        image.patch(at + n * 32, format!("{n:03}").as_bytes());
    }
    let mut expected = image.files.clone();
    expected.insert("001.BIN".into(), image.files["BIG.BIN"].clone());
    assert_same(&image.mend(&["cross-linked"]), &expected);
}

#[test]
fn a_file_that_starts_inside_another_keeps_its_name_on_a_full_volume() {
    let image = Image::new(FLOPPY, &[("ALL.BIN", noise(1, 2847 * 512)), ("NONE.BIN", vec![])]);
    image.set_first("NONE    BIN", image.first("ALL     BIN") + 5);
    image.patch(image.entry("NONE    BIN") + 28, &1000u32.to_le_bytes());
    assert_same(&image.mend(&["chain-too-long", "cross-linked"]), &image.files);
}

#[test]
fn a_directory_that_runs_into_a_file_does_not_harm_it() {
    let image = sample(FAT16);
    image.link(image.first(DIR), image.first(ONE));
    assert_same(&image.mend(&["cross-linked"]), &image.files);
    image.patch(image.entry(TWO) + 11, &[0x10]);
    assert_same(&image.mend(&["leaked", "not-a-directory"]), &image.files);
}

#[test]
fn a_directory_inside_itself_is_cut_loose() {
    let image = sample(FAT16);
    image.patch(image.entry("LAST       ") + 11, &[0x10]);
    image.set_first("LAST       ", image.first(DIR));
    assert_same(&image.mend(&["cross-linked", "leaked"]), &renamed(&image, &[("DIR/LAST", FOUND)]));
}

#[test]
fn a_lost_directory_comes_back_with_its_names() {
    let image = sample(FAT32);
    image.patch(image.entry(DIR), &[0xe5]);
    let home = |path: &String| path.replace("DIR/", "FOUND.000/DIR0000.CHK/");
    let expected = image.files.iter().map(|(path, bytes)| (home(path), bytes.clone())).collect();
    assert_same(&image.mend(&["leaked"]), &expected);
}

#[test]
fn lost_data_is_kept_on_a_full_volume() {
    let image = Image::new(FLOPPY, &[("ALL.BIN", noise(1, 2847 * 512))]);
    image.patch(image.entry("ALL     BIN"), &[0xe5]);
    assert_same(&image.mend(&["leaked"]), &renamed(&image, &[("ALL.BIN", "FILE0000.CHK")]));
}

#[test]
fn files_behind_a_stray_end_mark_come_back() {
    let image = sample(FAT16);
    image.patch(image.entry(ONE), &[0]);
    assert_same(
        &image.mend(&["entries-after-end", "leaked"]),
        &renamed(&image, &[("ONE.BIN", FOUND)]),
    );
}

#[test]
fn dot_entries_are_put_right() {
    let image = sample(FAT16);
    image.set_first("..         ", 77);
    assert_same(&image.mend(&["dot-entries"]), &image.files);

    let dot = image.entry(".          ");
    let mut slots = image.bytes(dot, 6 * 32);
    slots.rotate_left(2 * 32);
    image.patch(dot, &slots);
    assert_same(&image.mend(&["dot-entries"]), &image.files);
}

#[test]
fn bad_and_duplicate_names_are_replaced() {
    let image = sample(FAT16);
    image.patch(image.entry(TWO), b"ONE");
    image.patch(image.entry("LAST       "), b"L>ST");
    let expected = renamed(&image, &[("TWO.BIN", "ONE~1.BIN"), ("DIR/LAST", "DIR/L_ST~1")]);
    assert_same(&image.mend(&["bad-name", "duplicate-name"]), &expected);
}

#[test]
fn an_orphaned_long_name_is_removed() {
    let image = sample(FAT16);
    image.patch(image.entry("ALONGN~1TXT"), b"NEW     TXT");
    let expected = renamed(&image, &[("DIR/a long name.txt", "DIR/NEW.TXT")]);
    assert_same(&image.mend(&["orphaned-long-name"]), &expected);
}

#[test]
fn the_better_fat_wins() {
    for (copy, from) in [(0, 0), (0, 12), (1, 12)] {
        let image = sample(FAT32);
        image.patch(image.table(copy) + from, &[0; 64]);
        assert_same(&image.mend(&["fats-differ"]), &image.files);
    }
}

#[test]
fn the_better_boot_sector_wins() {
    let image = sample(FAT32);
    let good = image.bytes(0, 512);
    image.patch(0, &[0; 512]);
    assert_same(&image.as_we_read(), &image.files);
    assert_same(&image.mend(&["boot-sector"]), &image.files);
    for (sector, kind) in [(0, "boot-sector"), (6, "boot-backup")] {
        image.patch(sector * 512 + 14, &[40]);
        assert_same(&image.mend(&[kind]), &image.files);
        assert_eq!([image.bytes(0, 512), image.bytes(6 * 512, 512)], [good.clone(), good.clone()]);
    }
}

#[test]
fn flags_counts_and_labels_are_corrected() {
    let image = sample(FAT32);
    let flags = [image.table(0) + 7, image.table(1) + 7];
    let cases: [(&[u64], &[u8], &str); 6] = [
        (&[65], &[1], "dirty"),
        (&flags, &[0x07], "dirty"),
        (&[512 + 488], &[9, 0, 0, 0], "free-count"),
        (&[48], &[0, 0, 0xff, 0xff], "boot-fields"),
        (&[512], b"junk", "fsinfo"),
        (&[71, 6 * 512 + 71], b"STALE", "label"),
    ];
    for (places, bytes, kind) in cases {
        places.iter().for_each(|at| image.patch(*at, bytes));
        assert_same(&image.mend(&[kind]), &image.files);
    }
}

#[test]
fn names_of_double_byte_code_pages_survive_a_repair() {
    // Each has a second byte that looks like a backslash or a bar: Shift-JIS, GBK and Big5.
    let names: [&[u8]; 3] = [b"\xb1\x83\x5c\x83\x7c", b"\xfd\x5c", b"\xb3\x5c\xa5\x5c"];
    for name in names {
        let image = sample(("-F16 -s1 -n LABEL", 8192));
        let places = [image.entry(ONE), image.table(2), 43];
        places.iter().for_each(|at| image.patch(*at, name));
        let before = image.scratch.read(IMAGE);
        image.patch(37, &[1]);
        image.platterfs(&["fsck", "--repair"]).exits(1);
        assert!(image.scratch.read(IMAGE) == before);
    }
}

#[test]
fn a_label_that_is_padded_with_nuls_is_kept() {
    for in_root in [false, true] {
        let image = sample(("-n BOOTDRV", 1440));
        image.patch(if in_root { image.table(2) } else { 43 } + 7, &[0; 4]);
        let said = image.platterfs(&["fsck"]).exits(4).text();
        assert!(said.contains(if in_root { "NULs" } else { r"BOOTDRV\x00" }), "{said}");
        assert_same(&image.mend(&["label"]), &image.files);
        assert_eq!(image.scratch.tool("fatlabel", &[IMAGE]).ok(), "BOOTDRV\n");
    }
}

#[test]
fn each_fat_gives_the_chains_that_it_has_whole() {
    let image = sample(FAT16);
    for (copy, name) in [(0, ONE), (1, TWO)] {
        image.patch(image.table(copy) + (image.first(name) + 1) * 2, &[0; 2]);
    }
    let kinds = ["chain-too-short", "fats-differ", "leaked", "used-but-free"];
    assert_same(&image.mend(&kinds), &image.files);
}

#[test]
fn damaged_parameters_are_restored_where_their_values_are_certain() {
    for (at, value) in [(12, 7), (13, 3), (16, 0), (38, 0)] {
        let image = sample(FLOPPY);
        let good = image.bytes(0, 512);
        image.patch(at, &[value]);
        assert_same(&image.mend(&["boot-fields"]), &image.files);
        assert_eq!(image.bytes(0, 512), good);
    }
    let image = sample(FAT16);
    image.scratch.tool("truncate", &["-s", "9M", IMAGE]).ok();
    image.patch(19, &18_000u16.to_le_bytes());
    assert_same(&image.mend(&["boot-fields"]), &image.files);

    image.patch(22, &[image.bytes(22, 1)[0] - 1]);
    let before = image.scratch.read(IMAGE);
    image.platterfs(&["fsck", "--repair"]).exits(8).fails_with(&["contradict"]);
    assert!(image.scratch.read(IMAGE) == before);
}

#[test]
fn a_volume_that_is_read_in_the_wrong_places_is_not_repaired() {
    // The counts of reserved sectors, of FATs and of root entries.
    for (at, value, reason) in [(14, 3, "no FAT"), (16, 3, "more FATs"), (17, 225, "guess")] {
        let image = sample(FLOPPY);
        image.patch(at, &[value]);
        let before = image.scratch.read(IMAGE);
        image.platterfs(&["fsck", "--repair"]).exits(8).fails_with(&[reason]);
        assert!(image.scratch.read(IMAGE) == before);
    }
}

#[test]
fn the_long_name_of_a_label_is_kept() {
    let image = sample(FLOPPY);
    image.scratch.tool("mlabel", &["-i", IMAGE, "::Mixed"]).ok();
    assert_same(&image.mend(&["label"]), &image.files);
    let said = image.scratch.tool("mlabel", &["-s", "-i", IMAGE, "::"]).ok();
    assert!(said.contains("Mixed"), "{said}");
}

#[test]
fn long_names_that_differ_only_in_case_are_sound() {
    let mut image =
        Image::new(FLOPPY, &[("a long name", noise(1, 600)), ("b long name", noise(2, 600))]);
    image.patch(image.entry("BLONGN~1") - 32 + 1, b"A");
    image.files = renamed(&image, &[("b long name", "A long name")]);
    image.platterfs(&["fsck", "--repair"]).exits(0);
    assert_same(&image.as_we_read(), &image.files);
}

/// Linux makes such names with `check=s`. These have the same times, and one file is empty.
#[test]
fn names_that_differ_only_in_case_both_survive_the_repair_of_a_crash() {
    for content in [noise(1, 600), Vec::new()] {
        let mut image = Image::new(FAT16, &[("a long name", content), ("b long name", Vec::new())]);
        let second = image.entry("BLONGN~1");
        image.patch(second - 32 + 1, b"A");
        image.patch(second + 13, &image.bytes(image.entry("ALONGN~1") + 13, 13));
        image.patch(37, &[1]);
        image.files = renamed(&image, &[("b long name", "A long name")]);
        image.platterfs(&["fsck", "--repair"]).exits(1);
        assert_same(&image.as_we_read(), &image.files);
    }
}

/// A power cut during a rename to another case leaves this.
#[test]
fn a_file_that_is_listed_in_two_spellings_keeps_one() {
    let image = Image::new(FAT16, &[("a long name", noise(1, 600))]);
    let start = image.entry("ALONGN~1") - 32;
    image.patch(start + 64, &image.bytes(start, 64));
    image.patch(start + 64 + 1, b"A");
    let findings = image.platterfs(&["fsck", "--json"]).exits(4).json()["findings"].clone();
    assert_eq!(findings.as_array().unwrap().len(), 1, "{findings}");
    assert_same(&image.mend(&["duplicate-name"]), &image.files);
}

#[test]
fn a_label_with_a_start_cluster_stays_the_label() {
    for (cluster, size) in [(2u16, 0u32), (2, 600), (900, 600), (0xfff0, 0)] {
        let image = sample(("-n BOOTDRV", 1440));
        image.patch(
            image.table(2) + 26,
            &[&cluster.to_le_bytes()[..], &size.to_le_bytes()].concat(),
        );
        assert_same(&image.mend(&["label"]), &image.files);
        assert_eq!(image.scratch.tool("fatlabel", &[IMAGE]).ok(), "BOOTDRV\n");
    }
}

#[test]
fn a_file_with_the_label_attribute_becomes_a_file_again() {
    let image = sample(FAT16);
    image.patch(image.entry(ONE) + 11, &[0x28]);
    assert_same(&image.mend(&["label", "leaked"]), &image.files);
}

/// The specification allows 2 MiB, but other drivers and fsck.fat take more.
#[test]
fn a_directory_of_nine_mebibytes_is_not_cut() {
    let image = Image::new(("-F16 -s16", 64 << 10), &[("DIR/LAST", noise(1, 600))]);
    let cluster_size = 8192;
    let first = image.first(DIR);
    let last_entry = image.entry("LAST       ");
    let offset = |cluster: u64| last_entry - 64 + (cluster - first) * cluster_size;
    let added = 100..100 + (9 << 20) / cluster_size;
    let entry = image.bytes(last_entry, 32);
    image.patch(last_entry, &vec![0xe5; cluster_size as usize - 64]);
    image.patch(offset(added.start), &vec![0xe5; 9 << 20]);
    image.patch(offset(added.end) - 32, &entry);
    image.link(first, added.start);
    added.clone().for_each(|cluster| image.link(cluster, cluster + 1));
    image.link(added.end - 1, 0xffff);
    image.platterfs(&["fsck", "--repair"]).exits(0);
    assert_same(&image.as_we_read(), &image.files);
}
