//! What real cards hold, and we never make.

use crate::common::mount::Mount;
use crate::common::{Scratch, noise};
use crate::image::{IMAGE, Image, assert_sound, card, number, rolling_sum};

/// A card with these files, each of 3,000 bytes of noise.
fn card_with(names: &[&str]) -> (Scratch, Image) {
    let scratch = card(4);
    for (seed, name) in (0..).zip(names) {
        scratch.write(name, noise(seed, 3000));
    }
    scratch.platterfs(&[&["put", IMAGE], names, &["/"]].concat()).ok();
    let image = Image::load(&scratch, IMAGE);
    (scratch, image)
}

fn session(scratch: &Scratch, options: &str, script: &str) -> String {
    let mount = Mount::new(&scratch.path(IMAGE), options);
    let said = mount.sh(script).ok();
    mount.unmount();
    said
}

#[test]
fn a_file_gets_a_fat_chain_when_it_cannot_grow_in_place() {
    let (scratch, mut image) = card_with(&["a", "b"]);
    let first = image.set("a").first();
    assert!(image.set("a").is_contiguous() && image.set("b").first() == first + 6);
    // What the FAT says of a contiguous file is stale, and means nothing.
    image.link(first, 3);
    image.save(&scratch);
    session(&scratch, "", "cat ../b >>a; cat ../a >>b");
    let image = Image::load(&scratch, IMAGE);
    assert!(!image.set("a").is_contiguous());
    assert!(
        image.content().files[std::path::Path::new("a")]
            == [noise(0, 3000), noise(1, 3000)].concat()
    );
    assert_sound(&scratch, IMAGE);
    scratch.platterfs(&["defrag", IMAGE]).ok();
    assert!(Image::load(&scratch, IMAGE).tree().values().all(|set| set.is_contiguous()));
    assert_sound(&scratch, IMAGE);
}

#[test]
fn bytes_past_the_valid_size_read_as_zeros_and_stay_so() {
    let (scratch, mut image) = card_with(&["clip"]);
    image.edit("clip", |set| set.bytes[40..42].copy_from_slice(&700u16.to_le_bytes()));
    image.save(&scratch);
    let mut expected = noise(0, 3000);
    expected[700..].fill(0);
    assert!(scratch.platterfs(&["cat", IMAGE, "/clip"]).stdout == expected);
    session(&scratch, "nowriteback", "printf x | dd of=clip bs=1 seek=2000 conv=notrunc");
    expected[2000] = b'x';
    assert!(scratch.platterfs(&["cat", IMAGE, "/clip"]).stdout == expected);
    assert_eq!(Image::load(&scratch, IMAGE).set("clip").valid_size(), 2001);
    assert_sound(&scratch, IMAGE);
}

#[test]
fn the_volumes_own_upcase_table_decides_which_names_are_equal() {
    let (scratch, mut image) = card_with(&["a"]);
    assert_eq!(session(&scratch, "", "echo 1 >é; echo 2 >É; cat é; rm é"), "2\n");
    let table: Vec<u8> = (0..128u8).flat_map(|unit| [unit.to_ascii_uppercase(), 0]).collect();
    let entry = image.root_entry(0x82).unwrap();
    let first = usize::from(image.bytes[entry + 20]);
    image.put(image.offset(first), &table);
    image.put(entry + 4, &(rolling_sum(table, 32) as u32).to_le_bytes());
    image.put(entry + 24, &256u64.to_le_bytes());
    image.link(first, u32::MAX);
    (first + 1..first + 12).for_each(|cluster| image.mark(cluster, false));
    image.save(&scratch);
    assert_eq!(session(&scratch, "", "echo 1 >é; echo 2 >É; cat é; test -f A"), "1\n");
    assert_sound(&scratch, IMAGE);
}

