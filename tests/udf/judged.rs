//! Volumes that Linux filled, compared with what Linux reads from them.

use std::path::Path;

use crate::common::Scratch;
use crate::common::aging::{Work, age};
use crate::common::differential::seeds;
use crate::common::mount::Mount;
use crate::common::trees::{Aspects, Tree};
use crate::remaster::{BLOCK, Image, seal};

/// Linux's driver reports no holes, and numbers inodes by their sectors.
const ASPECTS: Aspects = Aspects::all().difference(Aspects::HOLES.union(Aspects::INODE_NUMBERS));
const WORK: Work = Work::HARD_LINKS
    .union(Work::SYMLINKS)
    .union(Work::SPECIAL_FILES)
    .union(Work::MODES_AND_OWNERS)
    .union(Work::TIMES);

/// Each image, its flags of mkudffs, and the options with which Linux fills it.
const FILLED: [(&str, &str, &str); 4] = [
    ("plain", "-b 2048 -r 2.01", "shortad"),
    ("oldest", "-b 512 -r 1.02", "longad"),
    ("large-blocks", "-b 4096 -r 2.00 --noefe", "noadinicb"),
    ("sparable", "-b 2048 -r 1.50 --spartable --packetlen 32", "longad"),
];

/// Boots Linux, in which this test runs again for each job, on the mounted image. A job is an
/// image, its mount options, and a seed with which to age it, or `read`.
fn run_in_guest(scratch: &Scratch, jobs: &[(&str, &str, String)]) {
    let mut script = String::from(
        "modules=$(echo /usr/lib/uml/modules/*/kernel); mkdir -p guest
        insmod $modules/lib/crc-itu-t.ko; insmod $modules/fs/udf/udf.ko",
    );
    let test = std::env::current_exe().unwrap();
    for (image, options, job) in jobs {
        script += &format!(
            "\nmount -n -t udf -o loop,noatime,{options} {image} guest
            UDF_JOB={job} {test:?} --exact judged::filled_volumes_match_linux
            umount -n guest; if [ {job} = read ]; then mv tree {image}.tree; fi"
        );
    }
    scratch.linux(&[], &script).ok();
}

fn do_guest_job(job: &str) {
    let root = Path::new("guest");
    let Ok(seed) = job.parse() else { return Tree::read(root, ASPECTS).save(Path::new("tree")) };
    age(root, seed, 60, WORK);
    // More extents than a file entry holds, and a directory of several blocks.
    let striped = std::fs::File::create(root.join("striped")).unwrap();
    for index in 0..300 {
        std::os::unix::fs::FileExt::write_all_at(&striped, &[index as u8; 99], index * 8192)
            .unwrap();
    }
    (0..40).for_each(|it| std::fs::write(root.join(format!("{it:0150}")), "small").unwrap());
}

#[track_caller]
fn assert_matches(scratch: &Scratch, image: &str, judged_image: &str) {
    println!("{image}");
    let mount = Mount::new(&scratch.path(image), "");
    let judge = Tree::load(&scratch.path(format!("{judged_image}.tree")));
    assert!(Tree::read(&mount.dir, ASPECTS).assert_equals(&judge) > 50);
    assert_eq!(mount.log(), "");
    mount.unmount();
}

