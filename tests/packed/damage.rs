//! Damaged images give errors, and never a panic, a hang or wrong bytes.

use crate::common::{Scratch, noise};
use crate::samples::{seed, text};

const SQUASHFS: &str = "mksquashfs tree image -quiet -no-progress -noappend -b 4K";

fn small_tree() -> Scratch {
    let scratch = Scratch::new();
    scratch.write("tree/dir/inner/text", [text(1, 30_000), noise(1, 5000)].concat());
    scratch.write("tree/dir/short", "short");
    scratch.sh("ln -s dir tree/link; setfattr -n user.a -v b tree/dir/short").ok();
    scratch
}

fn find(bytes: &[u8], wanted: &[u8]) -> usize {
    bytes.windows(wanted.len()).position(|window| window == wanted).unwrap()
}

#[test]
fn a_corrupt_block_fails_only_its_own_file() {
    let scratch = small_tree();
    scratch.sh(SQUASHFS).ok();
    scratch.patch("image", 300, b"wrong");
    scratch.platterfs(&["cat", "image", "/dir/inner/text"]).fails_with(&["corrupt"]);
    assert_eq!(scratch.platterfs(&["cat", "image", "/dir/short"]).ok(), "short");
}

#[test]
fn truncated_images_and_unknown_features_are_named() {
    let scratch = small_tree();
    scratch.sh(&format!("{SQUASHFS}; truncate -s 8K image")).ok();
    scratch.platterfs(&["ls", "image"]).fails_with(&["lacks the last"]);
    scratch.sh("mkfs.erofs --quiet -Enosbcrc image tree; truncate -s 8K image").ok();
    scratch.platterfs(&["cat", "image", "/dir/inner/text"]).fails_with(&["truncated"]);
    scratch.patch("image", 1024 + 83, &[0x40]);
    scratch.platterfs(&["ls", "image"]).fails_with(&["0x40000000", "feature_incompat"]);
    scratch.sh("mkfs.erofs --quiet image tree").ok();
    scratch.patch("image", 1024 + 64, b"label");
    scratch.platterfs(&["ls", "image"]).fails_with(&["checksum"]);
}

#[test]
fn a_directory_that_contains_the_root_ends_in_an_error() {
    let scratch = small_tree();
    scratch.sh(&format!("{SQUASHFS} -noI")).ok();
    let image = scratch.read("image");
    // An entry starts with its inode's offset, and the superblock has the root's at byte 32.
    scratch.patch("image", find(&image, b"inner") as u64 - 8, &image[32..34]);
    scratch.platterfs(&["get", "image", "/", "copy"]).fails_with(&["more than one entry"]);
}

#[test]
fn scrambled_metadata_never_panics() {
    let scratch = small_tree();
    let mut random = fastrand::Rng::with_seed(seed());
    let rounds = std::env::var("PROOF_ROUNDS").map_or(12, |rounds| rounds.parse().unwrap());
    let erofs = "mkfs.erofs --quiet -zlz4 -C8192 -Enosbcrc,ztailpacking image tree";
    for command in [&format!("{SQUASHFS} -comp lz4 -noI -noX"), erofs] {
        scratch.sh(command).ok();
        let image = scratch.read("image");
        let word = |at: usize| u32::from_le_bytes(*image[at..].first_chunk().unwrap()) as usize;
        let metadata = if command == erofs { 1028..2200 } else { word(64)..word(40) };
        let mut failures = 0;
        for round in 0..rounds {
            let mut damaged = image.clone();
            for _ in 0..8 {
                damaged[random.usize(metadata.clone())] = [0, 0xff, random.u8(..)][round % 3];
            }
            scratch.write("damaged", damaged);
            // The limit on file size ends the copy of a file whose size was scrambled.
            let got = scratch
                .sh("rm -rf copy; trap '' XFSZ; ulimit -f 1000; $PLATTERFS get damaged / copy");
            assert!(matches!(got.code, Some(0 | 1)), "round {round}: {}", got.stderr);
            assert!(!got.stderr.contains("panicked"), "round {round}: {}", got.stderr);
            failures += usize::from(got.code == Some(1));
        }
        assert!(failures > 0, "no damage was noticed in the image of `{command}`");
    }
}

#[test]
fn get_counts_the_files_that_a_full_disk_left_incomplete() {
    let scratch = Scratch::new();
    for number in 0..100 {
        scratch.write(format!("tree/{number:03}"), noise(number, 8192));
    }
    let script = "mkdir small; unshare -m bash -c 'mount -t tmpfs -o size=80K none small
        $PLATTERFS get image / small/copy; code=$?; diff -rq small/copy tree | grep -c differ; exit $code'";
    let got = scratch.sh(&format!("{SQUASHFS}; {script}")).fails_with(&["/010", "No space left"]);
    let others = got.text().trim().parse::<usize>().unwrap() - 1;
    let is_counted = got.stderr.contains(&format!("{others} more files were created"));
    assert!(others == 0 || is_counted, "{others} others: {}", got.stderr);
}
