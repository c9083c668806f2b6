//! The regions of an image, and which of them are its volumes.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use super::region::{RegionId, Role};
use super::survey::{OpeningKey, Root};
use super::{Content, Region, Settings};
use crate::device::{Guard, is_zero};
use crate::error::{Error, Result};
use crate::fs::{Description, FileSystem, Options};
use crate::layers::partition::Table;
use crate::layers::{ContainerInfo, Opened};

/// A partition of a hybrid disc that starts before this offset overlays the disc's descriptors.
const DISC_HEAD: u64 = 64 << 10;

#[derive(Clone)]
pub struct ImageTree {
    pub settings: Settings,
    /// The image's own containers from the outside in, and then those of its backing files.
    pub containers: Vec<ContainerInfo>,
    /// The backing files and extents that the disk is also read from.
    pub related: Vec<PathBuf>,
    pub(super) root: Root,
    /// Parents come before their children.
    pub(super) regions: Vec<Region>,
    /// The region inside the outer containers. Offsets, locks and grants count in its bytes.
    pub(super) disk: RegionId,
    pub(super) guard: Arc<Guard>,
    /// The paths of the closed regions that have been chosen.
    pub(super) chosen: Vec<String>,
    /// Layers that are expensive to open, kept from one survey to the next. So is a failure to
    /// unlock one, so that nobody is asked twice.
    pub(super) openings: HashMap<OpeningKey, Result<Arc<Opened>, Arc<Error>>>,
}

impl ImageTree {
    /// The image's name, safe to print. Empty if it is no file.
    pub fn name(&self) -> &str {
        &self.root.name
    }

    /// Replaces the name in messages, for a file that was opened through a descriptor.
    pub fn set_name(&mut self, name: &str) {
        self.root.name = name.to_owned();
    }

    pub fn root(&self) -> &Region {
        &self.regions[0]
    }

    /// The region inside the outer containers.
    pub fn disk(&self) -> &Region {
        self.region(self.disk)
    }

    pub(super) fn region(&self, id: RegionId) -> &Region {
        &self.regions[id.0]
    }

    /// The disk's own partition table.
    pub fn table(&self) -> Option<&Table> {
        self.disk().table()
    }

    /// The partitions of the disk's own table.
    pub fn partitions(&self) -> impl Iterator<Item = &Region> {
        self.all_children(self.disk()).filter(|region| region.partition.is_some())
    }

