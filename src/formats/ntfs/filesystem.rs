//! The calls of [`FileSystem`].
//!
//! A node's id is the number of its base record. A named stream that is opened as `file:stream`
//! also has its index among the file's attributes, plus one, in the bits above those.

use std::ops::Range;
use std::sync::Arc;

use super::content::WOF_STREAM;
use super::directory::{I30, STALE_ID};
use super::disk::attribute::AttributeType;
use super::disk::name::{MAX_NAME, to_bytes};
use super::disk::record::RecordNumber;
use super::disk::reparse::Special;
use super::node::Node;
use super::stream::Stream;
use super::volume::{Volume, reused};
use crate::cache::Cache;
use crate::device::ByteOffset;
use crate::error::{Errno, Result};
use crate::fs::{
    Attr, Capabilities, Cookie, Description, DirEntry, DosAttributes, FileOffset, FileSystem,
    Format, Health, Kind, NameRules, NodeFlags, NodeId, Seek, Stores, Undelete, Usage,
};
use crate::text::shortfall;

static NAMES: NameRules =
    NameRules { ignores_case: true, has_aliases: true, ..NameRules::posix("NTFS") };

const RECORD_BITS: u32 = 48;
/// Linux's limits on an extended attribute.
const XATTR_SIZE_MAX: u64 = 64 << 10;
const XATTR_NAME_MAX: usize = 255;
const XATTR_PREFIX: &[u8] = b"user.";

/// The named data streams that a user stored, with their indices and names.
fn named_streams(node: &Node) -> impl Iterator<Item = (usize, &Stream, Vec<u8>)> {
    let is_wof = matches!(node.special, Special::Wof(..));
    let streams = node.streams.iter().enumerate().filter(move |(_, stream)| {
        let is_internal = is_wof && stream.is(AttributeType::DATA, WOF_STREAM);
        stream.kind == AttributeType::DATA && !stream.name.is_empty() && !is_internal
    });
    streams.map(|(index, stream)| (index, stream, to_bytes(&stream.name)))
}

fn named_stream_of(node: &Node, id: NodeId) -> Option<&Stream> {
    node.streams.get(((id.0 >> RECORD_BITS) as usize).checked_sub(1)?)
}

/// The stream that reading `id` gives. The files in `$Extend` have none.
fn content_of(node: &Node, id: NodeId) -> Result<Option<&Stream>> {
    match named_stream_of(node, id) {
        Some(stream) => Ok(Some(stream)),
        None if node.kind() == Kind::Directory => Err(Errno::ISDIR.into()),
        None if node.streams.iter().any(|it| it.kind == AttributeType::INDEX_ROOT) => {
            Ok(node.data())
        }
        None if named_streams(node).next().is_some() => Ok(node.data()),
        None => node.require_data().map(Some),
    }
}

fn has_program_name(node: &Node) -> bool {
    let extension = node.links.first().and_then(|link| link.name.last_chunk::<4>());
    extension.is_some_and(|found| {
        [b".exe", b".com", b".bat"].iter().any(|known| found.eq_ignore_ascii_case(*known))
    })
}

impl Volume {
    fn node_of(&self, id: NodeId) -> Result<Arc<Node>> {
        let number = RecordNumber(id.0 & ((1 << RECORD_BITS) - 1));
        if id.0 & STALE_ID == 0 { self.node(number) } else { Err(reused(number)) }
    }

    fn directory_of(&self, id: NodeId) -> Result<Arc<Node>> {
        let node = self.node_of(id)?;
        if id.0 >> RECORD_BITS == 0 { Ok(node) } else { Err(Errno::NOTDIR.into()) }
    }

