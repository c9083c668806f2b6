//! States that Linux, a camera or a partitioning tool leaves, and that we never make.

use crate::common::{Scratch, noise};
use crate::image::{IMAGE, Image, assert_sound, card, number};

const VOLUME_FLAGS: usize = 106;
const DIRTY: u8 = 2;

fn cat(scratch: &Scratch, path: &str) -> Vec<u8> {
    scratch.platterfs(&["cat", IMAGE, path]).stdout
}

fn set_size(image: &mut Image, path: &str, size: u64) {
    image.edit(path, |set| {
        set.bytes[40..48].copy_from_slice(&size.to_le_bytes());
        set.bytes[56..64].copy_from_slice(&size.to_le_bytes());
    });
}

/// Marks the entries of a file as deleted, and leaves its clusters allocated.
fn lose(image: &mut Image, path: &str) {
    image.set(path).places.iter().for_each(|at| image.bytes[*at] &= 0x7f);
}

/// A card with 20 files in a directory of four clusters, whose size covers only two.
fn card_pulled_while_a_directory_grew(flags: u8) -> Scratch {
    let scratch = card(4);
    (0..20).for_each(|n| scratch.write(format!("DCIM/{n}"), noise(n, 600)));
    scratch.platterfs(&["put", IMAGE, "DCIM", "/"]).ok();
    let mut image = Image::load(&scratch, IMAGE);
    assert!(!image.set("DCIM").is_contiguous() && image.set("DCIM").size() == 2048);
    set_size(&mut image, "DCIM", 1024);
    image.bytes[VOLUME_FLAGS] = flags;
    image.save(&scratch);
    scratch
}

#[test]
fn files_past_the_size_of_a_directory_are_read_and_kept() {
    for flags in [0, DIRTY] {
        let scratch = card_pulled_while_a_directory_grew(flags);
        scratch.sh(&format!("\"$PLATTERFS\" get {IMAGE} /DCIM out && diff -r DCIM out")).ok();
        scratch.write("new", "new");
        scratch.platterfs(&["put", IMAGE, "new", "/DCIM"]).ok();
        assert_eq!(Image::load(&scratch, IMAGE).tree().len(), 22);
        scratch.platterfs(&["fsck", "--repair", IMAGE]).exits(i32::from(flags == DIRTY));
        assert_sound(&scratch, IMAGE);
    }
}

#[test]
fn a_repair_extends_a_directory_over_its_files() {
    let scratch = card_pulled_while_a_directory_grew(DIRTY);
    scratch.platterfs(&["fsck", "--repair", IMAGE]).exits(1);
    let tree = Image::load(&scratch, IMAGE).tree();
    assert!(tree.len() == 21 && tree.keys().all(|path| path.starts_with("DCIM")));
    assert_sound(&scratch, IMAGE);
}

#[test]
fn a_lost_contiguous_file_is_saved_whole_despite_old_links() {
    let scratch = card(4);
    scratch.write("clip", noise(0, 20 * 512));
    scratch.write("later", noise(1, 20 * 512));
    scratch.platterfs(&["put", IMAGE, "clip", "later", "/"]).ok();
    let whole = Image::load(&scratch, IMAGE).bytes;
    // The links of two deleted files that grew side by side: beyond the clip, and within it.
    for old in [0..60, 3..13] {
        scratch.write(IMAGE, &whole);
        let mut image = Image::load(&scratch, IMAGE);
        let first = image.set("clip").first();
        for index in old.clone() {
            let next = if index + 2 < old.end { (first + index + 2) as u32 } else { u32::MAX };
            image.link(first + index, next);
        }
        lose(&mut image, "clip");
        image.save(&scratch);
        scratch.platterfs(&["fsck", "--repair", IMAGE]).exits(1);
        assert!(cat(&scratch, "/FOUND.000/FILE0000.CHK") == scratch.read("clip"));
        assert_sound(&scratch, IMAGE);
    }
}

#[test]
fn a_lost_fragmented_file_is_saved_along_its_chain() {
    let scratch = card(4);
    let mut image = Image::load(&scratch, IMAGE);
    let content = noise(0, 3 * 512);
    for (index, (cluster, next)) in
        [(900, 901), (901, 700), (700, u32::MAX)].into_iter().enumerate()
    {
        image.mark(cluster, true);
        image.link(cluster, next);
        image.put(image.offset(cluster), &content[index * 512..][..512]);
    }
    image.save(&scratch);
    scratch.platterfs(&["fsck", "--repair", IMAGE]).exits(1);
    assert!(cat(&scratch, "/FOUND.000/FILE0000.CHK") == content);
    assert_sound(&scratch, IMAGE);
}

#[test]
fn a_directory_with_too_large_a_size_does_not_take_the_next_directory() {
    // The next one is its subdirectory, or a subdirectory of another directory.
    let own = (&["/a", "/a/b"][..], "a/b/x");
    let another = (&["/c", "/a", "/c/b"][..], "c/b/x");
    for ((directories, file), is_full) in [(own, false), (own, true), (another, false)] {
        let scratch = card(4);
        scratch.write("x", noise(0, 600));
        for directory in directories {
            scratch.platterfs(&["mkdir", IMAGE, directory]).ok();
        }
        scratch.platterfs(&["put", IMAGE, "x", &format!("/{file}")]).ok();
        let mut image = Image::load(&scratch, IMAGE);
        let first = image.set("a").first();
        assert_eq!(image.set(&file[..3]).first(), first + 1);
        if is_full {
            (3..16).for_each(|slot| image.put(image.offset(first) + slot * 32, &[0x41]));
        }
        set_size(&mut image, "a", 1024);
        image.save(&scratch);
        scratch.platterfs(&["fsck", "--repair", IMAGE]).exits(1);
        assert!(cat(&scratch, file) == noise(0, 600));
        let image = Image::load(&scratch, IMAGE);
        assert_eq!((image.set("a").size(), image.tree().len()), (512, directories.len() + 1));
        assert_sound(&scratch, IMAGE);
    }
}

#[test]
fn a_chain_may_end_with_any_end_mark_that_linux_accepts() {
    let scratch = card(4);
    let mut image = Image::load(&scratch, IMAGE);
    image.link(number(&image.bytes[96..100]), 0xffff_fff8);
    image.save(&scratch);
    scratch.write("new", "new");
    scratch.platterfs(&["put", IMAGE, "new", "/"]).ok();
    scratch.platterfs(&["fsck", "--repair", IMAGE]).exits(1);
    assert_eq!(cat(&scratch, "/new"), b"new");
    assert_sound(&scratch, IMAGE);
}

#[test]
fn a_volume_longer_than_its_partition_blames_the_partition() {
    for mkfs in ["mkfs.exfat", "mkfs.fat"] {
        let scratch = Scratch::new();
        scratch
            .sh(&format!(
                "truncate -s 8M volume; {mkfs} volume; truncate -s 12M {IMAGE}
                 echo 2048,16368,7 | sfdisk -q {IMAGE}
                 dd if=volume of={IMAGE} bs=1M seek=1 conv=notrunc,sparse"
            ))
            .ok();
        scratch.platterfs(&["mkdir", IMAGE, "/new"]).fails_with(&["enlarge the partition"]);
        scratch.sh(&format!("echo ,16384 | sfdisk -q -N 1 {IMAGE}")).ok();
        scratch.platterfs(&["mkdir", IMAGE, "/new"]).ok();
    }
}
