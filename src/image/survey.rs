//! Builds the image tree: takes the outer containers off, and examines each region inside.
//!
//! A survey only reads, and can be repeated. A region that cannot be examined is marked as
//! unreadable, so that its siblings stay usable.

use std::collections::HashMap;
use std::ops::Range;
use std::path::PathBuf;
use std::sync::Arc;

use super::groups::Groups;
use super::identify::{Identity, identify};
use super::region::{FileRegion, RegionId, Role};
use super::related::LayerHost;
use super::{Access, Content, ImageTree, Region, Settings};
use crate::device::{ByteOffset, Device, FileDevice, Guard, Window};
use crate::error::{Error, Result};
use crate::fs::Match;
use crate::layers::container::{MAX_NESTING, nested_too_deep};
use crate::layers::{
    self, Child, Class, ContainerInfo, Context, Layer, Mapping, Opened, RelatedFiles,
};
use crate::signatures::{self, Found, Kind};

const MAX_DEPTH: usize = 16;
const MAX_REGIONS: usize = 4096;

/// The bytes that an image consists of.
#[derive(Clone)]
pub(super) struct Root {
    pub device: Arc<dyn Device>,
    /// `device` again, if it is a file of the host.
    pub file: Option<Arc<FileDevice>>,
    pub origin: Option<(Arc<dyn RelatedFiles>, PathBuf)>,
    /// Safe to print.
    pub name: String,
    pub access: Access,
    pub is_writable: bool,
}

/// Identifies one opening of a layer across surveys: the layer, its region's path, depth and
/// place, and the fingerprint of its header.
pub(super) type OpeningKey = (&'static str, String, usize, Vec<Range<ByteOffset>>, u32);

fn cannot_read(error: std::io::Error) -> Error {
    Error::io("cannot read the image", error)
}

/// The first container or archive whose signature the device has.
fn file_format(device: &dyn Device) -> std::io::Result<Option<&'static dyn Layer>> {
    for layer in layers::all().filter(|layer| layer.class().is_file_format()) {
        if layer.probe(device)?.is_some() {
            return Ok(Some(layer));
        }
    }
    Ok(None)
}

/// Whether the device ends with the superblock of a Linux RAID member of exactly its size. A
/// container's header at its start is then a leftover, or the array's data. A guest's own superblock
/// can also end a container, but it describes a disk of another size.
fn is_raid_member(device: &dyn Device) -> bool {
    const ROUNDING: u64 = 64 << 10;
    let fits = |size: u64| device.size().checked_sub(size).is_some_and(|rest| rest < ROUNDING);
    let is_member =
        |found: &Found| found.signature.name == "linux_raid_member" && found.size.is_some_and(fits);
    // The container reports a failed read itself, if it needs those bytes.
    signatures::identify(device).is_ok_and(|found| found.iter().any(is_member))
}

impl Root {
    pub fn is_container(&self, settings: &Settings) -> bool {
        !settings.is_raw() && matches!(file_format(&*self.device), Ok(Some(_)))
    }

    fn region(&self) -> Region {
        Region {
            id: RegionId(0),
            parent: None,
            name: String::new(),
            path: String::new(),
            size: self.device.size(),
            device: self.device.clone(),
            offset: None,
            partition: None,
            content: Content::Unknown,
            rivals: Vec::new(),
            read_only: None,
            sector_size: self.file.as_ref().and_then(|file| file.sector_size()),
            layer: None,
            layer_signature: None,
            group: Vec::new(),
            role: Role::Listed,
            mapping: Mapping::Opaque,
            disk_ranges: Vec::new(),
            is_linear: false,
            unread: None,
            as_file: Some(FileRegion { origin: self.origin.clone() }),
            is_slow: false,
        }
    }
}