#[test]
fn a_vendors_entry_survives_renames_and_defrag_and_goes_with_its_file() {
    let (scratch, mut image) = card_with(&["sixteen letters.x", "other"]);
    let free = |scratch: &Scratch| {
        session(scratch, "ro", "stat -f -c %f .").trim().parse::<u64>().unwrap()
    };
    let before = free(&scratch);
    let vendor =
        [&[0xe1, 3][..], &[7; 16], &[0; 2], &900u32.to_le_bytes(), &600u64.to_le_bytes()].concat();
    image.edit("sixteen letters.x", |set| {
        set.bytes[35] = 7;
        set.bytes[96..].copy_from_slice(&vendor);
    });
    (900..902).for_each(|cluster| image.mark(cluster, true));
    image.save(&scratch);
    session(
        &scratch,
        "",
        "mkdir d; mv sixteen 'd/a name that is much longer'; mv d/a* other; rmdir d",
    );
    scratch.platterfs(&["defrag", IMAGE]).ok();
    assert_eq!(Image::load(&scratch, IMAGE).set("other").bytes[96..], vendor);
    scratch.platterfs(&["fsck", IMAGE]).ok();
    session(&scratch, "", "cmp other ../sixteen*; rm other");
    assert_sound(&scratch, IMAGE);
    // The root directory has grown by a cluster for the second set named `other`.
    assert!((before + 11..=before + 12).contains(&free(&scratch)));
}

#[test]
fn a_benign_set_keeps_its_slot() {
    let (scratch, mut image) = card_with(&["a"]);
    let mut guid = [&[0xa0, 0, 0, 0, 0, 0][..], &[9; 16], &[0; 10]].concat();
    let sum = rolling_sum([&guid[..2], &guid[4..]].concat(), 16) as u16;
    guid[2..4].copy_from_slice(&sum.to_le_bytes());
    let at = image.slots(None).last().unwrap() + 32;
    image.put(at, &guid);
    image.save(&scratch);
    assert_eq!(session(&scratch, "", "rm a; touch {1..30}; ls | wc -l"), "30\n");
    scratch.platterfs(&["fsck", "--repair", IMAGE]).ok();
    assert_eq!(scratch.read(IMAGE)[at..at + 32], guid);
}

#[test]
fn a_fragmented_bitmap_is_followed() {
    let (scratch, mut image) = card_with(&["a"]);
    // Its second cluster moves from 3 to 1000, and what it leaves behind says that all is taken.
    image.link(2, 1000);
    image.link(1000, u32::MAX);
    image.mark(1000, true);
    image.mark(3, false);
    image.put(image.offset(3), &[0xff; 512]);
    image.save(&scratch);
    scratch.write("big", noise(9, 3 << 20));
    scratch.platterfs(&["put", IMAGE, "big", "/"]).ok();
    scratch.platterfs(&["fsck", IMAGE]).ok();
    assert!(scratch.platterfs(&["cat", IMAGE, "/big"]).stdout == scratch.read("big"));
    assert_eq!(scratch.read(IMAGE)[image.offset(1000)], 0xff);
}

/// Linux and fsck.exfat never follow the bitmap's chain, so a wrong link there goes unnoticed.
#[test]
fn a_wrong_link_does_not_move_the_bitmap_into_a_file_or_free_space() {
    let (scratch, mut image) = card_with(&["a"]);
    scratch.write("big", noise(9, 3 << 20));
    let in_file = image.set("a").first() as u32;
    for wrong in [in_file, 7900] {
        image.link(2, wrong);
        image.save(&scratch);
        scratch.platterfs(&["put", IMAGE, "big", "/"]).exits(0);
        scratch.platterfs(&["fsck", "--repair", IMAGE]).exits(1);
        assert_sound(&scratch, IMAGE);
        assert!(scratch.platterfs(&["cat", IMAGE, "/a"]).stdout == noise(0, 3000));
        assert!(scratch.platterfs(&["cat", IMAGE, "/big"]).stdout == scratch.read("big"));
    }
}

