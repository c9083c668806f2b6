//! Our repair keeps all that fsck.fat's does, after random damage and after power cuts under Linux.

use std::ops::Range;

use crate::common::differential::{Checker, Content, compare, damage, seeds};
use crate::common::{Scratch, noise};
use crate::image::{FAT32, IMAGE, Image};

const LABEL: &str = "KEEP ME";

struct FsckFat;

impl Checker for FsckFat {
    fn repair(&self, scratch: &Scratch, image: &str) {
        scratch.sh(&format!("for _ in 1 2 3; do timeout 20 fsck.fat -a {image} && break; done"));
    }

    fn objection(&self, scratch: &Scratch, image: &str) -> Option<String> {
        let outcome = scratch.tool("timeout", &["20", "fsck.fat", "-n", image]);
        let said = outcome.text() + &outcome.stderr;
        // fsck.fat 4.2 removes every label that is not ASCII, although Windows makes such labels.
        let is_foreign_label = |line: &str| line.starts_with("Volume label") && !line.is_ascii();
        let is_about_label = said.lines().count() <= 6 && said.lines().any(is_foreign_label);
        (outcome.code != Some(0) && !is_about_label).then_some(said)
    }

    fn read(&self, scratch: &Scratch, image: &str) -> Content {
        // mtools gives up on some names that fsck.fat passes, and copies the rest.
        let script = format!(
            "rm -rf out; mkdir out; timeout 20 mcopy -sn -i {image} '::*' out || true
            fatlabel {image}"
        );
        let label = scratch.sh(&script).text();
        Content::of_folder(&scratch.path("out"), label.trim_end())
    }
}

/// A volume of each width, and what is in it.
fn volume(width: u64) -> (Image, Content) {
    let (options, size) = [("-F12 -s1", 1440), ("-F16 -s1", 4200), FAT32][width as usize];
    let image = Image::new((&format!("{options} -n '{LABEL}'"), size), &[]);
    for n in 0..30 {
        let folder = ["", "DOCS/", "DOCS/A long folder/"][n % 3];
        let name =
            if n % 2 == 0 { format!("F{n}.BIN") } else { format!("The file number {n}.dat") };
        image.scratch.write(format!("tree/{folder}{name}"), noise(n as u64, n * n * 11 % 5000));
    }
    image.scratch.sh(&format!("cd tree; mcopy -s -i ../{IMAGE} * ::")).ok();
    let content = Content::of_folder(&image.scratch.path("tree"), LABEL);
    (image, content)
}

/// The boot sector, the used part of each FAT, and the sectors of the directories.
fn metadata(image: &Image) -> Vec<Range<u64>> {
    let (start, head) = (image.table(2), image.bytes(image.table(2), 200 << 10));
    let is_directory = |sector: &[u8]| sector.windows(4).any(|name| name == b"BIN ");
    let sectors = (start..).step_by(512).zip(head.chunks(512));
    let directories = sectors.filter(|(_, sector)| is_directory(sector)).map(|(at, _)| at);
    let tables = [0, 0, 1].map(|copy| image.table(copy));
    [0].into_iter().chain(tables).chain(directories).map(|at| at..at + 512).collect()
}

#[test]
fn after_random_damage() {
    let (mut tried, mut declined) = (0, 0);
    for width in 0..3 {
        let (image, content) = volume(width);
        let (scratch, regions) = (&image.scratch, metadata(&image));
        for seed in seeds(64..100).filter(|seed| seed % 3 == width) {
            println!("seed {seed}");
            scratch.tool("cp", &[IMAGE, "damaged.img"]).ok();
            damage(&scratch.path("damaged.img"), &regions, seed);
            tried += 1;
            declined += u32::from(!compare(scratch, &FsckFat, "damaged.img", &content));
        }
    }
    assert!(declined <= tried / 20, "{declined} of {tried} volumes were declined");
}

/// Linux's vfat orders no writes, so a cut may leave each sector as it was at the last sync or as
/// it is at the next. The first state of each width is one that a real cut left.
#[test]
fn after_power_cuts_under_linux() {
    let volumes = [0, 1, 2].map(volume);
    let scratch = Scratch::new();
    let disks = ["a", "b", "c"];
    for (disk, (image, _)) in disks.iter().zip(&volumes) {
        let from = image.scratch.path(IMAGE);
        scratch.sh(&format!("cp {} {disk}", from.display())).ok();
    }
    scratch.write("new", noise(99, 30_000));
    let script = "for disk in a b c; do
        mkdir $disk.m; mount -t vfat -o utf8 /dev/ubd$disk $disk.m; cd $disk.m
        rm F6.BIN DOCS/*' 7.dat'; mv 'DOCS/A long folder' Moved; mv F12.BIN DOCS/F4.BIN
        cp ../new 'A new file'; echo more >>F18.BIN; : >DOCS/F10.BIN
        sync 'A new file'; cd ..; cp $disk $disk.cut; sync -f $disk.m
    done";
    scratch.linux(&disks, script).ok();

    for (width, (disk, (image, content))) in (0..).zip(disks.iter().zip(&volumes)) {
        assert!(compare(&scratch, &FsckFat, &format!("{disk}.cut"), content));
        let (before, after) = (image.scratch.read(IMAGE), scratch.read(disk));
        let sectors = (0..).step_by(512).zip(before.chunks(512).zip(after.chunks(512)));
        let changed: Vec<_> = sectors.filter(|(_, (old, new))| old != new).collect();
        for seed in seeds(0..12).filter(|seed| seed % 3 == width) {
            println!("seed {seed}");
            let mut rng = fastrand::Rng::with_seed(seed);
            for (at, (old, new)) in &changed {
                scratch.patch(disk, *at, if rng.bool() { old } else { new });
            }
            assert!(compare(&scratch, &FsckFat, disk, content));
        }
    }
}
