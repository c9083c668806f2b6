//! What a volume's own content says about it, and about the headers that lie in its space.

use super::ScannedVolume;
use crate::device::ByteOffset;
use crate::driver::Driver;
use crate::error::Result;
use crate::files::walk::{Step, Walk};
use crate::files::{Job, Node};
use crate::fs::{Options, Severity, Silent};
use crate::image::{Content, ImageTree, Region, Selector};

const CACHE: u64 = 8 << 20;

/// The use that a volume makes of one of its bytes.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Use {
    Free,
    Metadata,
    /// The data of a file of this size.
    File(u64),
    /// The byte is not known to be free, and the format does not say where its files lie.
    Unknown,
}

pub(super) struct Evidence {
    /// The latest time of any file, in seconds since 1970.
    pub last_change: Option<i64>,
    /// For each of the offsets that were asked about.
    pub uses: Vec<Use>,
}

/// A volume as `--offset` opens it.
pub(super) struct Opened {
    tree: ImageTree,
    region: Region,
    /// `None` for a layer, such as LUKS.
    driver: Option<Driver>,
}

fn options(tree: &ImageTree) -> Options {
    tree.settings.apply(&Options { cache_bytes: CACHE, ..Options::default() })
}

impl Opened {
    /// `None` if the volume does not open, or if its offset opens another.
    pub fn new(tree: &ImageTree, volume: &ScannedVolume) -> Option<Self> {
        let mut tree = tree.clone();
        let region = tree.find(&Selector::Offset(volume.offset)).ok()?;
        let driver = match region.content {
            Content::Layer(layer, _) | Content::Closed(Some(layer))
                if layer.name() == volume.signature.name =>
            {
                None
            }
            Content::Volume(family, _) if family.signature() == volume.signature.name => {
                let options = options(&tree);
                let driver =
                    Driver::new(tree.file_system(&region, &options).ok()?, &options).ok()?;
                Node::root(&driver).ok().filter(Node::is_dir)?;
                Some(driver)
            }
            _ => return None,
        };
        let (_, uuid) = tree.label_and_uuid(&region);
        let is_same = uuid.is_empty() || volume.uuid.is_empty() || uuid == volume.uuid;
        is_same.then_some(Self { tree, region, driver })
    }

    /// Adds what only the format's own reader finds, such as the label of a FAT volume.
    pub fn complete(&self, volume: &mut ScannedVolume) {
        volume.opens = true;
        if let Ok(description) = self.tree.describe(&self.region) {
            volume.format = description.format.to_string();
            volume.label = description.label;
            volume.size = volume.size.or(Some(description.size));
        }
    }

    /// Whether a check finds damage.
    pub fn is_damaged(&self) -> bool {
        self.region.family().filter(|family| family.has_check()).is_some_and(|family| {
            let report = family.check(self.region.device.clone(), &options(&self.tree), &Silent);
            !report.is_ok_and(|report| report.first(Severity::Unsafe).is_none())
        })
    }

    /// `offsets` count from the start of the volume, and are in order.
    pub fn examine(&self, offsets: &[ByteOffset], job: &Job<'_>) -> Result<Evidence> {
        let mut evidence = Evidence::none(offsets);
        let Some(driver) = &self.driver else { return Ok(evidence) };
        let places = driver.cluster_places().ok();
        if let Some(free) =
            Some(offsets).filter(|it| !it.is_empty()).and_then(|_| driver.free_bytes().ok())
        {
            for (at, found) in offsets.iter().zip(&mut evidence.uses) {
                let next = free.get(free.partition_point(|range| range.end <= *at));
                if next.is_some_and(|range| range.contains(at)) {
                    *found = Use::Free;
                } else if places.is_some() {
                    *found = Use::Metadata;
                }
            }
        }
        let mut walk = Walk::new(Node::root(driver)?, b"", b"/");
        // Damage is to be expected in an overwritten volume.
        while let Some(step) = walk.next() {
            job.proceed()?;
            let Ok(Step::Entry { name, node }) = step else { continue };
            // FAT gives its root no time of its own.
            if !name.is_empty() {
                let times = [node.mtime, node.ctime].into_iter().chain(node.birth);
                evidence.last_change = evidence.last_change.max(times.map(|it| it.secs).max());
            }
            if node.is_dir() {
                if walk.admit(&node).is_ok() {
                    walk.enter(name, node);
                }
            } else if let Some(places) = &places {
                for piece in driver.layout(node.id).unwrap_or_default() {
                    let bytes = places.bytes(piece.run);
                    let first = offsets.partition_point(|at| *at < bytes.start);
                    let last = offsets.partition_point(|at| *at < bytes.end);
                    evidence.uses[first..last].fill(Use::File(node.size));
                }
            }
        }
        Ok(evidence)
    }
}

impl Evidence {
    /// The evidence of a volume that cannot be read.
    pub fn none(offsets: &[ByteOffset]) -> Self {
        Self { last_change: None, uses: vec![Use::Unknown; offsets.len()] }
    }
}