#[test]
fn a_name_that_ends_in_a_space_is_copied_in() {
    let (scratch, image) = card_with(&["a", "a "]);
    assert_eq!(image.set("a ").size(), 3000);
    assert!(scratch.platterfs(&["cat", IMAGE, "/a "]).stdout == noise(1, 3000));
}

#[test]
fn resizing_copies_what_an_unknown_critical_entry_owns() {
    let (scratch, mut image) = card_with(&["sixteen letters.x"]);
    let unknown = [&[0xc5, 3][..], &[0; 18], &900u32.to_le_bytes(), &512u64.to_le_bytes()].concat();
    image.edit("sixteen letters.x", |set| {
        set.bytes[35] = 7;
        set.bytes[96..].copy_from_slice(&unknown);
    });
    image.mark(900, true);
    let at = image.offset(900);
    image.put(at, &[7; 512]);
    image.save(&scratch);
    scratch.platterfs(&["resize", "--size", "5M", IMAGE]).exits(0);
    scratch.platterfs(&["fsck", IMAGE]).ok();
    let image = Image::load(&scratch, IMAGE);
    let first = number(&image.set("sixteen").bytes[116..120]);
    assert!(image.bytes[image.offset(first)..][..512] == [7; 512]);
}

#[test]
fn times_have_hundredths_and_their_own_zone() {
    let (scratch, mut image) = card_with(&["nepal", "newfoundland", "unknown", "ours"]);
    // 2020-01-01 12:00:01.57 on the wall.
    let stamp: u32 = 40 << 25 | 1 << 21 | 1 << 16 | 12 << 11;
    for (name, zone) in [("nepal", 0x80 | 23), ("newfoundland", 0xf2), ("unknown", 0)] {
        image.edit(name, |set| {
            set.bytes[12..16].copy_from_slice(&stamp.to_le_bytes());
            (set.bytes[21], set.bytes[23]) = (157, zone);
        });
    }
    image.save(&scratch);
    session(&scratch, "time_offset=60", "touch -d @1000000001.239 ours");
    let times =
        |options| session(&scratch, options, "stat -c %.3Y nepal newfoundland ours unknown");
    let known = "1577859301.570\n1577892601.570\n1000000001.230\n";
    assert_eq!(times(""), format!("{known}1577880001.570\n"));
    assert_eq!(times("time_offset=60"), format!("{known}1577876401.570\n"));
}

/// Other drivers let a file's first two entries lie in two sectors, and here in two clusters.
#[test]
fn a_set_across_clusters_is_changed_and_survives_being_torn() {
    let (scratch, mut image) = card_with(&["a", "b", "c", "d", "e"]);
    let (set, last) = (image.set("e"), image.slots(None)[15]);
    image.put(set.places[2], &[0]);
    let places = [last, set.places[0], set.places[1]];
    places.iter().zip(set.bytes.chunks(32)).for_each(|(at, entry)| image.put(*at, entry));
    image.save(&scratch);
    session(&scratch, "", "cmp e ../e; echo more | tee -a e >>../e");
    assert_sound(&scratch, IMAGE);

    scratch.patch(IMAGE, last as u64, &set.bytes[..32]);
    scratch.patch(IMAGE, 106, &[2]);
    session(&scratch, "", "cmp e ../e; touch new");
    scratch.platterfs(&["fsck", "--repair", IMAGE]).exits(1);
    session(&scratch, "", "cmp e ../e");
    assert_sound(&scratch, IMAGE);
}

#[test]
fn nothing_is_freed_on_the_word_of_a_set_with_a_wrong_checksum() {
    let (scratch, image) = card_with(&["a", "b"]);
    // It now claims the clusters of both.
    scratch.patch(IMAGE, image.set("a").places[1] as u64 + 25, &[0x17]);
    scratch.platterfs(&["rm", IMAGE, "/a"]).fails_with(&["checksum"]);
    scratch.platterfs(&["fsck", "--repair", IMAGE]).exits(1);
    session(&scratch, "", "cmp a ../a; cmp b ../b");
    assert_sound(&scratch, IMAGE);
}

