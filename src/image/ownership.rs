//! Decides whether the bytes of a volume may also be somebody else's.

use std::ops::Range;

use super::region::Role;
use super::summary::list_of;
use super::{Content, ImageTree, Region, Remedy, Selector};
use crate::device::ByteOffset;
use crate::layers::Class;
use crate::layers::partition::Doubt;

fn overlap(a: &Range<ByteOffset>, b: &Range<ByteOffset>) -> bool {
    a.start < b.end && b.start < a.end
}

impl ImageTree {
    /// Says that the region, or one around it, has the signatures of several formats. `--as`
    /// settles that.
    pub fn contest(&self, region: &Region) -> Option<String> {
        if self.is_format_stated(region) {
            return None;
        } else if let Some(newer) = self.newer_volume_inside(region) {
            return Some(newer);
        }
        // An offset leads past whatever lies around the volume.
        let depth = if region.role == Role::AtOffset { 1 } else { usize::MAX };
        let contested = self.foundations(region).take(depth).find(|it| !it.rivals.is_empty())?;
        let own = match &contested.content {
            Content::Volume(family, _) => format!("a volume of type {}", family.name()),
            Content::Layer(layer, _) | Content::Closed(Some(layer)) => layer.what().into(),
            _ => return None,
        };
        Some(format!(
            "{} may be {own}, or {}, as it has the signatures of both",
            self.title(contested),
            list_of(&contested.rivals)
        ))
    }

    /// Why writing to the volume could change bytes that belong to something else.
    pub(super) fn obstacle_to_writing(&self, region: &Region) -> Option<String> {
        if let Some(guess) = self.guess_behind(region) {
            return Some(guess);
        } else if self.is_format_stated(region) {
            return None;
        }
        let unread = || {
            let error = self.foundations(region).find_map(|it| it.unread.as_ref())?;
            Some(format!(
                "a part of the image that may show another format is unreadable ({error})"
            ))
        };
        let overlapped = || {
            let other = self.overlapping(region).into_iter().find(|(own, other)| {
                let is_live = other.role == Role::Listed && other.holds_anything();
                let is_same = own.offset.is_some() && own.offset == other.offset;
                is_live
                    && !other.is_disc()
                    && !is_same
                    && overlap(&self.used(own), &self.used(other))
            })?;
            Some(format!("the volume overlaps {} ({})", self.title(other.1), self.summary(other.1)))
        };
        // An offset leads past a layer's own rules, such as the segments of a logical volume.
        let inside_layer = || {
            let start = self.lineage(region).find(|it| it.role == Role::AtOffset)?.offset?;
            let layer = self.disk().layer.filter(|it| start > 0 && it.class() == Class::Mapper)?;
            Some(format!("the volume lies inside {}", layer.what()))
        };
        let why = self.contest(region).or_else(overlapped).or_else(inside_layer).or_else(unread)?;
        let format = region.family()?.signature();
        Some(format!("{why}: {}", self.settings.advice(Remedy::StateFormat { format })))
    }

    /// Why writing anywhere in the region could change bytes that belong to something else. The
    /// region's own content does not count: changing that is the purpose.
    pub(super) fn obstacle_to_raw_writing(&self, region: &Region) -> Option<String> {
        let mut around = self.lineage(region).skip(1).take_while(|it| it.id.0 >= self.disk.0);
        let is_container = |it: &Region| match it.content {
            Content::Layer(layer, _) => layer.class().is_file_format(),
            _ => false,
        };
        if region.id == self.disk || region.role == Role::AtOffset {
            return None;
        } else if around.any(is_container) {
            return Some("it lies in a container inside the disk: copy that out first".into());
        } else if region.device.size() < region.size {
            return Some("the image ends before it does: copy the image again".into());
        }
        let parent = self.region(region.parent?);
        let overlapped = || {
            let (_, other) = self.overlapping(region).into_iter().find(|(own, other)| {
                let siblings = own.parent.map(|id| self.children(self.region(id)));
                let is_live = siblings.is_some_and(|all| all.iter().any(|it| it.id == other.id));
                let bytes = own.range_in_parent().unwrap_or_default();
                is_live
                    && other.holds_anything()
                    && !other.is_disc()
                    && own.range_in_parent() != other.range_in_parent()
                    && overlap(&bytes, &self.used(other))
            })?;
            Some(format!("it overlaps {} ({})", self.title(other), self.summary(other)))
        };
        let unread = || {
            let error = self.foundations(parent).find_map(|it| it.unread.as_ref())?;
            Some(format!("a part of the image around it is unreadable ({error})"))
        };
        let doubt = || self.contest(parent).or_else(overlapped).or_else(unread);
        let with_way_out =
            |why| format!("{why}; to write anyway, use the file `disk` of `mount --raw`");
        self.guess_in_table(region).or_else(|| doubt().map(with_way_out))
    }

