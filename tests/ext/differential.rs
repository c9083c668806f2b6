//! Our repair compared with e2fsck's, after random damage and after a power cut under Linux.

use std::fs::{self, File};
use std::io::Write;
use std::ops::Range;
use std::path::{Path, PathBuf};

use super::common::differential::{Checker, Content, MOST_READ, compare, damage, seeds};
use super::common::kernel::KernelMount;
use super::*;

const LABEL: &str = "survivor";

pub struct E2fsck;

impl Checker for E2fsck {
    fn repair(&self, scratch: &Scratch, image: &str) {
        let once = format!("timeout 20 e2fsck -fy {image}");
        scratch.sh(&format!("{once} || {once} || true")).ok();
    }

    fn objection(&self, scratch: &Scratch, image: &str) -> Option<String> {
        let check = scratch.tool("e2fsck", &["-fn", "-E", "no_optimize_extents", image]);
        (check.code != Some(0) || check.text().contains("? no")).then(|| check.text())
    }

    fn read(&self, scratch: &Scratch, image: &str) -> Content {
        scratch.sh(&format!("rm -rf out; mkdir out; cp {image} read.img")).ok();
        let run = |commands: String| {
            scratch.write("commands", commands);
            scratch.tool("debugfs", &["-w", "-f", "commands", "read.img"]).ok()
        };
        let (mut nodes, mut dumps) = (Vec::new(), String::new());
        let mut level = vec![(PathBuf::new(), "2".to_owned())];
        while !level.is_empty() {
            let said = run(level.iter().map(|(_, ino)| format!("ls -p <{ino}>\n")).collect());
            let listings = said.split("debugfs: ls -p").skip(1);
            for ((dir, _), listing) in std::mem::take(&mut level).into_iter().zip(listings) {
                for line in listing.lines() {
                    let ["", ino, mode, _, _, name, size, ""] =
                        line.split('/').collect::<Vec<_>>()[..]
                    else {
                        continue;
                    };
                    if ino == "0" || matches!(name, "." | "..") {
                        continue;
                    } else if mode.starts_with("04") {
                        level.push((dir.join(name), ino.into()));
                    } else if mode.starts_with("10") {
                        if size.parse::<u64>().unwrap() > MOST_READ {
                            dumps += &format!("sif <{ino}> size {MOST_READ}\n");
                        }
                        dumps += &format!("dump <{ino}> out/{ino}\n");
                    }
                    nodes.push((dir.join(name), format!("out/{ino}")));
                }
            }
        }
        run(dumps);
        let bytes = |dump| fs::read(scratch.path(dump)).unwrap_or_default();
        Content {
            label: scratch.tool("e2label", &[image]).ok().trim_end().into(),
            files: nodes.into_iter().map(|(path, dump)| (path, bytes(dump))).collect(),
        }
    }
}

/// A small tree with a hashed directory, a deep map, links, and files that fit in an inode.
fn plant(scratch: &Scratch) -> Content {
    for (seed, (name, len)) in (0..).zip([("big", 300_000), ("tiny", 40), ("dir/sub/deep", 3000)]) {
        scratch.write(format!("tree/{name}"), noise(seed, len));
    }
    for i in 0..40 {
        scratch.write(format!("tree/many/{i:n<70}"), noise(100 + i, 30 * i as usize + 20));
    }
    scratch.write("tree/sparse", []);
    (0..8).for_each(|i| scratch.patch("tree/sparse", i * 20_480, &noise(200 + i, 2048)));
    scratch.sh("cd tree; ln big dir/hard; ln -s big short; ln -s $(printf %090d 0) long").ok();
    Content::of_folder(&scratch.path("tree"), LABEL)
}

/// The superblock, descriptors, bitmaps, and the inodes and index blocks of the tree.
fn metadata(scratch: &Scratch, image: &str) -> Vec<Range<u64>> {
    let numbers = |script: String| -> Vec<u64> {
        scratch.sh(&script).ok().split_whitespace().map(|word| word.parse().unwrap()).collect()
    };
    let field =
        |name| numbers(format!("dumpe2fs {image} | grep -m1 -oP '{name}:? +\\K\\d+' || :"))[0];
    let block = field("Block size");
    let inode = field("Inode size:\\s");
    let table = field("Inode table at") * block;
    let descriptors = field("Group descriptors at") * block;
    let mut regions = vec![1024..1384, 1024..2048, descriptors..descriptors + 128];
    let inodes = [2, 3, 7, 8].into_iter().chain(11..19).chain(56..61);
    regions.extend(inodes.map(|ino| table + (ino - 1) * inode..table + ino * inode));
    let index = numbers(format!(
        "{{ printf 'blocks %s\\n' / dir dir/sub many | debugfs -f - {image} | grep -v debugfs
            printf 'stat %s\\n' big sparse | debugfs -f - {image} | grep -oP '(IND|ETB0)\\):\\K\\d+'; }}"
    ));
    let blocks = index.into_iter().chain([field("Block bitmap at"), field("Inode bitmap at")]);
    regions.extend(blocks.map(|at| at * block..(at + 1) * block));
    regions
}