    fn attr(&self, node: &Node, id: NodeId) -> Result<Attr> {
        let named = named_stream_of(node, id);
        let kind = if named.is_some() { Kind::File } else { node.kind() };
        let stream = match kind {
            Kind::Directory => node.stream(AttributeType::INDEX_ALLOCATION, I30),
            _ => named.or(node.data()),
        };
        let stored = match node.special {
            Special::Wof(..) if named.is_none() => node.stream(AttributeType::DATA, WOF_STREAM),
            _ => stream,
        };
        let stored =
            stored.map_or(0, |it| if it.resident.is_some() { it.size } else { it.allocated });
        let fallbacks = &self.fallbacks;
        let permissions = match kind {
            Kind::Symlink => 0o777,
            Kind::Directory => 0o777 & !fallbacks.dir_mask,
            _ if fallbacks.show_exec && !has_program_name(node) => 0o666 & !fallbacks.file_mask,
            _ => 0o777 & !fallbacks.file_mask,
        };
        Ok(Attr {
            id,
            generation: node.header.sequence_number.get().into(),
            kind,
            permissions,
            links: node.links.len().max(1) as u32,
            uid: fallbacks.uid,
            gid: fallbacks.gid,
            size: match kind {
                Kind::Symlink => self.link_target(node)?.len() as u64,
                _ => stream.map_or(0, |stream| stream.size),
            },
            sectors: stored.div_ceil(512),
            rdev: if let Special::Node(_, number) = node.special { number } else { 0 },
            atime: node.info.last_access_time.decode(),
            mtime: node.info.last_data_change_time.decode(),
            ctime: node.info.last_mft_change_time.decode(),
            birth: Some(node.info.creation_time.decode()),
            flags: NodeFlags::empty(),
        })
    }

    /// Looks up `file:stream`.
    fn lookup_stream(&self, dir: &Node, name: &[u8]) -> Result<Attr> {
        let colon = name.iter().rposition(|byte| *byte == b':').ok_or(Errno::NOENT)?;
        let (node, _) = self.find(dir, &name[..colon])?;
        let found = named_streams(&node).find(|(_, _, stream)| *stream == name[colon + 1..]);
        let ordinal = found.and_then(|(index, ..)| i16::try_from(index + 1).ok());
        let ordinal = ordinal.ok_or(Errno::NOENT)? as u64;
        self.attr(&node, NodeId(ordinal << RECORD_BITS | node.number.0))
    }
}

impl FileSystem for Volume {
    fn read_cache(&self) -> Option<&Arc<Cache>> {
        Some(&self.cache)
    }

    fn undelete(&self) -> Option<&dyn Undelete> {
        Some(self)
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities {
            root: NodeId(RecordNumber::ROOT.0),
            stores: Stores::all() - Stores::OWNERS - Stores::FLAGS,
            names: &NAMES,
            cluster_size: self.geometry.cluster_size as u32,
            max_file_size: i64::MAX as u64,
            atime_step: 0,
        }
    }

    fn health(&self) -> Health {
        Health {
            unclean: !self.shutdown_notices.is_empty() || !self.backups_used.is_empty(),
            needs_recovery: false,
            read_only: Some("platterfs only reads NTFS volumes".into()),
        }
    }

    fn notices(&self) -> Vec<String> {
        let has = self.cache.device().size();
        let needs = self.geometry.clusters * self.geometry.cluster_size;
        let cut_short = (has < needs).then(|| {
            format!("the image is cut short: {}; copy it again", shortfall(has, needs, "a volume"))
        });
        let backups = self.backups_used.iter().map(|used| format!("{used}; run `ntfsfix`"));
        cut_short.into_iter().chain(backups).chain(self.shutdown_notices.clone()).collect()
    }

    fn describe(&self) -> Result<Description> {
        let geometry = &self.geometry;
        let information = self.information()?;
        Ok(Description {
            format: Format::NTFS,
            label: self.label()?,
            serial: format!("{:016X}", geometry.serial),
            size: geometry.size,
            geometry: vec![
                ("sector_size", geometry.sector_size),
                ("mft_record_size", geometry.record_size),
                ("mft_records", self.record_count()),
            ],
            features: vec![format!("v{}.{}", information.major_ver, information.minor_ver)],
        })
    }