/// One test, because the volumes are expensive to make.
#[test]
fn filled_volumes_match_linux() {
    if let Ok(job) = std::env::var("UDF_JOB") {
        return do_guest_job(&job);
    }
    for seed in seeds(0..1) {
        let scratch = Scratch::new();
        let mut jobs = Vec::new();
        for ((image, flags, options), seed) in FILLED.into_iter().zip(seed * 4..) {
            scratch.sh(&format!("truncate -s 12M {image}; mkudffs {flags} {image}")).ok();
            jobs.push((image, options, seed.to_string()));
        }
        run_in_guest(&scratch, &jobs);
        let open = |name| Image(scratch.read(name));
        let remastered = [
            ("metadata", open("plain").with_metadata_partition()),
            ("virtual-1.50", open("plain").with_virtual_partition(0x150)),
            ("virtual-2.01", open("plain").with_virtual_partition(0x201)),
            ("sparable", open("sparable").with_spared_packets()),
        ];
        remastered.iter().for_each(|(name, image)| scratch.write(name, &image.0));
        let mut images = vec!["plain", "oldest", "large-blocks"];
        images.extend(remastered.iter().map(|(name, _)| *name));
        let jobs: Vec<_> = images.iter().map(|image| (*image, "ro", "read".into())).collect();
        run_in_guest(&scratch, &jobs);
        images.iter().for_each(|image| assert_matches(&scratch, image, image));
        check_second_copies(&scratch);
        check_clone(&scratch);
        remastered.iter().for_each(|(name, _)| check_damage(&scratch, name, seed));
    }
}

/// The blocks that start with a descriptor tag.
fn descriptor_blocks(image: &[u8]) -> Vec<usize> {
    let is_tag = |at: &usize| matches!(image[*at..], [0..=10, 0 | 1, 2 | 3, 0, ..]);
    (0..image.len()).step_by(BLOCK).filter(is_tag).collect()
}

fn check_second_copies(scratch: &Scratch) {
    let mut image = Image(scratch.read("metadata"));
    let partition = image.partition();
    let main_copy = partition.start..partition.start + partition.len() / 2 - BLOCK;
    let blocks = descriptor_blocks(&image.0).into_iter().filter(|at| main_copy.contains(at));
    assert!(blocks.map(|at| image.0[at + 4] ^= 1).count() > 50);
    scratch.write("mirrored", &image.0);
    assert_matches(scratch, "mirrored", "metadata");

    // The first anchor and the main sequence of descriptors are lost.
    let mut image = scratch.read("plain");
    image[20 * BLOCK..120 * BLOCK].fill(0);
    image[256 * BLOCK..257 * BLOCK].fill(0);
    scratch.write("reserve", &image);
    assert_matches(scratch, "reserve", "plain");

    let padded = [scratch.read("virtual-2.01"), vec![0; 150 * BLOCK]].concat();
    scratch.write("padded", padded);
    assert_matches(scratch, "padded", "virtual-2.01");
}

fn check_clone(scratch: &Scratch) {
    let free = Image(scratch.read("plain")).partition().end - (1 << 20);
    scratch.patch("plain", free as u64, &[0xa5; 1 << 16]);
    scratch.platterfs(&["clone", "plain", "clone"]).ok();
    assert_eq!(scratch.read("clone")[free + 8192], 0);
    assert_matches(scratch, "clone", "plain");
}

/// Changes descriptors and makes their checksums right again, so that the parsers meet the damage.
fn check_damage(scratch: &Scratch, name: &str, seed: u64) {
    let image = scratch.read(name);
    let blocks = descriptor_blocks(&image);
    let mut rng = fastrand::Rng::with_seed(seed);
    let mut failures = 0;
    for _ in 0..6 {
        let damaged: Vec<usize> = (0..12).map(|_| blocks[rng.usize(..blocks.len())]).collect();
        for &at in &damaged {
            let mut block = image[at..][..BLOCK].to_vec();
            for _ in 0..8 {
                block[rng.usize(16..300)] = [0, 0xff, rng.u8(..)][rng.usize(..3)];
            }
            seal(&mut block);
            scratch.patch(name, at as u64, &block);
        }
        let listing = scratch.platterfs(&["ls", "-l", name, "/"]);
        let content = scratch.sh(&format!("$PLATTERFS cat {name} /striped | head -c 9M | cksum"));
        for outcome in [listing, content] {
            assert!(
                outcome.code.is_some() && !outcome.stderr.contains("panic"),
                "{}",
                outcome.stderr
            );
            failures += usize::from(outcome.code != Some(0));
        }
        damaged.iter().for_each(|at| scratch.patch(name, *at as u64, &image[*at..][..BLOCK]));
    }
    assert!(failures > 0, "no damage to {name} was noticed");
}
