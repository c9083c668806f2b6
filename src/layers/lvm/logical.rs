//! The logical volumes of a volume group: where each is stored, and whether it may be written.

use std::collections::HashMap;
use std::ops::Range;
use std::sync::Arc;

use super::damaged;
use super::physical::{Metadata, PhysicalVolume};
use super::text::{Parsed, Section, Value};
use crate::device::{ByteOffset, Device, SECTOR, Segment, Stripe};
use crate::error::{Error, Result};
use crate::layers::{Child, Mapping};

const MAX_VOLUMES: usize = 2048;
/// No volume is larger, which keeps sums of offsets from overflowing.
const MAX_SIZE: u64 = 1 << 61;
const USE_LINUX: &str = "activate it with `vgchange -ay`, and use its device in /dev/mapper";

/// The area of a physical volume that is divided into extents.
struct DataArea<'a> {
    id: &'a str,
    /// `None` if the image lacks this physical volume.
    member: Option<usize>,
    pe_start: ByteOffset,
    pe_count: u64,
}

/// The way in which another volume depends on this one.
#[derive(Clone, Copy)]
enum Dependency {
    Origin,
    MergingOrigin,
    SnapshotStore,
}

pub struct VolumeGroup<'a> {
    metadata: &'a Metadata,
    members: &'a [Arc<dyn Device>],
    physical: &'a [PhysicalVolume],
    extent_size: u64,
    areas: HashMap<&'a str, DataArea<'a>>,
    dependencies: HashMap<&'a str, Dependency>,
}

fn bytes(count: u64, unit: u64) -> Parsed<u64> {
    let size = count.checked_mul(unit).filter(|size| *size <= MAX_SIZE);
    size.ok_or_else(|| "a size is out of range".into())
}

fn segments(volume: &Section) -> impl Iterator<Item = &Section> {
    volume.sections().map(|(_, segment)| segment)
}

impl<'a> VolumeGroup<'a> {
    /// `physical` has the label of each of the `members`.
    pub fn new(
        metadata: &'a Metadata,
        members: &'a [Arc<dyn Device>],
        physical: &'a [PhysicalVolume],
    ) -> Parsed<Self> {
        let group = metadata.group();
        let mut areas = HashMap::new();
        for (name, volume) in group.sections_of("physical_volumes") {
            let id = volume.text("id").ok_or("a physical volume has no `id`")?;
            let uuid = id.replace('-', "");
            let area = DataArea {
                id,
                member: physical.iter().position(|it| it.uuid == uuid),
                pe_start: bytes(volume.number("pe_start")?, SECTOR as u64)?,
                pe_count: volume.number("pe_count")?,
            };
            areas.insert(name, area);
        }
        if group.sections_of("logical_volumes").count() > MAX_VOLUMES {
            return Err(format!("it has more than the limit of {MAX_VOLUMES} logical volumes"));
        }
        let mut dependencies = HashMap::new();
        for segment in group.sections_of("logical_volumes").flat_map(|(_, it)| segments(it)) {
            let merging_store = segment.text("merging_store");
            if let Some(store) = segment.text("cow_store").or(merging_store) {
                dependencies.insert(store, Dependency::SnapshotStore);
            }
            match segment.text("origin").or(segment.text("external_origin")) {
                Some(origin) if merging_store.is_some() => {
                    dependencies.insert(origin, Dependency::MergingOrigin);
                }
                Some(origin) => _ = dependencies.entry(origin).or_insert(Dependency::Origin),
                None => {}
            }
        }
        let extent_size = bytes(group.number("extent_size")?, SECTOR as u64)?;
        Ok(Self { metadata, members, physical, extent_size, areas, dependencies })
    }

    /// The volumes that `lvs` lists.
    pub fn children(&self) -> Vec<Child> {
        let mut children = Vec::new();
        let mut stored = Vec::new();
        for (name, volume) in self.metadata.group().sections_of("logical_volumes") {
            let child = self.child(name, volume);
            if let Mapping::Extents(extents) = &child.mapping {
                stored.extend(extents.iter().map(|it| (it.member, it.range.clone())));
            }
            // A snapshot is known by the name of its store. The volume that links it to its origin
            // is internal.
            let is_link = segments(volume).any(|it| it.text("type") == Some("snapshot"));
            let is_store = matches!(self.dependencies.get(name), Some(Dependency::SnapshotStore));
            if is_store || volume.has_status("VISIBLE") && !is_link {
                children.push(child);
            }
        }
        if let Some(why) = self.obstacle_to_writing(stored) {
            children.iter_mut().for_each(|child| child.read_only = Some(why.clone()));
        }
        children
    }

