//! Collects the regions that a layer opens together, such as the physical volumes of a volume group.

use std::sync::Arc;

use super::region::RegionId;
use super::{Content, ImageTree, Region};
use crate::layers::{self, Group, Layer, Mapping};

struct Waiting {
    layer: &'static dyn Layer,
    group: Group,
    members: Vec<RegionId>,
}

/// The groups that a survey has met and not yet opened.
#[derive(Default)]
pub(super) struct Groups(Vec<Waiting>);

impl Groups {
    pub fn join(&mut self, layer: &'static dyn Layer, group: Group, member: RegionId) {
        match self.0.iter_mut().find(|it| it.layer.name() == layer.name() && it.group == group) {
            Some(waiting) => waiting.members.push(member),
            None => self.0.push(Waiting { layer, group, members: vec![member] }),
        }
    }

    /// The next group to open. A RAID comes before a volume group, since it may hold one of its
    /// members. Regions of no particular group are offered to each, and come last by themselves.
    fn take_next(&mut self) -> Option<(&'static dyn Layer, Group, Vec<RegionId>)> {
        let order = |it: &Waiting| {
            (
                layers::all().position(|layer| layer.name() == it.layer.name()),
                it.group == Group::Any,
            )
        };
        let index = (0..self.0.len()).min_by_key(|index| order(&self.0[*index]))?;
        let Waiting { layer, group, mut members } = self.0.remove(index);
        let is_offered = |it: &&Waiting| it.layer.name() == layer.name() && it.group == Group::Any;
        members.extend(self.0.iter().filter(is_offered).flat_map(|it| &it.members));
        Some((layer, group, members))
    }
}

impl ImageTree {
    /// Opens each group, and any that its children form.
    pub(super) fn open_groups(&mut self, mut groups: Groups) {
        while let Some((layer, group, mut members)) = groups.take_next() {
            if group == Group::Any {
                members.retain(|member| self.region(*member).group.is_empty());
                members.into_iter().for_each(|it| self.open_group(layer, &[it], &mut groups));
            } else {
                self.open_group(layer, &members, &mut groups);
            }
        }
    }

    fn open_group(&mut self, layer: &'static dyn Layer, members: &[RegionId], groups: &mut Groups) {
        let failure = self.descend(layer, members, groups).err().map(Arc::new);
        for (index, member) in members.iter().enumerate() {
            // A signature inside a child is the child's. An only child, the data of a mirror, has
            // the same place in every member.
            let stores = |child: &Region, at: &u64| match &child.mapping {
                Mapping::Extents(extents) if child.holds_anything() => extents.iter().any(|it| {
                    (it.member == index || child.name.is_empty()) && it.range.contains(at)
                }),
                _ => false,
            };
            let mut rivals = self.region(*member).rivals.clone();
            rivals.retain(|rival| {
                !self.all_children(self.region(members[0])).any(|it| stores(it, &rival.magic.start))
            });
            let region = &mut self.regions[member.0];
            region.rivals = rivals;
            region.group = members.to_vec();
            if let Some(error) = &failure {
                region.content = Content::Unreadable(error.clone());
            }
        }
    }
}