impl ImageTree {
    /// Fails only if an outer container cannot be opened.
    pub(super) fn open(root: Root, settings: &Settings) -> Result<Self> {
        let mut tree = Self {
            settings: settings.clone(),
            containers: Vec::new(),
            related: Vec::new(),
            regions: vec![root.region()],
            disk: RegionId(0),
            guard: Arc::new(Guard::new(root.device.clone())),
            chosen: Vec::new(),
            openings: HashMap::new(),
            root,
        };
        if settings.is_raw() {
            tree.regions[0].as_file = None;
        }
        tree.open_outer_containers()?;
        tree.replace_disk(tree.disk().device.clone());
        Ok(tree)
    }

    /// Descends for as long as a container or an archive holds exactly one disk or file.
    fn open_outer_containers(&mut self) -> Result<()> {
        let mut backing = Vec::new();
        while let Some((layer, opened)) = self.open_file_format(self.disk)? {
            let [child] = &opened.children[..] else { break };
            let device = child.device.as_ref().map_err(Error::duplicate)?;
            self.containers.push(ContainerInfo {
                name: layer.name(),
                size: device.size(),
                details: opened.details.clone(),
                file: None,
            });
            backing.extend(opened.backing.iter().cloned());
            self.related.extend(opened.related.iter().cloned());
            self.regions[self.disk.0].content = Content::Layer(layer, opened.clone());
            self.disk = self.add_child(&[self.disk], child, Role::Listed);
            // Paths start at the disk.
            self.regions[self.disk.0].path.clear();
        }
        self.containers.append(&mut backing);
        Ok(())
    }

    /// Puts a new guard in front of `device`, and surveys it as the disk.
    pub(super) fn replace_disk(&mut self, device: Arc<dyn Device>) {
        self.guard = Arc::new(Guard::new(device));
        // The layers inside the disk would go on using the old one.
        self.openings.retain(|(.., place, _), _| place.is_empty());
        self.survey();
    }

    /// Surveys the disk again, after a lock was taken.
    pub(super) fn survey_again(&mut self) -> Result<()> {
        let outermost = self.containers.first().map(|container| container.name);
        if outermost.is_some()
            && file_format(&*self.root.device).map_err(cannot_read)?.map(|it| it.name())
                != outermost
        {
            return Err(Error::Invalid("the image was overwritten meanwhile: try again".into()));
        }
        self.survey();
        Ok(())
    }

    /// Opens a closed region, and surveys the disk again.
    pub(super) fn choose_closed(&mut self, path: String) {
        self.chosen.push(path);
        self.survey();
    }

    fn survey(&mut self) {
        self.regions.truncate(self.disk.0 + 1);
        let size = self.guard.size();
        let disk = &mut self.regions[self.disk.0];
        disk.device = self.guard.clone();
        disk.size = size;
        disk.offset = Some(0);
        disk.disk_ranges = std::iter::once(0..size).collect();
        disk.is_linear = true;
        disk.layer = None;
        disk.layer_signature = None;
        disk.group.clear();
        let mut groups = Groups::default();
        self.examine(self.disk, &mut groups);
        self.open_groups(groups);
    }

    fn examine(&mut self, id: RegionId, groups: &mut Groups) {
        if let Err(error) = self.try_to_examine(id, groups) {
            self.regions[id.0].content = Content::Unreadable(Arc::new(error));
        }
    }

