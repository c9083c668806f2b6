//! Picks the region or the volume that the user means.

use std::fmt;
use std::sync::Arc;

use super::identify::names_family;
use super::region::Role;
use super::{Content, ImageTree, Region, Remedy};
use crate::device::ByteOffset;
use crate::device::Window;
use crate::error::{Error, Result};
use crate::fs::Rank;
use crate::layers::{Mapping, partition};
use crate::text::{printable, shortfall};

const SEVERAL_VOLUMES: &str = "there are several volumes";

/// Whether `error` says that no volume is the default, because several could be.
pub fn is_ambiguity(error: &Error) -> bool {
    matches!(error.cause(), Error::Invalid(text) if text.starts_with(SEVERAL_VOLUMES))
}

/// Which volume of an image to use.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Selector {
    /// The only one of the highest [`Rank`].
    #[default]
    Only,
    /// A partition of the disk's own table.
    Partition(u32),
    Offset(ByteOffset),
    /// A label, `UUID=`, `LABEL=`, `PARTUUID=`, `PARTLABEL=`, or the end of a path in the tree.
    Name(String),
}

impl Selector {
    /// Parses the argument of `--partition`, where a number is never a label.
    pub fn partition_or_name(text: &str) -> Self {
        text.parse().map_or_else(|_| Self::Name(text.to_owned()), Self::Partition)
    }
}

/// As the subject of a message.
impl fmt::Display for Selector {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Only => f.write_str("this"),
            Self::Partition(number) => write!(f, "partition {number}"),
            Self::Offset(start) => write!(f, "the data at offset {start}"),
            Self::Name(name) => write!(f, "volume {}", printable(name.as_bytes())),
        }
    }
}

impl ImageTree {
    /// The region that `selector` names, whatever it holds. If the choice is left to us, that is
    /// the default volume, or the disk if no volume ranks above the last choice. With a key, an
    /// encrypted region stands for its content.
    pub fn find(&mut self, selector: &Selector) -> Result<Region> {
        let region = match selector {
            Selector::Only => {
                self.unlock_with_given_key()?;
                let disk = self.disk();
                let is_last_choice = |volume: &&Region| {
                    volume.rank() == Some(Rank::LastChoice) && !self.is_meant_by_key(volume)
                };
                match self.volumes().iter().all(is_last_choice) {
                    true => disk.clone(),
                    false => self.default_volume(disk)?.unwrap_or(disk).clone(),
                }
            }
            Selector::Partition(number) => self.partition(*number)?,
            Selector::Offset(start) => self.at_offset(*start)?,
            Selector::Name(name) => match self.after_member_name(name) {
                Some("") => self.disk().clone(),
                Some(rest) => self.named(rest)?,
                None => self.named(name)?,
            },
        };
        self.inside_encryption(region)
    }

    fn is_meant_by_key(&self, volume: &Region) -> bool {
        self.settings.keyring.is_given() && self.is_encrypted(volume)
    }

    /// The volume that `selector` names, or the only one inside the layer that it names. The error
    /// says what is there instead.
    pub fn volume(&mut self, selector: &Selector) -> Result<Region> {
        let mut region = loop {
            let top = match selector {
                Selector::Only => self.unlock_with_given_key().map(|()| self.disk().clone())?,
                _ => self.find(selector)?,
            };
            let top = top.group.first().map_or(&top, |first| self.region(*first)).clone();
            if top.is_volume() {
                break top;
            } else if let Some(volume) = self.default_volume(&top)? {
                break volume.clone();
            }
            match &self.closed_paths(&top)[..] {
                [only] => self.choose_closed(only.clone()),
                [] => return Err(self.no_volume(&top, selector)),
                _ => return Err(self.several_volumes()),
            }
        };
        self.require_stated_format(&region)?;
        // Another volume may follow, and must stay free to be locked.
        if region.role == Role::AtOffset
            && region.is_intact_volume()
            && let Ok(volume) = self.describe(&region)
        {
            region = self.cut_to(region, volume.size);
        }
        Ok(region)
    }

    /// Every volume, after opening every closed region that is a disk's own layer.
    pub fn all_volumes(&mut self) -> Vec<Region> {
        loop {
            let is_wanted = |region: &&Region| match region.content {
                Content::Closed(layer) => layer.is_none_or(|it| !it.class().is_file_format()),
                _ => false,
            };
            let closed = self.descendants(self.disk()).into_iter().filter(is_wanted);
            match closed.map(|it| it.path.clone()).find(|path| !self.chosen.contains(path)) {
                Some(path) => self.choose_closed(path),
                None => return self.volumes().into_iter().cloned().collect(),
            }
        }
    }

