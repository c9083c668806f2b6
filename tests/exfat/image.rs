//! A reader and patcher of exFAT images that shares no code with platterfs.

use std::collections::BTreeMap;
use std::path::PathBuf;

use crate::common::Scratch;
use crate::common::differential::{Content, MOST_READ};

pub const IMAGE: &str = "card.img";

/// A scratch folder with an empty volume of mkfs.exfat, whose clusters have 512 bytes.
pub fn card(mebibytes: u64) -> Scratch {
    let scratch = Scratch::new();
    let make =
        format!("truncate -s {mebibytes}M {IMAGE}; mkfs.exfat -c 512 -b 16K -L CARD {IMAGE}");
    scratch.sh(&make).ok();
    scratch
}

/// Neither fsck.exfat nor platterfs may have anything to say.
#[track_caller]
pub fn assert_sound(scratch: &Scratch, image: &str) {
    let said = scratch.tool("timeout", &["20", "fsck.exfat", "-n", image]).ok();
    assert!(said.lines().count() == 2 && said.contains(": clean."), "{said}");
    scratch.platterfs(&["fsck", image]).ok();
}

pub fn number(bytes: &[u8]) -> usize {
    bytes.iter().rev().fold(0, |sum, byte| sum << 8 | usize::from(*byte))
}

pub fn rolling_sum(bytes: impl IntoIterator<Item = u8>, bits: u32) -> u64 {
    let step =
        |sum: u64, byte| ((sum >> 1 | (sum & 1) << (bits - 1)) + u64::from(byte)) % (1 << bits);
    bytes.into_iter().fold(0, step)
}

fn text(units: &[u8]) -> String {
    String::from_utf16_lossy(&units.chunks(2).map(|it| number(it) as u16).collect::<Vec<_>>())
}

/// A file's entries, and where each lies.
#[derive(Clone)]
pub struct Set {
    pub places: Vec<usize>,
    pub bytes: Vec<u8>,
}

impl Set {
    pub fn name(&self) -> String {
        let units: Vec<u8> = self.bytes[64..].chunks(32).flat_map(|it| &it[2..]).copied().collect();
        text(&units[..units.len().min(2 * usize::from(self.bytes[35]))])
    }

    pub fn is_contiguous(&self) -> bool {
        self.bytes[33] & 2 != 0
    }

    pub fn first(&self) -> usize {
        number(&self.bytes[52..56])
    }

    pub fn size(&self) -> usize {
        number(&self.bytes[56..64])
    }

    pub fn valid_size(&self) -> usize {
        number(&self.bytes[40..48])
    }
}

pub struct Image {
    pub bytes: Vec<u8>,
    pub table: usize,
    pub cluster_size: usize,
    heap: usize,
}

impl Image {
    pub fn load(scratch: &Scratch, name: &str) -> Self {
        let bytes = scratch.read(name);
        let [table, heap] = [80, 88].map(|at| number(&bytes[at..at + 4]) << bytes[108]);
        Self { cluster_size: 1 << (bytes[108] + bytes[109]), bytes, table, heap }
    }

    pub fn save(&self, scratch: &Scratch) {
        scratch.write(IMAGE, &self.bytes);
    }

    pub fn put(&mut self, at: usize, bytes: &[u8]) {
        self.bytes[at..at + bytes.len()].copy_from_slice(bytes);
    }

    pub fn offset(&self, cluster: usize) -> usize {
        self.heap + (cluster - 2) * self.cluster_size
    }

    pub fn link(&mut self, cluster: usize, next: u32) {
        self.put(self.table + 4 * cluster, &next.to_le_bytes());
    }

    /// For one of the first 4,096 clusters, with the bitmap where formatters put it.
    pub fn mark(&mut self, cluster: usize, used: bool) {
        let (at, bit) = (self.offset(2) + (cluster - 2) / 8, (cluster - 2) % 8);
        self.bytes[at] = self.bytes[at] & !(1 << bit) | u8::from(used) << bit;
    }