    fn usage(&self) -> Result<Usage> {
        let free = self.count_free_clusters()?;
        Ok(Usage {
            clusters: self.geometry.clusters,
            free,
            available: free,
            name_max: MAX_NAME as u32,
            ..Usage::default()
        })
    }

    fn free_ranges(&self, visit: &mut dyn FnMut(Range<ByteOffset>)) -> Result<()> {
        self.verified_free_space()?.into_iter().for_each(visit);
        Ok(())
    }

    fn lookup(&self, dir: NodeId, name: &[u8]) -> Result<Attr> {
        let node = self.directory_of(dir)?;
        match name {
            _ if node.kind() != Kind::Directory => Err(Errno::NOTDIR.into()),
            b"." => self.attr(&node, dir),
            b".." => self.getattr(NodeId(self.parent_of(&node)?.0)),
            _ => match self.find(&node, name) {
                Ok((child, _)) => self.attr(&child, NodeId(child.number.0)),
                Err(error) if error.is(Errno::NOENT) => self.lookup_stream(&node, name),
                Err(error) => Err(error),
            },
        }
    }

    fn getattr(&self, node: NodeId) -> Result<Attr> {
        self.attr(&*self.node_of(node)?, node)
    }

    fn find_by_id(&self, node: NodeId) -> Result<Attr> {
        match self.node(RecordNumber(node.0)) {
            Err(error) if error.is_damage() => Err(Errno::STALE.into()),
            found => self.attr(&*found?, node),
        }
    }

    fn dos_attributes(&self, node: NodeId) -> Result<DosAttributes> {
        Ok(DosAttributes::from_bits_truncate(self.node_of(node)?.info.attributes().bits() as u8))
    }

    fn read_dir(
        &self,
        dir: NodeId,
        from: Cookie,
        visit: &mut dyn FnMut(DirEntry<'_>) -> bool,
    ) -> Result<()> {
        self.list(&*self.directory_of(dir)?, from, visit)
    }

    fn read(&self, file: NodeId, offset: FileOffset, buf: &mut [u8]) -> Result<usize> {
        let node = self.node_of(file)?;
        let stream = content_of(&node, file)?;
        stream.map_or(Ok(0), |stream| self.read_content(&node, stream, offset.0, buf))
    }

    fn seek(&self, file: NodeId, offset: FileOffset, target: Seek) -> Result<FileOffset> {
        let node = self.node_of(file)?;
        let stream = content_of(&node, file)?.ok_or(Errno::NXIO)?;
        self.seek_in(&node, stream, offset.0, target).map(FileOffset)
    }

    fn read_link(&self, link: NodeId) -> Result<Vec<u8>> {
        self.link_target(&*self.node_of(link)?)
    }

    fn get_xattr(&self, node: NodeId, name: &[u8]) -> Result<Vec<u8>> {
        let name = name.strip_prefix(XATTR_PREFIX).filter(|_| node.0 >> RECORD_BITS == 0);
        let name = name.ok_or(Errno::NODATA)?;
        let node = self.node_of(node)?;
        let (_, stream, _) = named_streams(&node).find(|it| it.2 == name).ok_or(Errno::NODATA)?;
        if stream.size > XATTR_SIZE_MAX {
            return Err(Errno::TOOBIG.into());
        }
        let mut value = vec![0; stream.size as usize];
        self.read_content(&node, stream, 0, &mut value)?;
        Ok(value)
    }

    fn list_xattrs(&self, id: NodeId) -> Result<Vec<Vec<u8>>> {
        let node = self.node_of(id)?;
        let streams = named_streams(&node).filter(|_| id.0 >> RECORD_BITS == 0);
        let names = streams.map(|(_, _, name)| [XATTR_PREFIX, &name].concat());
        Ok(names.filter(|name| name.len() <= XATTR_NAME_MAX && !name.contains(&0)).collect())
    }
}