    fn try_to_examine(&mut self, id: RegionId, groups: &mut Groups) -> Result<()> {
        if self.lineage(self.region(id)).count() > MAX_DEPTH || self.regions.len() > MAX_REGIONS {
            return Err(Error::Unsupported(format!(
                "the image has layers more than {MAX_DEPTH} deep, or more than {MAX_REGIONS} \
                 regions: copy this part to a file of its own"
            )));
        }
        if let Some((layer, opened)) = self.open_file_format(id)? {
            self.adopt(layer, opened, &[id], groups);
            return Ok(());
        }
        let identity = self.identify(id);
        let region = self.region(id).clone();
        let stated = self.settings.format.clone();
        let is_stated = |layer: &&dyn Layer| stated.as_deref() == Some(layer.name());
        let mut candidates: Vec<_> =
            layers::all().filter(|layer| self.may_hold(&region, *layer)).collect();
        candidates.sort_by_key(|layer| (!is_stated(layer), layer.class().is_file_format()));
        for layer in candidates {
            // A volume that is whole at its own place is read, and the layer contests it.
            let may_displace = layer.class() == Class::PartitionTable || is_stated(&layer);
            if region.is_intact_volume() && !may_displace {
                continue;
            }
            let probe = match layer.probe(&*region.device) {
                Ok(Some(probe)) => probe,
                Ok(None) => continue,
                Err(error) => {
                    self.regions[id.0].unread.get_or_insert_with(|| Arc::new(cannot_read(error)));
                    continue;
                }
            };
            if layer.class() == Class::Mapper {
                let own = identity.signatures.iter().find(|it| it.signature.name == layer.name());
                self.regions[id.0].layer = Some(layer);
                self.regions[id.0].layer_signature = own.cloned();
            }
            if (layer.class().is_file_format() || layer.needs_key())
                && !self.chosen.contains(&region.path)
            {
                self.regions[id.0].content = Content::Closed(Some(layer));
            } else if let Some(group) = probe.group {
                groups.join(layer, group, id);
            } else if !self.descend(layer, &[id], groups)? {
                continue;
            }
            self.note_rivals_of_layer(id, layer, &identity);
            return Ok(());
        }
        self.add_second_views(id, &identity);
        Ok(())
    }

    /// Whether a layer is looked for in a region that is not itself an open container.
    fn may_hold(&self, region: &Region, layer: &dyn Layer) -> bool {
        let is_claimed = matches!(region.content, Content::Volume(..)) || region.may_hold_files();
        match layer.class() {
            // The first sector of a partition is often a boot sector, or the outer table again.
            Class::PartitionTable if region.partition.is_some() => {
                !is_claimed && region.range_in_parent().is_some_and(|range| range.start > 0)
            }
            Class::Mapper => true,
            _ if region.role == Role::AtOffset => false,
            Class::PartitionTable => true,
            _ => region.as_file.is_none() && !is_claimed && !self.settings.is_raw(),
        }
    }

    fn is_head_only(&self, region: &Region) -> bool {
        region.is_slow && self.root.access == Access::Peek
    }

    /// Sets the region's content to the volume or foreign format that it holds.
    fn identify(&mut self, id: RegionId) -> Identity {
        let region = self.region(id);
        let identity = identify(&*region.device, &self.settings, self.is_head_only(region));
        let region = &mut self.regions[id.0];
        region.content = identity.content.clone();
        region.unread = identity.unread.clone();
        region.rivals = match region.family() {
            Some(family) => identity.rivals_of(family.signature()),
            None => Vec::new(),
        };
        identity
    }

    fn note_rivals_of_layer(&mut self, id: RegionId, layer: &dyn Layer, identity: &Identity) {
        let mut rivals = identity.rivals_of(layer.name());
        if layer.class() == Class::PartitionTable {
            // Formatters clear sector 0, so a table there is newer than a volume under it. Making
            // a RAID or pool member leaves it, and a signature inside a partition is that one's.
            let partitions = self.all_children(self.region(id)).filter(|it| it.partition.is_some());
            let ranges: Vec<_> = partitions.filter_map(Region::range_in_parent).collect();
            rivals.retain(|rival| {
                rival.signature.kind == Kind::Member
                    && !ranges.iter().any(|range| range.contains(&rival.magic.start))
            });
        }
        self.regions[id.0].rivals = rivals;
    }

    /// Lists the other trees of files of a disc that has several, under the names of their formats.
    fn add_second_views(&mut self, id: RegionId, identity: &Identity) {
        let region = self.region(id).clone();
        let Some(first) = region.family().filter(|_| region.is_disc()) else { return };
        let others = identity.families.iter().filter(|it| it.signature() != first.signature());
        for family in others.filter(|family| family.allows_partition_table()) {
            let child = Child::new(family.signature(), region.device.clone(), Mapping::Window(0));
            let view = self.add_child(&[id], &child, Role::SecondView);
            self.regions[view.0].content = Content::Volume(*family, Match::Primary);
        }
    }

