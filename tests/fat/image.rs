//! A volume made by mkfs.fat and mtools, and the means to reach into it.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::os::unix::fs::FileExt;
use std::path::Path;

use crate::common::{Outcome, Scratch};

pub const IMAGE: &str = "disk.img";
pub const FLOPPY: (&str, u64) = ("", 1440);
pub const FAT16: (&str, u64) = ("-F16 -s1", 8192);
pub const FAT32: (&str, u64) = ("-F32 -s1", 34_000);

/// The contents of files, by path.
pub type Files = BTreeMap<String, Vec<u8>>;

pub struct Image {
    pub scratch: Scratch,
    /// What was put in.
    pub files: Files,
}

impl Image {
    /// Files go in in the given order, and folders are made as they are needed.
    pub fn new((options, kibibytes): (&str, u64), files: &[(&str, Vec<u8>)]) -> Self {
        let scratch = Scratch::new();
        let mut script = format!("mkfs.fat {options} -C {IMAGE} {kibibytes}\n");
        for (path, bytes) in files {
            scratch.write(format!("source/{path}"), bytes);
            if let Some((folder, _)) = path.split_once('/') {
                script += &format!("mdir -i {IMAGE} ::{folder} || mmd -i {IMAGE} ::{folder}\n");
            }
            script += &format!("mcopy -i {IMAGE} 'source/{path}' '::{path}'\n");
        }
        scratch.sh(&script).ok();
        Self {
            scratch,
            files: files.iter().map(|(path, bytes)| ((*path).into(), bytes.clone())).collect(),
        }
    }

    pub fn platterfs(&self, command: &[&str]) -> Outcome {
        self.scratch.platterfs(&[command, &[IMAGE]].concat())
    }

    pub fn bytes(&self, at: u64, len: u64) -> Vec<u8> {
        let mut bytes = vec![0; len as usize];
        File::open(self.scratch.path(IMAGE)).unwrap().read_exact_at(&mut bytes, at).unwrap();
        bytes
    }

    /// A little-endian number.
    pub fn number(&self, at: u64, len: u64) -> u64 {
        self.bytes(at, len).iter().rev().fold(0, |sum, byte| sum << 8 | u64::from(*byte))
    }

    pub fn patch(&self, at: u64, bytes: &[u8]) {
        self.scratch.patch(IMAGE, at, bytes);
    }

    fn is_fat32(&self) -> bool {
        self.number(22, 2) == 0
    }

    /// Where a copy of the FAT starts.
    pub fn table(&self, copy: u64) -> u64 {
        let sectors = if self.is_fat32() { self.number(36, 4) } else { self.number(22, 2) };
        (self.number(14, 2) + copy * sectors) * self.number(11, 2)
    }

    /// Sets an entry in both FATs of a FAT16 or FAT32 volume.
    pub fn link(&self, cluster: u64, to: u64) {
        let width = if self.is_fat32() { 4 } else { 2 };
        for copy in 0..2 {
            self.patch(self.table(copy) + cluster * width, &to.to_le_bytes()[..width as usize]);
        }
    }

    /// Where the first short entry of this name lies.
    pub fn entry(&self, name: &str) -> u64 {
        let slot =
            self.bytes(0, 1 << 20).chunks(32).position(|slot| slot.starts_with(name.as_bytes()));
        slot.unwrap_or_else(|| panic!("no entry {name}")) as u64 * 32
    }

    pub fn first(&self, name: &str) -> u64 {
        self.number(self.entry(name) + 26, 2)
    }

    pub fn set_first(&self, name: &str, cluster: u64) {
        self.patch(self.entry(name) + 26, &cluster.to_le_bytes()[..2]);
    }

    fn extracted(&self, script: &str) -> Files {
        self.scratch.sh(&format!("rm -rf out; {script}")).ok();
        let mut files = Files::new();
        collect(&self.scratch.path("out"), "", &mut files);
        files
    }

    pub fn as_we_read(&self) -> Files {
        self.extracted(&format!("\"$PLATTERFS\" get {IMAGE} / out"))
    }

    pub fn as_mtools_reads(&self) -> Files {
        self.extracted(&format!("mkdir out; LC_ALL=C.UTF-8 mcopy -s -i {IMAGE} '::*' out"))
    }

    /// Checks, repairs, has fsck.fat judge the result, and returns what mtools reads from it.
    #[track_caller]
    pub fn mend(&self, kinds: &[&str]) -> Files {
        let before = self.scratch.read(IMAGE);
        let report = self.platterfs(&["fsck", "--json"]).exits(4).json();
        assert!(self.scratch.read(IMAGE) == before, "a check wrote to the image");
        let findings = report["findings"].as_array().unwrap().iter();
        let mut found: Vec<_> = findings.map(|finding| finding["kind"].as_str().unwrap()).collect();
        found.sort_unstable();
        found.dedup();
        assert_eq!(found, kinds, "{report}");
        self.platterfs(&["fsck", "--repair"]).exits(1);
        self.platterfs(&["fsck"]).exits(0);
        self.scratch.assert_clean(IMAGE);
        self.as_mtools_reads()
    }
}

fn collect(folder: &Path, prefix: &str, files: &mut Files) {
    for entry in fs::read_dir(folder).unwrap().map(Result::unwrap) {
        let name = format!("{prefix}{}", entry.file_name().to_str().unwrap());
        if entry.path().is_dir() {
            collect(&entry.path(), &format!("{name}/"), files);
        } else {
            files.insert(name, fs::read(entry.path()).unwrap());
        }
    }
}

#[track_caller]
pub fn assert_same(found: &Files, expected: &Files) {
    assert_eq!(Vec::from_iter(found.keys()), Vec::from_iter(expected.keys()));
    for (path, bytes) in expected {
        assert!(found[path] == *bytes, "{path} differs");
    }
}
