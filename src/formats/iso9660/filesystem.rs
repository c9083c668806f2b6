//! The calls of [`FileSystem`].

use std::sync::Arc;

use super::volume::{Naming, Volume, damaged_record};
use crate::cache::Cache;
use crate::error::{Errno, Result};
use crate::fs::{
    Attr, BootImage, Capabilities, Cookie, Description, DirEntry, FileOffset, FileSystem, Format,
    Health, Kind, NameRules, NodeId, Stores, Usage,
};

static NAMES: NameRules = NameRules::posix("ISO 9660");

impl Volume {
    fn shows_rock_ridge(&self) -> bool {
        matches!(self.naming, Naming::RockRidge(_))
    }

    /// The disc's size. A later session's own figure may or may not include the earlier sessions.
    fn size(&self) -> u64 {
        let own = self.session.primary.size();
        (self.session.start + own).min(self.cache.device().size().max(own))
    }
}

impl FileSystem for Volume {
    fn read_cache(&self) -> Option<&Arc<Cache>> {
        Some(&self.cache)
    }

    fn capabilities(&self) -> Capabilities {
        let mut stores = Stores::empty();
        if self.shows_rock_ridge() {
            stores = Stores::HARD_LINKS | Stores::SYMLINKS | Stores::SPECIAL_FILES;
            stores.set(Stores::OWNERS, !self.fallbacks.is_owner_given);
        }
        Capabilities {
            root: self.root,
            stores,
            names: &NAMES,
            cluster_size: self.session.primary.block_size.get().into(),
            max_file_size: i64::MAX as u64,
            atime_step: 1,
        }
    }

    fn health(&self) -> Health {
        Health { read_only: Some("ISO 9660 is a read-only format".into()), ..Health::default() }
    }

    fn notices(&self) -> Vec<String> {
        let missing = self.size().saturating_sub(self.cache.device().size());
        let cut_short = (missing > 0).then(|| {
            format!(
                "the image lacks the last {missing} bytes of its disc: copy or download it again"
            )
        });
        let udf = self.session.has_udf.then(|| {
            "the disc also has a UDF tree; if files are missing here, choose it with `--volume udf`"
                .into()
        });
        let stale = self.session.stale_successor.map(|start| {
            format!(
                "the session at byte {start} is ignored: it does not continue this disc, and was \
                 probably left by an earlier one"
            )
        });
        cut_short.into_iter().chain(udf).chain(stale).collect()
    }

    fn describe(&self) -> Result<Description> {
        let session = &self.session;
        let joliet_label = session.joliet.as_ref().and_then(|tree| tree.joliet_label());
        let features = [
            ("rock_ridge", self.has_rock_ridge),
            ("joliet", session.joliet.is_some()),
            ("el_torito", session.boot_catalog.is_some()),
            ("udf", session.has_udf),
        ];
        Ok(Description {
            format: Format::ISO9660,
            label: joliet_label.unwrap_or_else(|| session.primary.label()),
            serial: session.primary.written().map(|time| time.as_serial()).unwrap_or_default(),
            size: self.size(),
            geometry: vec![("session", session.number), ("session_offset", session.start)],
            features: features.iter().filter(|(_, has)| *has).map(|(it, _)| (*it).into()).collect(),
        })
    }

    fn boot_images(&self) -> Result<Vec<BootImage>> {
        self.read_boot_catalog()
    }

    fn usage(&self) -> Result<Usage> {
        Ok(Usage { clusters: self.size() / self.byte_of(1u32), name_max: 255, ..Usage::default() })
    }

    fn lookup(&self, dir: NodeId, name: &[u8]) -> Result<Attr> {
        self.getattr(self.listing(dir)?.find(name, !self.shows_rock_ridge())?)
    }

    fn getattr(&self, node: NodeId) -> Result<Attr> {
        Ok(self.attr(&self.node(node)?))
    }

    fn read_dir(
        &self,
        dir: NodeId,
        from: Cookie,
        visit: &mut dyn FnMut(DirEntry<'_>) -> bool,
    ) -> Result<()> {
        let listing = self.listing(dir)?;
        let ahead = listing.children.get(from.0 as usize..).unwrap_or_default();
        for (child, next) in ahead.iter().zip(from.0 + 1..) {
            if !visit(DirEntry {
                name: &child.name,
                id: child.id,
                kind: child.kind,
                next: Cookie(next),
            }) {
                return Ok(());
            }
        }
        listing.check_complete()
    }

    fn read(&self, file: NodeId, offset: FileOffset, buf: &mut [u8]) -> Result<usize> {
        self.read_file(&self.node(file)?, offset, buf)
    }

    fn read_link(&self, link: NodeId) -> Result<Vec<u8>> {
        let node = self.node(link)?;
        match node.entries.target {
            _ if node.kind != Kind::Symlink => Err(Errno::INVAL.into()),
            target if node.entries.is_target_cut || target.is_empty() || target.contains(&0) => {
                Err(damaged_record(node.at, "the link has no usable target"))
            }
            target => Ok(target),
        }
    }
}