    /// Opens the container or archive that a file holds. Inside a disk, one waits to be chosen.
    fn open_file_format(
        &mut self,
        id: RegionId,
    ) -> Result<Option<(&'static dyn Layer, Arc<Opened>)>> {
        let region = self.region(id);
        if region.as_file.is_none() {
            return Ok(None);
        }
        let found = match file_format(&*region.device) {
            // A card whose last sector cannot be read is still a card.
            Err(_) if region.device.read_at(0, &mut [0]).is_ok() => None,
            found => found.map_err(cannot_read)?,
        };
        let Some(layer) = found else { return Ok(None) };
        let is_stated = self.settings.format.as_deref() == Some(layer.name());
        if region.parent.is_none() && !is_stated && is_raid_member(&*region.device) {
            return Ok(None);
        }
        if self.lineage(region).take_while(|it| it.as_file.is_some()).count() > MAX_NESTING {
            return Err(nested_too_deep());
        }
        Ok(self.open_layer(layer, &[id])?.map(|opened| (layer, opened)))
    }

    fn open_layer(
        &mut self,
        layer: &'static dyn Layer,
        members: &[RegionId],
    ) -> Result<Option<Arc<Opened>>> {
        let region = self.region(members[0]);
        let host = LayerHost::new(&self.settings, self.is_head_only(region));
        let is_kept = layer.class().is_file_format() || layer.needs_key();
        // The ranges of the outer regions are set only once the disk is known.
        let place = if region.id.0 > self.disk.0 { region.disk_ranges.clone() } else { Vec::new() };
        let probe = if layer.needs_key() { layer.probe(&*region.device) } else { Ok(None) };
        let fingerprint = probe.map_err(cannot_read)?.unwrap_or_default().fingerprint;
        let depth = self.lineage(region).count();
        let key = (layer.name(), region.path.clone(), depth, place, fingerprint);
        if let Some(kept) = self.openings.get(&key) {
            return kept.clone().map(Some).map_err(|error| error.duplicate());
        }
        let origin = region.as_file.as_ref().and_then(|file| file.origin.as_ref());
        let mut context = Context::new(&host);
        context.origin = origin.map(|(files, path)| (&**files, path.as_path()));
        context.writable = self.root.is_writable && region.read_only.is_none();
        context.is_outermost = region.parent.is_none();
        context.shared = self.root.file.clone().filter(|_| context.is_outermost);
        context.sector_size = region.sector_size;
        let devices: Vec<_> = members.iter().map(|id| self.region(*id).device.clone()).collect();
        let opened = layer.open(&devices, &mut context).map(|opened| opened.map(Arc::new));
        let kept = match &opened {
            Ok(Some(opened)) if is_kept => Ok(opened.clone()),
            Err(error) if layer.needs_key() => Err(Arc::new(error.duplicate())),
            _ => return opened,
        };
        self.openings.insert(key, kept);
        opened
    }

    /// Opens a layer and examines its children. Returns false if its signature was a leftover.
    pub(super) fn descend(
        &mut self,
        layer: &'static dyn Layer,
        members: &[RegionId],
        groups: &mut Groups,
    ) -> Result<bool> {
        let Some(opened) = self.open_layer(layer, members)? else { return Ok(false) };
        self.adopt(layer, opened, members, groups);
        Ok(true)
    }

    fn adopt(
        &mut self,
        layer: &'static dyn Layer,
        opened: Arc<Opened>,
        members: &[RegionId],
        groups: &mut Groups,
    ) {
        let before = self.region(members[0]).clone();
        for member in members {
            self.regions[member.0].content = Content::Layer(layer, opened.clone());
        }
        if opened.table.is_some() && (before.is_volume() || before.holds_anything()) {
            let whole = Child::new("", before.device.clone(), Mapping::Window(0));
            let id = self.add_child(members, &whole, Role::UnderTable);
            let identity = self.identify(id);
            self.add_second_views(id, &identity);
        }
        for child in &opened.children {
            let id = self.add_child(members, child, Role::Listed);
            let is_chosen = self.chosen.contains(&self.region(id).path);
            self.regions[id.0].content = match &child.device {
                Err(error) => Content::Unreadable(Arc::new(error.duplicate())),
                Ok(_) if child.is_lazy && !is_chosen => Content::Closed(None),
                Ok(_) => {
                    self.examine(id, groups);
                    continue;
                }
            };
        }
    }

