//! Searching and listing a directory's index.

use std::cmp::Ordering;
use std::sync::Arc;

use super::disk::attribute::{AttributeType, FileAttributes};
use super::disk::index::IndexNode;
use super::disk::name::{FileName, MAX_NAME, to_units, units};
use super::disk::record::{RecordNumber, Reference};
use super::node::Node;
use super::stream::{Stream, damaged};
use super::volume::Volume;
use crate::error::{Errno, Result};
use crate::fs::{Cookie, DirEntry, Kind, NodeId};

/// The name of the attributes that make up a directory's index.
pub const I30: &str = "$I30";
/// The bit that marks the id of an entry whose record now holds another file.
pub const STALE_ID: u64 = 1 << 63;
/// No real tree is this deep, so a search that gets further is in a loop.
const MAX_DEPTH: usize = 64;
const UPCASE_SIZE: u64 = 2 << 16;
/// A cookie is the ordinal of a node, shifted by this, plus the ordinal of an entry in it. The dots
/// are node 0, the root is node 1, and the index blocks follow.
const ENTRY_BITS: u32 = 16;
const FIRST_BLOCK: u64 = 2;

struct Index<'a> {
    volume: &'a Volume,
    dir: &'a Node,
    root: IndexNode<'a>,
    block_size: u64,
}

impl<'a> Index<'a> {
    fn open(volume: &'a Volume, dir: &'a Node) -> Result<Self> {
        if dir.kind() != Kind::Directory {
            return Err(Errno::NOTDIR.into());
        }
        let value = dir.stream(AttributeType::INDEX_ROOT, I30).and_then(|it| it.resident.as_ref());
        let parsed = value.ok_or("it has no index root").and_then(|value| IndexNode::root(value));
        let (root, block_size) = parsed.map_err(|what| damaged(dir.number, what))?;
        Ok(Self { volume, dir, root, block_size })
    }

    fn require(&self, kind: AttributeType) -> Result<&'a Stream> {
        let missing = || damaged(self.dir.number, "its index lacks its blocks or their bitmap");
        self.dir.stream(kind, I30).ok_or_else(missing)
    }

    /// The number of bytes that one VCN of this index counts.
    fn vcn_size(&self) -> u64 {
        let cluster_size = self.volume.geometry.cluster_size;
        if self.block_size >= cluster_size { cluster_size } else { 512 }
    }

    fn block<'b>(&self, vcn: u64, buf: &'b mut Vec<u8>) -> Result<IndexNode<'b>> {
        buf.resize(self.block_size as usize, 0);
        let blocks = self.require(AttributeType::INDEX_ALLOCATION)?;
        blocks.read(&self.volume.cache, vcn.saturating_mul(self.vcn_size()), buf)?;
        IndexNode::block(buf, vcn).map_err(|what| damaged(self.dir.number, what))
    }

    fn block_count(&self) -> u64 {
        let blocks = self.dir.stream(AttributeType::INDEX_ALLOCATION, I30);
        let size = blocks.map_or(0, |blocks| blocks.size);
        size.min(self.volume.cache.device().size()) / self.block_size
    }

    fn is_block_in_use(&self, block: u64) -> Result<bool> {
        let mut byte = [0];
        let bitmap = self.require(AttributeType::BITMAP)?;
        if block / 8 < bitmap.size {
            bitmap.read(&self.volume.cache, block / 8, &mut byte)?;
        }
        Ok(byte[0] >> (block % 8) & 1 == 1)
    }
}

impl Volume {
    /// The volume's own table of the upper case of each 16-bit unit.
    fn upcase(&self) -> Result<&[u16]> {
        if let Some(table) = self.upcase.get() {
            return Ok(table);
        }
        let node = self.node(RecordNumber::UPCASE)?;
        let bytes = node.require_data()?.read_all(&self.cache, UPCASE_SIZE)?;
        Ok(self.upcase.get_or_init(|| units(&bytes).collect()))
    }

    pub fn parent_of(&self, node: &Node) -> Result<RecordNumber> {
        match node.links.first() {
            _ if node.number == RecordNumber::ROOT => Ok(node.number),
            Some(link) => Ok(link.parent.number()),
            None => Err(damaged(node.number, "it has no name")),
        }
    }