    /// Why no volume of the group may be written. `stored` has the ranges of all of them.
    fn obstacle_to_writing(&self, mut stored: Vec<(usize, Range<ByteOffset>)>) -> Option<String> {
        for (member, volume) in self.physical.iter().enumerate() {
            if self.physical[..member].iter().any(|other| other.uuid == volume.uuid) {
                return Some(
                    "two LVM physical volumes have the same UUID, and the first is read: give one \
                     a new UUID with `vgimportclone`"
                        .into(),
                );
            }
            stored.extend(volume.reserved.iter().map(|range| (member, range.clone())));
        }
        stored.sort_by_key(|(member, range)| (*member, range.start));
        let overlaps =
            stored.windows(2).any(|it| it[0].0 == it[1].0 && it[1].1.start < it[0].1.end);
        overlaps.then(|| "the LVM metadata gives the same bytes to two owners: run `vgck`".into())
    }

    fn child(&self, name: &str, volume: &Section) -> Child {
        let path = format!("{}/{name}", self.metadata.name);
        let dependency = self.dependencies.get(name);
        let refuse = |what| Err(Error::Unsupported(format!("{path} is {what}: {USE_LINUX}")));
        let mapped = match dependency {
            Some(Dependency::SnapshotStore) => {
                refuse("an LVM snapshot, which platterfs does not open")
            }
            Some(Dependency::MergingOrigin) => refuse("being replaced by its LVM snapshot"),
            _ => self.map(&path, volume),
        };
        let segments = match mapped {
            Ok(segments) => segments,
            Err(error) => {
                let counts = segments(volume).filter_map(|it| it.number("extent_count").ok());
                let size = bytes(counts.fold(0, u64::saturating_add), self.extent_size);
                return Child::refused(path, size.unwrap_or(0), error);
            }
        };
        let mut stored = segments.iter().flat_map(Segment::stored);
        let is_truncated = stored.any(|(member, range)| range.end > self.members[member].size());
        drop(stored);
        let read_only = if dependency.is_some() {
            Some(format!(
                "{path} is the origin of an LVM snapshot, which a write would corrupt: remove the \
                 snapshot with `lvremove`"
            ))
        } else if !volume.has_status("WRITE") {
            Some(format!("LVM marks {path} as read-only: change that with `lvchange -p rw`"))
        } else {
            is_truncated.then(|| {
                format!("{path} reaches past the end of its physical volume: copy the image again")
            })
        };
        Child { read_only, ..Child::of_segments(path, self.members, segments) }
    }

    fn map(&self, path: &str, volume: &Section) -> Result<Vec<Segment>> {
        let mut sections: Vec<_> = segments(volume).collect();
        sections.sort_by_key(|section| section.number("start_extent").ok());
        let mut mapped = Vec::new();
        let mut end = 0;
        for section in sections {
            let segment = self.segment(path, section)?;
            let start = section.number("start_extent").and_then(|it| bytes(it, self.extent_size));
            if start != Ok(end) {
                return Err(damaged(format_args!("the segments of {path} leave a gap or overlap")));
            }
            end += segment.len;
            mapped.push(segment);
        }
        Ok(mapped)
    }

    fn segment(&self, path: &str, section: &Section) -> Result<Segment> {
        let kind = section.text("type").unwrap_or_default();
        if kind != "striped" && kind != "linear" {
            return Err(Error::Unsupported(format!(
                "{path} is an LVM volume of type {kind}, and platterfs opens only linear and \
                 striped ones: {USE_LINUX}"
            )));
        }
        let invalid = || damaged(format_args!("a segment of {path} is invalid"));
        let extent_count = section.number("extent_count").map_err(damaged)?;
        let stripe_count = section.number("stripe_count").map_err(damaged)?;
        let (pairs, rest) = section.list("stripes").as_chunks::<2>();
        if pairs.is_empty() || pairs.len() as u64 != stripe_count || !rest.is_empty() {
            return Err(invalid());
        }
        let len = bytes(extent_count, self.extent_size).map_err(damaged)?;
        let chunk = match stripe_count {
            1 => len,
            _ => section.number("stripe_size").and_then(|it| bytes(it, 512)).map_err(damaged)?,
        };
        if len == 0
            || !extent_count.is_multiple_of(stripe_count)
            || !(len / stripe_count).is_multiple_of(chunk)
        {
            return Err(invalid());
        }
        let mut stripes = Vec::new();
        for pair in pairs {
            let [Value::Text(name), Value::Number(first)] = pair else { return Err(invalid()) };
            let Some(area) = self.areas.get(name.as_str()) else {
                return Err(Error::Unsupported(format!(
                    "{path} is stored in the LVM volume {name}, as during a `pvmove`: {USE_LINUX}"
                )));
            };
            let member = area.member.ok_or_else(|| {
                Error::Unsupported(format!(
                    "{path} needs the LVM physical volume {}, which is missing from this image: \
                     attach all disks of the group to Linux",
                    area.id
                ))
            })?;
            if first.saturating_add(extent_count / stripe_count) > area.pe_count {
                return Err(invalid());
            }
            let start = area.pe_start + bytes(*first, self.extent_size).map_err(damaged)?;
            stripes.push(Stripe { member, start });
        }
        Ok(Segment { len, stripes, chunk })
    }
}
