//! Finds the volumes that the first field of an fstab line stands for.

use std::cell::OnceCell;

use super::fstab::{self, Source};
use crate::driver::Driver;
use crate::error::Result;
use crate::files::read_text_file;
use crate::image::{ImageTree, Region};

type LabelAndUuid = (Vec<u8>, String);

pub struct Sources<'a> {
    tree: &'a ImageTree,
    /// Each locked volume, with its label and UUID once they are needed.
    volumes: Vec<(&'a Region, OnceCell<LabelAndUuid>)>,
    root: &'a Driver,
}

impl<'a> Sources<'a> {
    pub fn new(tree: &'a ImageTree, regions: &'a [Region], root: &'a Driver) -> Self {
        Self { tree, volumes: regions.iter().map(|it| (it, OnceCell::new())).collect(), root }
    }

    pub fn find(&self, source: &Source) -> Result<Vec<&'a Region>> {
        if let Source::Mapped { name, logical_volume } = source {
            let crypttab = read_text_file(self.root, b"/etc/crypttab")?.unwrap_or_default();
            let layer = fstab::encrypted_device(&crypttab, name).or(logical_volume.clone());
            return Ok(layer.map(|name| self.inside(&name)).unwrap_or_default());
        }
        let is_named = |(region, tags): &&(&Region, OnceCell<LabelAndUuid>)| {
            let tags = || tags.get_or_init(|| self.tree.label_and_uuid(region));
            let partition = region.partition.as_ref();
            match source {
                Source::Uuid(uuid) => !uuid.is_empty() && tags().1.eq_ignore_ascii_case(uuid),
                Source::Label(label) => !label.is_empty() && tags().0 == label.as_bytes(),
                Source::PartitionUuid(uuid) => {
                    partition.is_some_and(|it| it.uuid.eq_ignore_ascii_case(uuid))
                }
                Source::PartitionLabel(name) => partition.is_some_and(|it| it.name == *name),
                Source::Number(number) => region.number() == Some(*number),
                Source::Mapped { .. } | Source::OtherDevice | Source::Bind => false,
            }
        };
        Ok(self.volumes.iter().filter(is_named).map(|(region, _)| *region).collect())
    }

    /// The volumes in the regions that `name` fits, as `--volume` would take it.
    fn inside(&self, name: &str) -> Vec<&'a Region> {
        let named = self.tree.matching(name);
        let inner: Vec<_> = named.into_iter().flat_map(|it| self.tree.volumes_in(it)).collect();
        let volumes = self.volumes.iter().map(|(region, _)| *region);
        volumes.filter(|region| inner.iter().any(|it| it.id == region.id)).collect()
    }
}