    /// Finds a name in any case, and returns it as it is stored. The exact spelling is preferred:
    /// the index sorts names that differ only in case next to each other.
    pub fn find(&self, dir: &Node, name: &[u8]) -> Result<(Arc<Node>, Vec<u8>)> {
        let index = Index::open(self, dir)?;
        let wanted = to_units(name).ok_or(Errno::NOENT)?;
        if wanted.len() > MAX_NAME {
            return Err(Errno::NAMETOOLONG.into());
        }
        let table = self.upcase()?;
        let upper = |unit: u16| table.get(usize::from(unit)).copied().unwrap_or(unit);
        let wanted_upper: Vec<u16> = wanted.iter().copied().map(upper).collect();
        let mut found = None;
        let mut buf = Vec::new();
        let mut node = index.root;
        for _ in 0..MAX_DEPTH {
            let mut child = None;
            for entry in node.entries() {
                let entry = entry.map_err(|what| damaged(dir.number, what))?;
                child = entry.child;
                let Some(key) = entry.key else { break };
                let mut order = wanted_upper.iter().copied().cmp(units(key.name).map(upper));
                if order == Ordering::Equal {
                    found = Some((entry.file, key.component()));
                    order = wanted.iter().copied().cmp(units(key.name));
                }
                if order == Ordering::Equal {
                    child = None;
                }
                if order != Ordering::Greater {
                    break;
                }
            }
            let Some(vcn) = child else {
                let (file, stored_name) = found.ok_or(Errno::NOENT)?;
                return Ok((self.referred_node(file)?, stored_name));
            };
            node = index.block(vcn, &mut buf)?;
        }
        Err(damaged(dir.number, "its index is a loop"))
    }

    /// Lists the nodes in the order in which they are stored, so that a cookie is a position.
    pub fn list(
        &self,
        dir: &Node,
        from: Cookie,
        visit: &mut dyn FnMut(DirEntry<'_>) -> bool,
    ) -> Result<()> {
        let index = Index::open(self, dir)?;
        let dots = [(&b"."[..], dir.number), (b"..", self.parent_of(dir)?)];
        for ((name, number), next) in dots.into_iter().zip(1..).filter(|(_, next)| *next > from.0) {
            let id = NodeId(number.0);
            if !visit(DirEntry { name, id, kind: Kind::Directory, next: Cookie(next) }) {
                return Ok(());
            }
        }
        let mut buf = Vec::new();
        for ordinal in (from.0 >> ENTRY_BITS).max(1)..FIRST_BLOCK + index.block_count() {
            let node = match ordinal.checked_sub(FIRST_BLOCK) {
                None => index.root,
                Some(block) if !index.is_block_in_use(block)? => continue,
                Some(block) => {
                    index.block(block * index.block_size / index.vcn_size(), &mut buf)?
                }
            };
            for (entry, next) in node.entries().zip((ordinal << ENTRY_BITS) + 1..) {
                let entry = entry.map_err(|what| damaged(dir.number, what))?;
                let number = entry.file.number();
                let is_shown = next > from.0 && number >= RecordNumber::FIRST_USER;
                let Some(key) = entry.key.filter(|key| is_shown && !key.is_alias()) else {
                    continue;
                };
                let (id, kind) = self.identify(entry.file, &key);
                let name = &key.component();
                if !visit(DirEntry { name, id, kind, next: Cookie(next) }) {
                    return Ok(());
                }
            }
        }
        Ok(())
    }

    /// The id and kind of an entry's file. Damage to it is reported when the id is used.
    fn identify(&self, file: Reference, key: &FileName<'_>) -> (NodeId, Kind) {
        let id = file.number().0;
        let is_directory = key.attributes().contains(FileAttributes::DIRECTORY);
        let listed_kind = if is_directory { Kind::Directory } else { Kind::File };
        match self.node(file.number()) {
            Ok(node) if file.matches(&node.header) => (NodeId(id), node.kind()),
            Ok(_) => (NodeId(id | STALE_ID), listed_kind),
            Err(_) => (NodeId(id), listed_kind),
        }
    }
}