    /// Adds a region for a child of the layer that `members` hold. Its content is not examined.
    fn add_child(&mut self, members: &[RegionId], child: &Child, role: Role) -> RegionId {
        let parent = self.region(members[0]);
        let members: Vec<&Region> = members.iter().map(|id| self.region(*id)).collect();
        let (class, archive) = match &parent.content {
            Content::Layer(layer, opened) => (Some(layer.class()), opened.members.clone()),
            _ => (None, None),
        };
        let as_file = match class {
            Some(Class::Compression) => {
                Some(parent.as_file.clone().unwrap_or(FileRegion { origin: None }))
            }
            Some(Class::Archive) => Some(FileRegion {
                origin: archive.map(|files| (files, PathBuf::from(&child.name))),
            }),
            _ => None,
        };
        let disk_ranges = match &child.mapping {
            Mapping::Window(start) | Mapping::Transformed(start) => {
                parent.to_disk(*start..start.saturating_add(child.size))
            }
            Mapping::Extents(extents) => extents
                .iter()
                .flat_map(|extent| members[extent.member].to_disk(extent.range.clone()))
                .collect(),
            Mapping::Opaque => members.iter().flat_map(|it| it.disk_ranges.clone()).collect(),
        };
        let offset = match child.mapping {
            Mapping::Window(start) => parent.offset.map(|outer| outer.saturating_add(start)),
            _ => None,
        };
        let is_in_order = matches!(child.mapping, Mapping::Window(_) | Mapping::Transformed(_));
        let nothing = || Arc::new(Window::new(parent.device.clone(), 0, 0)) as Arc<dyn Device>;
        let names = [&*parent.path, &*child.name];
        let id = RegionId(self.regions.len());
        let region = Region {
            id,
            parent: Some(parent.id),
            name: child.name.clone(),
            path: names.into_iter().filter(|name| !name.is_empty()).collect::<Vec<_>>().join("/"),
            size: child.size,
            device: child.device.as_ref().map_or_else(|_| nothing(), Arc::clone),
            offset,
            partition: child.partition.clone(),
            content: Content::Unknown,
            rivals: Vec::new(),
            read_only: members
                .iter()
                .find_map(|it| it.read_only.clone())
                .or(child.read_only.clone()),
            sector_size: child.sector_size.or(parent.sector_size),
            layer: None,
            layer_signature: None,
            group: Vec::new(),
            role,
            mapping: child.mapping.clone(),
            disk_ranges,
            is_linear: parent.is_linear && is_in_order,
            unread: None,
            as_file,
            is_slow: parent.is_slow || matches!(class, Some(Class::Compression | Class::Archive)),
        };
        self.regions.push(region);
        id
    }

    /// The region that starts at `start` of the disk, where no table lists one.
    pub(super) fn add_at_offset(&mut self, start: ByteOffset) -> Region {
        let is_wanted = |it: &&Region| it.role == Role::AtOffset && it.offset == Some(start);
        if let Some(known) = self.regions.iter().filter(|it| !it.is_volume()).find(is_wanted) {
            return known.clone();
        }
        let disk = self.disk().device.clone();
        let device = Arc::new(Window::new(disk, start, u64::MAX));
        let child = Child::new("", device, Mapping::Window(start));
        let id = self.add_child(&[self.disk], &child, Role::AtOffset);
        self.regions[id.0].as_file = None;
        self.identify(id);
        // A volume manager or encryption is opened here too, since `scan` advises its offset.
        if matches!(self.region(id).content, Content::Foreign(_)) {
            let mut groups = Groups::default();
            self.examine(id, &mut groups);
            self.open_groups(groups);
        }
        self.region(id).clone()
    }
}