    /// Why the volume's free space may hold something else's data.
    pub(super) fn obstacle_to_trusting_free_space(&self, region: &Region) -> Option<String> {
        let is_doubtful = |it: &Region| {
            let doubt = it.table().and_then(|table| table.doubt);
            matches!(doubt, Some(Doubt::SectorSize | Doubt::Liveness))
        };
        let is_in_the_way = |(own, other): &(&Region, &Region)| match other.role {
            Role::UnderTable if other.is_volume() && !other.is_intact_volume() => false,
            Role::UnderTable => {
                self.used(own).start > 0 && overlap(&self.used(own), &self.used(other))
            }
            _ => true,
        };
        let disk = self.disk();
        let lies_in_another = region.role == Role::AtOffset
            && disk.table().is_none()
            && (disk.is_intact_volume() || !disk.is_volume() && disk.holds_anything())
            && region.offset.is_some_and(|start| (1..self.extent(disk)).contains(&start));
        if lies_in_another || self.overlapping(region).iter().any(is_in_the_way) {
            Some("it overlaps another volume or partition".into())
        } else if self.lineage(region).any(is_doubtful) {
            Some("the partition table is in doubt".into())
        } else {
            self.obstacle_to_writing(region)
        }
    }

    /// Why the volume must not be written: finding it took a guess.
    fn guess_behind(&self, region: &Region) -> Option<String> {
        if region.role == Role::AtOffset || self.is_hybrid_disc(region) {
            return None;
        }
        let doubt = self.lineage(region).find_map(|it| it.table()?.doubt)?;
        match (doubt, &self.settings.selector) {
            (_, Selector::Offset(_)) => None,
            (_, Selector::Only) if region.role == Role::UnderTable => Some(format!(
                "a partition table lies over this volume, and either may be a leftover: {}",
                self.settings.advice(Remedy::ChooseVolumeOrPartition)
            )),
            (Doubt::SectorSize, _) => self.guess_in_table(region),
            (Doubt::SectorSizeFromVolumes | Doubt::Liveness, _) => None,
        }
    }

    /// Why the partition must not be formatted or moved: where it lies is a guess.
    pub fn guess_in_table(&self, region: &Region) -> Option<String> {
        let mut doubts = self.lineage(region).filter_map(|it| it.table()?.doubt);
        doubts.any(|doubt| doubt != Doubt::Liveness).then(|| {
            format!(
                "the partition table may count in sectors of 512 or of 4096 bytes: {}",
                self.settings.advice(Remedy::StateSectorSize)
            )
        })
    }

    /// Pairs of the region, or one around it, and a sibling that shares bytes with it.
    fn overlapping<'a>(&'a self, region: &'a Region) -> Vec<(&'a Region, &'a Region)> {
        let mut pairs = Vec::new();
        for own in self.foundations(region) {
            let (Some(range), Some(parent)) = (own.range_in_parent(), own.parent) else { continue };
            let shares_bytes = |other: &&Region| {
                other.id != own.id
                    && matches!(other.role, Role::Listed | Role::UnderTable)
                    && !other.is_extended_partition()
                    && other.range_in_parent().is_some_and(|it| overlap(&it, &range))
            };
            let siblings = self.all_children(self.region(parent));
            pairs.extend(siblings.filter(shares_bytes).map(|other| (own, other)));
        }
        pairs
    }

    /// The bytes of its parent that the region's content takes.
    fn used(&self, region: &Region) -> Range<ByteOffset> {
        let start = region.range_in_parent().map_or(0, |range| range.start);
        start..start.saturating_add(self.extent(region))
    }

    /// How many bytes the region's content takes. Content that does not say takes them all.
    pub fn extent(&self, region: &Region) -> u64 {
        let stated = match &region.content {
            Content::Volume(..) => self.describe(region).ok().map(|volume| volume.size),
            Content::Foreign(found) => found.size,
            _ => None,
        };
        stated.map_or(region.size, |size| size.min(region.size))
    }
}