    pub(super) fn all_children(&self, parent: &Region) -> impl Iterator<Item = &Region> + use<'_> {
        let id = parent.id;
        self.regions.iter().filter(move |region| region.parent == Some(id))
    }

    /// The regions directly inside `parent`, without leftovers and repeated views.
    pub fn children(&self, parent: &Region) -> Vec<&Region> {
        let is_shown = |region: &&Region| match region.role {
            Role::Listed | Role::SecondView => true,
            Role::UnderTable => self.is_live_under_table(region),
            Role::AtOffset => false,
        };
        self.all_children(parent).filter(is_shown).collect()
    }

    /// `region` and the regions around it, from the inside out.
    pub(super) fn lineage<'a>(&'a self, region: &'a Region) -> impl Iterator<Item = &'a Region> {
        std::iter::successors(Some(region), |region| region.parent.map(|id| self.region(id)))
    }

    /// As [`ImageTree::lineage`], and then the other members of any group and the regions around them.
    pub(super) fn foundations<'a>(
        &'a self,
        region: &'a Region,
    ) -> impl Iterator<Item = &'a Region> {
        let others = self.lineage(region).flat_map(|outer| outer.group.iter().skip(1));
        self.lineage(region).chain(others.flat_map(|id| self.lineage(self.region(*id))))
    }

    /// `top` and all regions inside it, each before its children.
    pub fn descendants<'a>(&'a self, top: &'a Region) -> Vec<&'a Region> {
        let mut found = Vec::new();
        let mut pending = vec![top];
        while let Some(region) = pending.pop() {
            found.push(region);
            pending.extend(self.children(region).into_iter().rev());
        }
        found
    }

    /// Every volume that is open to view, in the order of the tree.
    pub fn volumes(&self) -> Vec<&Region> {
        self.volumes_in(self.disk())
    }

    /// The volumes among `top` and the regions inside it.
    pub fn volumes_in<'a>(&'a self, top: &'a Region) -> Vec<&'a Region> {
        let mut volumes = self.descendants(top);
        volumes.retain(|region| region.is_volume() && !self.repeats_disc(region));
        volumes
    }

    /// The messages of the layers, such as that a backup table is in use.
    pub(super) fn notices(&self) -> impl Iterator<Item = &String> {
        self.regions.iter().flat_map(|region| match &region.content {
            Content::Layer(_, opened) => &opened.notices[..],
            _ => &[],
        })
    }

    /// The places in the containers where old data survives being overwritten.
    pub fn remnants(&self) -> Vec<&'static str> {
        let of_layer = |region: &Region| match &region.content {
            Content::Layer(_, opened) => opened.remnants.clone(),
            _ => Vec::new(),
        };
        self.regions.iter().flat_map(of_layer).collect()
    }

    /// What starts at byte 0 of a partitioned region, if it is something that we recognise.
    pub(super) fn under_table(&self, parent: &Region) -> Option<&Region> {
        self.all_children(parent).find(|region| region.role == Role::UnderTable)
    }

    fn sibling_partitions(&self, region: &Region) -> impl Iterator<Item = &Region> + use<'_> {
        let parent = region.parent;
        self.regions.iter().filter(move |it| it.parent == parent && it.partition.is_some())
    }

    /// Whether the volume at byte 0 of a partitioned disk is in use, as opposed to a leftover.
    fn is_live_under_table(&self, whole: &Region) -> bool {
        let is_blank = |it: &Region| it.is_extended_partition() || !it.holds_anything();
        let starts_disk = |it: &Region| {
            it.is_volume() && it.range_in_parent().is_some_and(|range| range.start == 0)
        };
        whole.is_intact_volume() && self.sibling_partitions(whole).all(is_blank)
            || self.is_hybrid_disc(whole) && !self.sibling_partitions(whole).any(starts_disk)
    }

    /// Whether the partitions are parts of this disc, or follow it. A partition that lies across
    /// the disc's end was made later, over it.
    pub(super) fn is_hybrid_disc(&self, whole: &Region) -> bool {
        let crosses = |end: u64| {
            let mut ranges = self.sibling_partitions(whole).filter_map(Region::range_in_parent);
            ranges.any(|range| (DISC_HEAD..end).contains(&range.start) && range.end > end)
        };
        whole.role == Role::UnderTable
            && whole.is_disc()
            && self.describe(whole).is_ok_and(|disc| !crosses(disc.size))
    }

    /// Whether this partition only shows the hybrid disc around it again, without its boot images.
    fn repeats_disc(&self, region: &Region) -> bool {
        let whole = region.parent.and_then(|parent| self.under_table(self.region(parent)));
        region.partition.is_some()
            && region.is_disc()
            && region.range_in_parent().is_some_and(|range| range.start < DISC_HEAD)
            && whole.is_some_and(|whole| self.is_live_under_table(whole))
    }

    /// Opens the volume of a region for reading, with no check and no driver.
    pub fn file_system(&self, region: &Region, options: &Options) -> Result<Box<dyn FileSystem>> {
        let options = Options { writable: false, ..self.settings.apply(options) };
        self.require_family(region)?.open(region.device.clone(), &options)
    }

    pub fn describe(&self, region: &Region) -> Result<Description> {
        self.file_system(region, &Options::default())?.describe()
    }

    /// Whether the disk starts with zeros, and holds nothing that we recognise.
    pub fn starts_blank(&self) -> bool {
        const EXAMINED: u64 = 64 << 10;
        let disk = self.disk();
        let mut head = vec![0; disk.device.size().min(EXAMINED) as usize];
        matches!(disk.content, Content::Unknown)
            && disk.device.read_at(0, &mut head).is_ok()
            && is_zero(&head)
    }
}