    fn cut_to(&mut self, mut region: Region, size: u64) -> Region {
        region.disk_ranges = region.to_disk(0..size);
        region.size = size;
        region.device = Arc::new(Window::new(region.device, 0, size));
        self.regions[region.id.0] = region.clone();
        region
    }

    fn closed_paths(&self, top: &Region) -> Vec<String> {
        let regions = self.descendants(top).into_iter();
        let closed = regions.filter(|region| matches!(region.content, Content::Closed(_)));
        closed.map(|it| it.path.clone()).filter(|path| !self.chosen.contains(path)).collect()
    }

    fn default_volume<'a>(&'a self, top: &'a Region) -> Result<Option<&'a Region>> {
        let mut volumes = self.volumes_in(top);
        let rank = |region: &Region| (self.is_meant_by_key(region), region.rank());
        let best = volumes.iter().map(|region| rank(region)).max();
        volumes.retain(|region| Some(rank(region)) == best);
        match volumes[..] {
            [] => Ok(None),
            [only] => Ok(Some(only)),
            [first, second] if second.role == Role::SecondView => Ok(Some(first)),
            _ => Err(self.several_volumes()),
        }
    }

    fn several_volumes(&self) -> Error {
        let advice = self.settings.advice(Remedy::ChooseVolume);
        self.listing(&format!("{SEVERAL_VOLUMES}: {advice}"))
    }

    fn require_stated_format(&self, region: &Region) -> Result<()> {
        match self.settings.format.as_deref() {
            Some(name) if !self.settings.is_raw() && !self.is_format_stated(region) => {
                Err(Error::Invalid(format!(
                    "{} holds {}, and has no {name} signature: name another format or volume",
                    self.title(region),
                    self.summary(region)
                )))
            }
            _ => Ok(()),
        }
    }

    /// Whether the user has named the format of this volume, or of a layer around it.
    pub(super) fn is_format_stated(&self, region: &Region) -> bool {
        let Some(name) = self.settings.format.as_deref() else { return false };
        self.lineage(region).any(|region| match &region.content {
            Content::Volume(family, _) => names_family(name, *family),
            Content::Layer(layer, _) => layer.name() == name,
            _ => false,
        })
    }

    fn partition(&mut self, number: u32) -> Result<Region> {
        let disk_size = self.disk().size;
        let found = self.partitions().find(|region| region.number() == Some(number));
        match found.map(|region| (region, region.range().unwrap_or_default())) {
            Some((region, _)) if region.is_extended_partition() => Err(self.listing(&format!(
                "partition {number} is an extended partition: choose a logical one within it"
            ))),
            Some((_, range)) if range.start >= disk_size => Err(Error::Invalid(format!(
                "partition {number} starts past the end of the image, which is truncated: {}; copy it again",
                shortfall(disk_size, range.end, "a disk")
            ))),
            Some((region, _)) => Ok(region.clone()),
            None => self.unlisted_partition(number),
        }
    }

    /// Looks for a partition that the disk's own table does not list.
    fn unlisted_partition(&mut self, number: u32) -> Result<Region> {
        if self.table().is_some() {
            return Err(self.listing(&format!("there is no partition {number}")));
        }
        // Some formatters add a table whose one entry is the whole volume.
        let tables = partition::readings(&*self.disk().device);
        let mut entries = tables.iter().flat_map(|table| &table.partitions);
        if entries.any(|entry| entry.number == number && entry.start == 0) {
            return self.at_offset(0);
        }
        // The table may lie in a layer, as on an encrypted disk.
        if matches!(self.disk().content, Content::Layer(..) | Content::Closed(_)) {
            return self.named(&number.to_string());
        }
        let advice = match self.disk().is_intact_volume() || self.is_blank() {
            true => self.settings.advice(Remedy::OmitPartition),
            false => self.scan_advice(),
        };
        Err(Error::Invalid(format!(
            "there is no partition table, and so no partition {number}: {advice}"
        )))
    }

    fn at_offset(&mut self, start: ByteOffset) -> Result<Region> {
        let size = self.disk().size;
        if start > 0 && start >= size {
            return Err(Error::Invalid(format!(
                "offset {start} is past the end of the image, which has {size} bytes"
            )));
        }
        let starts_there = |it: &&Region| it.offset == Some(start) && !it.is_extended_partition();
        let partition = self.partitions().find(starts_there).cloned();
        let disk = self.disk();
        let is_layer = matches!(disk.content, Content::Layer(..) | Content::Closed(_));
        Ok(match partition {
            Some(partition) => partition,
            None if start == 0 && is_layer && disk.table().is_none() => disk.clone(),
            None => self.add_at_offset(start),
        })
    }