    /// Where the clusters of a node start, or those of the root.
    pub fn clusters(&self, node: Option<&Set>) -> Vec<usize> {
        let first = node.map_or(number(&self.bytes[96..100]), Set::first);
        let size = node.map_or(usize::MAX, Set::size).min(MOST_READ as usize);
        let next = |at: &usize| match node.is_some_and(Set::is_contiguous) {
            true => Some(at + 1),
            false => self.bytes.get(self.table + 4 * at..).map(|rest| number(&rest[..4])),
        };
        let chain = std::iter::successors(Some(first), next).take(size.div_ceil(self.cluster_size));
        let exists = |at: &usize| (2..2 + number(&self.bytes[92..96])).contains(at);
        chain.take_while(exists).map(|at| self.offset(at)).collect()
    }

    /// Where the entries of a directory lie, up to its end.
    pub fn slots(&self, dir: Option<&Set>) -> Vec<usize> {
        let slots =
            self.clusters(dir).into_iter().flat_map(|at| (at..at + self.cluster_size).step_by(32));
        slots.take_while(|at| self.bytes[*at] != 0).collect()
    }

    pub fn root_entry(&self, kind: u8) -> Option<usize> {
        self.slots(None).into_iter().find(|at| self.bytes[*at] == kind)
    }

    pub fn tree(&self) -> BTreeMap<PathBuf, Set> {
        let (mut tree, mut dirs) = (BTreeMap::new(), vec![(PathBuf::new(), None::<Set>)]);
        while let Some((path, dir)) = dirs.pop() {
            let slots = self.slots(dir.as_ref());
            for (index, at) in slots.iter().enumerate().filter(|(_, at)| self.bytes[**at] == 0x85) {
                let places = slots[index..=index + usize::from(self.bytes[at + 1])].to_vec();
                let bytes =
                    places.iter().flat_map(|at| &self.bytes[*at..at + 32]).copied().collect();
                let set = Set { places, bytes };
                let path = path.join(set.name().replace('/', "_"));
                dirs.extend((set.bytes[4] & 0x10 != 0).then(|| (path.clone(), Some(set.clone()))));
                tree.insert(path, set);
            }
        }
        tree
    }

    pub fn set(&self, path: &str) -> Set {
        self.tree().remove(&PathBuf::from(path)).unwrap_or_else(|| panic!("{path} is missing"))
    }

    /// Changes a set, and puts its checksum right, and its hash for a table that folds only ASCII.
    pub fn edit(&mut self, path: &str, change: impl FnOnce(&mut Set)) {
        let mut set = self.set(path);
        change(&mut set);
        let upper = set.name().to_ascii_uppercase();
        let hash = rolling_sum(upper.encode_utf16().flat_map(u16::to_le_bytes), 16) as u16;
        set.bytes[36..38].copy_from_slice(&hash.to_le_bytes());
        let sum = rolling_sum([&set.bytes[..2], &set.bytes[4..]].concat(), 16) as u16;
        set.bytes[2..4].copy_from_slice(&sum.to_le_bytes());
        set.places.iter().zip(set.bytes.chunks(32)).for_each(|(at, entry)| self.put(*at, entry));
    }

    pub fn content(&self) -> Content {
        let read = |set: &Set| {
            let clusters = self.clusters(Some(set)).into_iter();
            let bytes = clusters.flat_map(|at| &self.bytes[at..at + self.cluster_size]);
            let mut bytes: Vec<u8> = bytes.copied().take(set.valid_size()).collect();
            bytes.resize(
                if set.bytes[4] & 0x10 == 0 { set.size().min(MOST_READ as usize) } else { 0 },
                0,
            );
            bytes
        };
        let label =
            |at: usize| text(&self.bytes[at + 2..][..2 * usize::from(self.bytes[at + 1].min(15))]);
        Content {
            label: self.root_entry(0x83).map(label).unwrap_or_default(),
            files: self.tree().into_iter().map(|(path, set)| (path, read(&set))).collect(),
        }
    }
}