/// `regressions` are seeds that have found a fault. They run unless `PROOF_SEEDS` chooses others.
fn after_damage(options: &str, usual: Range<u64>, regressions: &[u64]) {
    let scratch = Scratch::new();
    let original = plant(&scratch);
    let uuid = "706c6174-7465-4266-b320-70726f6f6673";
    let make = format!(
        "export E2FSPROGS_FAKE_TIME=1700000000; find tree -exec touch -hd @1700000000 {{}} +
        mke2fs -qF {options} -N 256 -L {LABEL} -U {uuid} -E hash_seed={uuid} -d tree good.img 9M
        e2fsck -fyD good.img || [ $? = 1 ]"
    );
    scratch.sh(&make).ok();
    let regions = metadata(&scratch, "good.img");
    let chosen = seeds(usual.clone());
    let regressions = if chosen == usual { regressions } else { &[] };
    let seeds = chosen.chain(regressions.iter().copied());
    let declined = seeds.clone().filter(|seed| {
        println!("PROOF_SEEDS={seed}");
        scratch.sh("cp good.img a.img").ok();
        damage(&scratch.path("a.img"), &regions, *seed);
        !compare(&scratch, &E2fsck, "a.img", &original)
    });
    let declined: Vec<_> = declined.collect();
    assert!(declined.len() <= seeds.count().div_ceil(20), "only e2fsck repairs {declined:?}");
}

#[test]
fn damaged_ext2_keeps_what_e2fsck_keeps() {
    after_damage("-t ext2", 0..15, &[]);
}

#[test]
fn damaged_ext4_keeps_what_e2fsck_keeps() {
    after_damage("-t ext4", 100..112, &[1065, 1125, 1147]);
}

#[test]
fn damaged_ext4_without_checksums_keeps_what_e2fsck_keeps() {
    after_damage("-t ext4 -O ^metadata_csum,uninit_bg,inline_data", 200..214, &[1142]);
}

#[test]
fn damaged_ext4_with_rarer_features_keeps_what_e2fsck_keeps() {
    after_damage(
        "-t ext4 -b 1024 -C 4096 -O bigalloc,quota,project,ea_inode,^metadata_csum",
        300..308,
        &[1142, 1168],
    );
}

/// Makes, grows, renames and removes files, and syncs each change. Returns what is there in the
/// end, and leaves other changes unsynced.
pub fn work_and_sync(root: &Path, seed: u64) -> Content {
    let mut rng = fastrand::Rng::with_seed(seed);
    let (mut dirs, mut files) = (vec![root.to_owned()], Vec::<PathBuf>::new());
    let sync = |path: &Path| File::open(path).unwrap().sync_all().unwrap();
    for step in 0..rng.u32(30..60) {
        let new = dirs[rng.usize(..dirs.len())].join(format!("{step:n<30}{seed}"));
        let old = (!files.is_empty()).then(|| rng.usize(..files.len()));
        let bytes = noise(rng.u64(..), rng.usize(1..20_000));
        match (rng.u8(..12), old) {
            (0 | 1, _) => {
                fs::create_dir(&new).unwrap();
                sync(&new);
                dirs.push(new);
                continue;
            }
            (2, Some(old)) => fs::rename(files.swap_remove(old), &new).unwrap(),
            (3, Some(old)) => fs::hard_link(&files[old], &new).unwrap(),
            (4, Some(old)) => {
                fs::remove_file(files.swap_remove(old)).unwrap();
                fs::write(&new, bytes).unwrap();
            }
            (5 | 6, Some(old)) => {
                let mut file = File::options().append(true).open(&files[old]).unwrap();
                file.set_len(rng.u64(..30_000)).unwrap();
                file.write_all(&bytes).and_then(|()| file.sync_all()).unwrap();
                continue;
            }
            _ => fs::write(&new, bytes).unwrap(),
        }
        sync(&new);
        files.push(new);
    }
    let synced = Content::of_folder(root, LABEL);
    fs::write(root.join(format!("unsynced {seed}")), noise(seed, 9000)).unwrap();
    synced
}

/// Leaves `a.img` as the disk was when the kernel's power went, and returns what had been synced.
pub fn cut_power(scratch: &Scratch, options: &str, seed: u64) -> Content {
    scratch.sh(&format!("rm -f live.img; mke2fs -qF {options} -L {LABEL} live.img 32M")).ok();
    let kernel = KernelMount::new(&scratch.path("live.img"));
    let synced = work_and_sync(&kernel.dir, seed);
    scratch.sh("cp live.img a.img").ok();
    synced
}

#[test]
fn after_the_kernel_loses_power_we_keep_what_e2fsck_keeps() {
    let kinds = [
        "-t ext4 -O ^has_journal",
        "-t ext4 -O ^has_journal,^metadata_csum,uninit_bg,^flex_bg",
        "-t ext4 -b 4096 -O ^has_journal,inline_data",
        "-t ext2",
        "-t ext3",
        "-t ext4 -O orphan_file",
    ];
    let scratch = Scratch::new();
    for seed in seeds(0..6) {
        println!("PROOF_SEEDS={seed}");
        let synced = cut_power(&scratch, kinds[seed as usize % kinds.len()], seed);
        assert!(compare(&scratch, &E2fsck, "a.img", &synced));
    }
}
