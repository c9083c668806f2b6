//! The calls of [`FileSystem`].

use std::ops::Range;
use std::sync::Arc;

use super::descriptors::LastAnchor;
use super::disk::text;
use super::partitions::Map;
use super::space::Replica;
use super::volume::{Volume, revision_name};
use crate::cache::Cache;
use crate::device::ByteOffset;
use crate::error::{Errno, Result};
use crate::fs::{
    Attr, Capabilities, Cookie, Description, DirEntry, FileOffset, FileSystem, Format, Health,
    Kind, NameRules, NodeId, Seek, Stores, Usage,
};

static NAMES: NameRules = NameRules::posix("UDF");

impl FileSystem for Volume {
    fn read_cache(&self) -> Option<&Arc<Cache>> {
        Some(&self.space.cache)
    }

    fn capabilities(&self) -> Capabilities {
        let mut stores = Stores::all() - Stores::XATTRS - Stores::FLAGS;
        stores.set(Stores::OWNERS, !self.fallbacks.is_owner_given);
        Capabilities {
            root: self.root,
            stores,
            names: &NAMES,
            cluster_size: self.space.block_size as u32,
            max_file_size: i64::MAX as u64,
            atime_step: 0,
        }
    }

    fn health(&self) -> Health {
        Health {
            unclean: self.is_unclean(),
            read_only: Some("platterfs only reads UDF volumes".into()),
            ..Health::default()
        }
    }

    fn notices(&self) -> Vec<String> {
        let missing = self.size().saturating_sub(self.space.cache.device().size());
        let truncated = (missing > 0).then(|| {
            format!(
                "the image lacks the last {missing} bytes of its volume: copy or download it again"
            )
        });
        let unclean = self.is_unclean().then(|| {
            "the UDF volume was not cleanly unmounted, so recent changes may be missing".into()
        });
        let has_later_session =
            self.space.has_later_writes || self.descriptors.last_anchor == Some(LastAnchor::Other);
        let later = has_later_session.then(|| {
            "the image ends with another UDF session or an unfinished one, which is not read, so \
             recent changes may be missing; try Linux's udf driver with `session=`"
                .into()
        });
        truncated.into_iter().chain(unclean).chain(later).collect()
    }

    fn describe(&self) -> Result<Description> {
        let logical = &self.descriptors.logical;
        let volume_set =
            self.descriptors.primary.map(|it| text::dstring(&it.volume_set_identifier));
        let revision = revision_name(logical.domain_identifier.udf_revision.get());
        let maps = self.maps.iter().filter_map(|(_, map)| map.feature()).map(String::from);
        Ok(Description {
            format: Format::UDF,
            label: text::dstring(&logical.logical_volume_identifier).into_bytes(),
            serial: text::serial(&volume_set.unwrap_or_default()),
            size: self.size(),
            geometry: vec![("sector_size", self.space.block_size)],
            features: [format!("udf_{revision}")].into_iter().chain(maps).collect(),
        })
    }

    fn usage(&self) -> Result<Usage> {
        let clusters = self.size() / self.space.block_size;
        let counts = self.maps.iter().zip(&self.descriptors.free_blocks);
        let physical = counts.filter(|((_, map), _)| matches!(map, Map::Plain | Map::Sparable(_)));
        let free: u64 = physical.filter_map(|(_, free)| free.map(u64::from)).sum();
        let free = if self.is_write_once() { 0 } else { free.min(clusters) };
        Ok(Usage { clusters, free, available: free, name_max: 255, ..Usage::default() })
    }

    fn free_ranges(&self, visit: &mut dyn FnMut(Range<ByteOffset>)) -> Result<()> {
        self.visit_free_ranges(visit)
    }

    fn lookup(&self, dir: NodeId, name: &[u8]) -> Result<Attr> {
        self.attr(self.listing(dir)?.find(name)?.into())
    }

    fn getattr(&self, node: NodeId) -> Result<Attr> {
        self.attr(node)
    }

    fn read_dir(
        &self,
        dir: NodeId,
        from: Cookie,
        visit: &mut dyn FnMut(DirEntry<'_>) -> bool,
    ) -> Result<()> {
        let listing = self.listing(dir)?;
        let ahead = listing.children.get(from.0 as usize..).unwrap_or_default();
        for (index, child) in ahead.iter().enumerate() {
            let id = child.address.into();
            let kind = match child.is_directory {
                true => Ok(Kind::Directory),
                false => self.node(id).map(|(_, kind)| kind),
            };
            let kind = match kind {
                // The name stays listed, and its lookup reports the damage.
                Err(error) if error.is_damage() => Kind::File,
                kind => kind?,
            };
            let next = Cookie(from.0 + index as u64 + 1);
            if !visit(DirEntry { name: &child.name, id, kind, next }) {
                return Ok(());
            }
        }
        listing.check_complete()
    }

    fn read(&self, file: NodeId, offset: FileOffset, buf: &mut [u8]) -> Result<usize> {
        self.space.read(&*self.content(file)?, offset, buf, Replica::Main)
    }

    fn seek(&self, file: NodeId, offset: FileOffset, target: Seek) -> Result<FileOffset> {
        self.content(file)?.seek(offset, target)
    }

    fn read_link(&self, link: NodeId) -> Result<Vec<u8>> {
        match self.node(link)? {
            (node, Kind::Symlink) => self.link_target(&node),
            _ => Err(Errno::INVAL.into()),
        }
    }
}