#[test]
fn a_pulled_card_takes_writes_and_stays_dirty_until_it_is_repaired() {
    let (scratch, _) = card_with(&["a"]);
    scratch.patch(IMAGE, 106, &[2]);
    scratch.patch(IMAGE, 112, &[0xff]);
    session(&scratch, "", "cp a b");
    assert_eq!(scratch.read(IMAGE)[106], 2);
    scratch.platterfs(&["fsck", "--repair", IMAGE]).exits(1);
    assert_eq!(scratch.read(IMAGE)[106], 0);
    assert_sound(&scratch, IMAGE);
}

#[test]
fn the_backup_boot_region_is_read_and_restored() {
    let (scratch, image) = card_with(&["a"]);
    scratch.patch(IMAGE, 92, &[0x55]);
    assert!(scratch.platterfs(&["cat", IMAGE, "/a"]).stdout == noise(0, 3000));
    scratch.patch(IMAGE, 0, &[0; 512]);
    assert!(scratch.platterfs(&["cat", IMAGE, "/a"]).stdout == noise(0, 3000));
    scratch.platterfs(&["rm", IMAGE, "/a"]).fails_with(&["boot region"]);
    scratch.platterfs(&["fsck", "--repair", IMAGE]).exits(1);
    assert!(scratch.read(IMAGE) == image.bytes);
}

#[test]
fn a_directory_that_lost_its_name_comes_back_with_its_files() {
    let scratch = card(4);
    (0..20).for_each(|n| scratch.write(format!("DCIM/100/IMG_{n}.JPG"), noise(n, 2000)));
    scratch.platterfs(&["put", IMAGE, "DCIM", "/"]).ok();
    scratch.patch(IMAGE, Image::load(&scratch, IMAGE).set("DCIM").places[0] as u64, &[0x05]);
    scratch.platterfs(&["fsck", "--repair", IMAGE]).exits(1);
    session(&scratch, "", "diff -r FOUND.000/DIR0000.CHK ../DCIM");
    assert_sound(&scratch, IMAGE);
}

/// On a full card there would be no room to give those files a copy.
#[test]
fn a_directory_with_a_wrong_size_does_not_take_the_files_after_it() {
    let scratch = card(4);
    scratch.write("d/x", noise(0, 3000));
    scratch.platterfs(&["put", IMAGE, "d", "/"]).ok();
    let mut image = Image::load(&scratch, IMAGE);
    let first = image.set("d/x").first();
    assert_eq!(first, image.set("d").first() + 1);
    image.edit("d", |set| set.bytes[58] = 1);
    image.save(&scratch);
    scratch.platterfs(&["fsck", "--repair", IMAGE]).exits(1);
    let image = Image::load(&scratch, IMAGE);
    assert_eq!((image.set("d").size(), image.set("d/x").first()), (512, first));
    assert!(scratch.platterfs(&["cat", IMAGE, "/d/x"]).stdout == noise(0, 3000));
    assert_sound(&scratch, IMAGE);
}

#[test]
fn a_file_that_starts_inside_another_keeps_its_name_on_a_full_card() {
    let scratch = card(4);
    scratch.write("big", noise(0, 2_900_000));
    scratch.write("other", noise(1, 10));
    scratch.platterfs(&["put", IMAGE, "big", "other", "/"]).ok();
    let mut image = Image::load(&scratch, IMAGE);
    let inside = image.set("big").first() as u32 + 1;
    image.edit("other", |set| {
        set.bytes[52..56].copy_from_slice(&inside.to_le_bytes());
        set.bytes[56..64].copy_from_slice(&2_800_000u64.to_le_bytes());
    });
    image.save(&scratch);
    scratch.platterfs(&["fsck", "--repair", IMAGE]).exits(1);
    assert_eq!(Image::load(&scratch, IMAGE).set("other").size(), 0);
    assert!(scratch.platterfs(&["cat", IMAGE, "/big"]).stdout == noise(0, 2_900_000));
    assert_sound(&scratch, IMAGE);
}
