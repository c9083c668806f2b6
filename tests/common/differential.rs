//! The differential test of repair: one copy of a damaged volume goes to platterfs and one to the
//! format's usual checker, and all that survives in theirs must survive in ours.
//!
//! A format implements [`Checker`], leaves a damaged image by [`damage`] or by cutting a kernel's
//! power, and calls [`compare`] for each of [`seeds`].

use std::collections::{BTreeMap, BTreeSet};
use std::fs::{self, File};
use std::io::Read;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use super::Scratch;

/// Content is compared in pieces of this size, wherever they end up. Fill files with noise, so
/// that no two pieces are alike.
const PIECE: usize = 512;
/// Damage can make a file look enormous. No more than this is read of each.
pub const MOST_READ: u64 = 2 << 20;

/// A format's own tools. Images are named relative to the scratch folder.
pub trait Checker {
    /// Repairs in place, as often as a user would.
    fn repair(&self, scratch: &Scratch, image: &str);

    /// What the checker finds wrong, if anything. It writes nothing.
    fn objection(&self, scratch: &Scratch, image: &str) -> Option<String>;

    /// Reads a volume that the checker passes, without platterfs.
    fn read(&self, scratch: &Scratch, image: &str) -> Content;
}

/// What a volume holds.
#[derive(Default)]
pub struct Content {
    pub label: String,
    /// Every name from the root down, with its bytes. What is no regular file has none.
    pub files: BTreeMap<PathBuf, Vec<u8>>,
}

impl Content {
    /// From a folder that the volume was mounted on, copied out to or made from.
    pub fn of_folder(root: &Path, label: &str) -> Self {
        let (mut files, mut folders) = (BTreeMap::new(), vec![root.to_owned()]);
        while let Some(folder) = folders.pop() {
            for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
                let (path, kind, mut bytes) = (entry.path(), entry.file_type().unwrap(), vec![]);
                if kind.is_file() {
                    File::open(&path).unwrap().take(MOST_READ).read_to_end(&mut bytes).unwrap();
                }
                files.insert(path.strip_prefix(root).unwrap().to_owned(), bytes);
                folders.extend(kind.is_dir().then_some(path));
            }
        }
        Self { label: label.into(), files }
    }

    fn pieces(&self) -> BTreeSet<&[u8]> {
        self.files.values().flat_map(|bytes| bytes.chunks_exact(PIECE)).collect()
    }

    /// What `theirs` has of `original`, and this lacks. A repair may round a size up.
    fn losses(&self, theirs: &Self, original: &Self) -> Vec<String> {
        let (our_pieces, their_pieces) = (self.pieces(), theirs.pieces());
        let mut losses = Vec::new();
        if theirs.label == original.label && self.label != original.label {
            losses.push(format!("the label, which is now {:?}", self.label));
        }
        for (path, bytes) in &original.files {
            let named = |content: &Self| content.files.contains_key(path);
            let in_place =
                |content: &Self| content.files.get(path).is_some_and(|own| own.starts_with(bytes));
            let anywhere =
                |content: &Self| content.files.values().any(|own| own.starts_with(bytes));
            let is_lost = |piece| their_pieces.contains(piece) && !our_pieces.contains(piece);
            if named(theirs) && !named(self) {
                losses.push(format!("the name {path:?}"));
            } else if in_place(theirs) && !in_place(self) || anywhere(theirs) && !anywhere(self) {
                losses.push(format!("the content of {path:?}"));
            } else if bytes.chunks_exact(PIECE).any(is_lost) {
                losses.push(format!("part of {path:?}"));
            }
        }
        losses
    }
}

/// `PROOF_SEEDS` (one seed or `FROM..TO`) if set, and otherwise `usual`.
pub fn seeds(usual: Range<u64>) -> Range<u64> {
    let Ok(text) = std::env::var("PROOF_SEEDS") else { return usual };
    match text.split_once("..") {
        Some((from, to)) => from.parse().unwrap()..to.parse().unwrap(),
        None => text.parse().map(|seed| seed..seed + 1).unwrap(),
    }
}

/// Harms one to three places. Each lies in one of `regions`, which are byte ranges of metadata and
/// are equally likely whatever their size.
pub fn damage(image: &Path, regions: &[Range<u64>], seed: u64) {
    let file = File::options().read(true).write(true).open(image).unwrap();
    let mut rng = fastrand::Rng::with_seed(seed);
    for _ in 0..rng.u32(1..=3) {
        let region = &regions[rng.usize(..regions.len())];
        let mut bytes = vec![0; (region.end - region.start) as usize];
        file.read_exact_at(&mut bytes, region.start).unwrap();
        let in_use: Vec<_> = (0..bytes.len()).filter(|at| bytes[*at] != 0).collect();
        let at = rng.choice(in_use).filter(|_| rng.u8(..4) > 0);
        let at = at.unwrap_or_else(|| rng.usize(..bytes.len()));
        let (len, style) = (bytes.len(), rng.u8(..10));
        let around = |size: usize| at - at % size..(at - at % size + size).min(len);
        match style {
            0..3 => bytes[at] ^= 1 << rng.u8(..8),
            3..6 => bytes[at] = rng.u8(..),
            6 => bytes[around(4)].fill(0),
            7 => bytes[around(4)].fill(0xff),
            8 => bytes[around(512)].fill(0),
            _ => rng.fill(&mut bytes[around(512)]),
        }
        println!("damage of style {style} at byte {}", region.start + at as u64);
        file.write_all_at(&bytes, region.start).unwrap();
    }
}

/// Repairs copies of `image`, as `ours.img` and `theirs.img`. Panics if our verdict is untrue, or
/// if we lose something of `original` that the checker keeps.
///
/// Returns false if platterfs declined a volume that the checker mends. That is honest, but the
/// caller bounds how often it may happen.
#[must_use]
pub fn compare(scratch: &Scratch, checker: &dyn Checker, image: &str, original: &Content) -> bool {
    scratch.sh(&format!("cp {image} ours.img; cp {image} theirs.img")).ok();
    checker.repair(scratch, "theirs.img");
    let they_mend = checker.objection(scratch, "theirs.img").is_none();
    let repair = scratch.platterfs(&["fsck", "--repair", "ours.img"]);
    let said = repair.text() + &repair.stderr;
    match repair.code {
        Some(0 | 1) => {}
        Some(4 | 8) => {
            println!("declined:\n{said}");
            // What was written must leave the checker as much to save.
            checker.repair(scratch, "ours.img");
        }
        code => panic!("the repair ended with {code:?}:\n{said}"),
    }
    let claimed = matches!(repair.code, Some(0 | 1));
    if let Some(objection) = checker.objection(scratch, "ours.img") {
        assert!(!claimed && !they_mend, "platterfs says:\n{said}\nbut the checker:\n{objection}");
    } else if they_mend {
        let [ours, theirs] = ["ours.img", "theirs.img"].map(|image| checker.read(scratch, image));
        let losses = ours.losses(&theirs, original);
        let some = &losses[..losses.len().min(10)];
        assert!(losses.is_empty(), "only the checker keeps {some:#?}\nplatterfs says:\n{said}");
    }
    claimed || !they_mend
}
