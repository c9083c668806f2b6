//! Finds a disk that is one of several in an archive, for the commands that take a whole disk.

use super::{Content, ImageTree, Region, Selector};
use crate::device::ByteOffset;
use crate::error::Result;

impl ImageTree {
    /// As [`ImageTree::find`]. For a member of an archive, it is the disk inside that member's
    /// containers.
    pub fn find_unpacked(&mut self, selector: &Selector) -> Result<Region> {
        let mut region = self.find(selector)?;
        if region.as_file.is_some() && matches!(region.content, Content::Closed(_)) {
            self.choose_closed(region.path.clone());
            region = self.find(selector)?;
        }
        while region.as_file.is_some() {
            let inner = self.children(&region);
            match (&region.content, &inner[..]) {
                (Content::Unreadable(error), _) => return Err(error.duplicate()),
                (Content::Layer(layer, _), [only]) if layer.class().is_file_format() => {
                    region = (*only).clone();
                }
                _ => break,
            }
        }
        Ok(region)
    }

    /// What follows the name of the archive's only disk in `name`, if `name` starts with that. Paths
    /// in the tree start at the disk, so they lack it.
    pub(super) fn after_member_name<'a>(&self, name: &'a str) -> Option<&'a str> {
        let members = self.lineage(self.disk()).filter(|region| !region.name.is_empty());
        let mut rests = members.filter_map(|member| name.strip_prefix(&*member.name));
        rests.find_map(|rest| rest.strip_prefix('/').or(rest.is_empty().then_some(rest)))
    }

    /// Where `inner` starts in `outer`, if it is a plain range of that region's bytes.
    pub fn offset_within(&self, inner: &Region, outer: &Region) -> Option<ByteOffset> {
        let mut offset: ByteOffset = 0;
        for region in self.lineage(inner) {
            if region.id == outer.id {
                return Some(offset);
            }
            offset = offset.checked_add(region.range_in_parent()?.start)?;
        }
        None
    }
}