    fn named(&mut self, name: &str) -> Result<Region> {
        loop {
            let matching = self.matching(name);
            match matching[..] {
                [only] => {
                    let only = only.clone();
                    // A logical volume may lack a physical volume that is still locked.
                    let may_lack_member = matches!(only.content, Content::Unreadable(_))
                        && matches!(only.mapping, Mapping::Extents(_));
                    if may_lack_member && self.unlock_next() {
                        continue;
                    }
                    return only.number().map_or(Ok(only), |number| self.partition(number));
                }
                [] => {}
                _ => {
                    let name = printable(name.as_bytes());
                    let problem =
                        format!("the name {name} fits several volumes: use a path or a UUID");
                    return Err(self.listing_of(&problem, &matching));
                }
            }
            // The name may lie in a closed region. One whose path it starts with is the likeliest.
            let mut closed = self.closed_paths(self.disk());
            let leads_there = |path: &String| {
                let last = path.rsplit('/').next().unwrap_or_default();
                [path.as_str(), last].iter().any(|it| name.starts_with(&format!("{it}/")))
            };
            closed.sort_by_key(|path| !leads_there(path));
            match (closed.into_iter().next(), name.parse::<u32>()) {
                (Some(path), _) => self.choose_closed(path),
                (None, Ok(number)) if self.disk().is_volume() || self.table().is_some() => {
                    return self.partition(number);
                }
                (None, _) => {
                    let name = printable(name.as_bytes());
                    return Err(self.listing(&format!("there is no volume named {name}")));
                }
            }
        }
    }

    /// The regions that a name fits. Of a layer and the only region in it, the layer is returned.
    pub fn matching(&self, name: &str) -> Vec<&Region> {
        let regions = self.descendants(self.disk());
        let is_whole_path = regions.iter().any(|region| region.path == name);
        let fitting = |ignore_case: bool| -> Vec<&Region> {
            let fits = |region: &&Region| {
                let by_path = match is_whole_path {
                    true => region.path == name,
                    false => region.path.strip_suffix(name).is_some_and(|it| it.ends_with('/')),
                };
                let is_own_path = !region.name.is_empty();
                by_path && is_own_path || self.has_tag(region, name, ignore_case)
            };
            regions.iter().copied().filter(fits).collect()
        };
        let mut found =
            Some(fitting(false)).filter(|it| !it.is_empty()).unwrap_or_else(|| fitting(true));
        let ids: Vec<_> = found.iter().map(|region| region.id).collect();
        found.retain(|region| self.lineage(region).skip(1).all(|outer| !ids.contains(&outer.id)));
        found
    }

    /// Whether `name` is the region's label, or one of its `TAG=value` pairs as an fstab has them.
    fn has_tag(&self, region: &Region, name: &str, ignore_case: bool) -> bool {
        let tagged = name.split_once('=').map(|(tag, value)| (tag, value.trim_matches('"')));
        let (tag, value) = match tagged {
            Some((tag @ ("UUID" | "LABEL" | "PARTUUID" | "PARTLABEL"), value)) => (tag, value),
            _ => ("", name),
        };
        let equals = |text: &[u8]| {
            let is_loose = ignore_case || tag.ends_with("UUID");
            !value.is_empty()
                && (text == value.as_bytes()
                    || is_loose && text.eq_ignore_ascii_case(value.as_bytes()))
        };
        let partition = region.partition.as_ref();
        let has_partition_name = || partition.is_some_and(|it| equals(it.name.as_bytes()));
        match tag {
            "PARTUUID" => partition.is_some_and(|it| equals(it.uuid.as_bytes())),
            "PARTLABEL" => has_partition_name(),
            "UUID" => equals(self.label_and_uuid(region).1.as_bytes()),
            "LABEL" => equals(&self.label_and_uuid(region).0),
            // A bare name is a partition's name only where no volume has it as its label.
            _ => equals(&self.label_and_uuid(region).0) || ignore_case && has_partition_name(),
        }
    }

    /// Each is empty if the region's content has none, or cannot be opened.
    pub fn label_and_uuid(&self, region: &Region) -> (Vec<u8>, String) {
        match &region.content {
            Content::Volume(..) => {
                self.describe(region).map(|it| (it.label, it.serial)).unwrap_or_default()
            }
            Content::Foreign(found) => (found.label.clone(), found.uuid.clone()),
            _ => {
                let found = region.layer_signature.clone();
                found.map(|found| (found.label, found.uuid)).unwrap_or_default()
            }
        }
    }
}
