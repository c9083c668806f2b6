//! Our repair keeps all that fsck.exfat's does, after random damage and after unordered writes.

use std::ops::Range;

use crate::common::differential::{Checker, Content, compare, damage, seeds};
use crate::common::mount::Mount;
use crate::common::{Scratch, noise};
use crate::image::{IMAGE, Image, card};

struct FsckExfat;

impl Checker for FsckExfat {
    fn repair(&self, scratch: &Scratch, image: &str) {
        scratch.sh(&format!(
            "for _ in 1 2; do timeout 3 fsck.exfat -y {image} >/dev/null && break; done"
        ));
    }

    fn objection(&self, scratch: &Scratch, image: &str) -> Option<String> {
        let outcome = scratch.sh(&format!("timeout 3 fsck.exfat -n {image} 2>&1 | head -20"));
        (outcome.code != Some(0) || outcome.text().contains("ERROR")).then(|| outcome.text())
    }

    fn read(&self, scratch: &Scratch, image: &str) -> Content {
        Image::load(scratch, image).content()
    }
}

fn session(scratch: &Scratch, script: &str) -> Image {
    let mount = Mount::new(&scratch.path(IMAGE), "nowriteback");
    mount.sh(script).ok();
    mount.unmount();
    Image::load(scratch, IMAGE)
}

/// Half of its files and directories have FAT chains.
fn volume() -> (Scratch, Image) {
    let scratch = card(3);
    for n in 0..30 {
        let folder = ["", "DOCS/", "DOCS/A long folder/"][n % 3];
        let name =
            if n % 2 == 0 { format!("F{n}.BIN") } else { format!("The file number {n}.dat") };
        scratch.write(format!("tree/{folder}{name}"), noise(n as u64, n * n * 11 % 5000));
    }
    let grow = "cp -r ../tree/* .; for f in *.BIN DOCS/*.dat; do head -c 2000 /dev/zero |
        tr '\\0' \"${f: -5:1}\" >>\"$f\"; done";
    let image = session(&scratch, grow);
    (scratch, image)
}

/// The boot sector, the FAT, the bitmap, the up-case table and the sectors of the directories.
fn metadata(image: &Image) -> Vec<Range<u64>> {
    let sets = image.tree().into_values().map(|set| set.places[0] / 512 * 512);
    let mut sectors: Vec<_> = sets.collect();
    sectors.sort_unstable();
    sectors.dedup();
    sectors.extend([
        0,
        image.table,
        image.table,
        image.table + 512,
        image.offset(2),
        image.offset(5),
    ]);
    sectors.into_iter().map(|at| at as u64..at as u64 + 512).collect()
}

#[test]
fn after_random_damage() {
    let (scratch, image) = volume();
    let (content, regions, mut declined) = (image.content(), metadata(&image), Vec::new());
    for seed in seeds(0..40) {
        println!("seed {seed}");
        image.save(&scratch);
        damage(&scratch.path(IMAGE), &regions, seed);
        declined.extend((!compare(&scratch, &FsckExfat, IMAGE, &content)).then_some(seed));
    }
    assert!(declined.is_empty(), "only fsck.exfat mends {declined:?}");
}

/// Linux and cameras order no writes, so a cut may leave each sector as it was or as it became.
#[test]
fn after_power_cuts_with_writes_in_any_order() {
    let (scratch, before) = volume();
    scratch.write("new", noise(99, 30_000));
    let script = "rm F6.BIN DOCS/*' 7.dat'; mv 'DOCS/A long folder' Moved; mv F12.BIN DOCS/F4.BIN
        sync .; cp ../new 'A new file'; cat ../new >>F18.BIN; : >DOCS/F10.BIN";
    let after = session(&scratch, script);
    // Of a directory with two names we keep one. fsck.exfat also leaves the other, but empty.
    let mut content = before.content();
    content.files.remove(std::path::Path::new("DOCS/A long folder"));
    for seed in seeds(0..12) {
        println!("seed {seed}");
        let mut rng = fastrand::Rng::with_seed(seed);
        let sectors = before.bytes.chunks(512).zip(after.bytes.chunks(512));
        let blend: Vec<_> = sectors.map(|(old, new)| if rng.bool() { old } else { new }).collect();
        scratch.write(IMAGE, blend.concat());
        scratch.patch(IMAGE, 106, &[2]);
        assert!(compare(&scratch, &FsckExfat, IMAGE, &content));
    }
}
