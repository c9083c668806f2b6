//! Lists a directory once, and keeps the list for lookups.

use std::cmp::Ordering;
use std::sync::Arc;

use super::disk::record::{Flags, PARENT, Record, SELF};
use super::disk::rock_ridge::Entries;
use super::disk::{SECTOR, from_joliet};
use super::node::{Place, kind_of};
use super::volume::{Naming, Volume, damaged_record};
use crate::device::ByteOffset;
use crate::error::{Errno, Error, Result};
use crate::formats::memo::Weigh;
use crate::fs::{Kind, NodeId};

/// Limits on the memory that a crafted disc can take.
const MAX_LISTING_BYTES: usize = 128 << 20;
const MAX_LINKED_FILES: usize = 1 << 20;

#[derive(Clone)]
pub struct Child {
    pub name: Box<[u8]>,
    pub id: NodeId,
    pub kind: Kind,
}

#[derive(Clone, Default)]
pub struct Listing {
    /// `.` and `..`, then the rest in the disc's order.
    pub children: Vec<Child>,
    /// Indexes of `children`, sorted without regard to case.
    by_name: Vec<u32>,
    /// The place and the nature of the first damage, which may hide names.
    damage: Option<(String, String)>,
    bytes: usize,
}

impl Weigh for Listing {
    fn weight(&self) -> usize {
        self.bytes
    }
}

fn compare_caseless(a: &[u8], b: &[u8]) -> Ordering {
    a.iter().map(u8::to_ascii_uppercase).cmp(b.iter().map(u8::to_ascii_uppercase))
}

impl Listing {
    fn push(&mut self, name: &[u8], id: NodeId, kind: Kind) {
        self.bytes += size_of::<Child>() + size_of::<u32>() + name.len();
        self.children.push(Child { name: name.into(), id, kind });
    }

    /// Keeps damage for later, so that the other names can be read. Any other error is returned.
    fn note(&mut self, error: Error) -> Result<()> {
        let Error::Damage { place, what } = error else { return Err(error) };
        self.damage.get_or_insert((place, what));
        Ok(())
    }

    /// Whether the directory is intact, and holds only `.` and `..`.
    pub fn is_empty(&self) -> bool {
        self.children.len() == 2 && self.damage.is_none()
    }

    pub fn check_complete(&self) -> Result<()> {
        self.damage.as_ref().map_or(Ok(()), |(place, what)| Err(Error::damage(place, what)))
    }

    /// Looks up a name. With `any_case`, one that differs in case matches if no exact one does.
    pub fn find(&self, name: &[u8], any_case: bool) -> Result<NodeId> {
        let child = |index: &u32| &self.children[*index as usize];
        let from =
            self.by_name.partition_point(|it| compare_caseless(&child(it).name, name).is_lt());
        let mut alike = self.by_name[from..]
            .iter()
            .map(child)
            .take_while(|it| it.name.eq_ignore_ascii_case(name));
        match alike.clone().find(|it| *it.name == *name).or(alike.next().filter(|_| any_case)) {
            Some(found) => Ok(found.id),
            None => self.check_complete().and(Err(Errno::NOENT.into())),
        }
    }
}

impl Volume {
    pub fn listing(&self, dir: NodeId) -> Result<Arc<Listing>> {
        self.listings.get_or(dir, || self.list(dir))
    }

    fn list(&self, dir: NodeId) -> Result<Listing> {
        let node = self.node(dir)?;
        if node.kind != Kind::Directory {
            return Err(Errno::NOTDIR.into());
        }
        let mut at = node.at;
        let end = node.at + node.size();
        if end > self.cache.device().size() || end == at {
            return Err(damaged_record(at, "the directory does not lie within the image"));
        }
        let mut listing = Listing::default();
        listing.push(b".", dir, Kind::Directory);
        listing.push(b"..", dir, Kind::Directory);
        let mut continues_file = false;
        while at < end {
            if listing.bytes > MAX_LISTING_BYTES {
                return Err(damaged_record(node.at, "the directory has too many names"));
            }
            let record =
                self.record_or_padding(at).or_else(|it| listing.note(it).map(|()| None))?;
            let Some(record) = record else {
                at = (at + 1).next_multiple_of(SECTOR);
                continue;
            };
            if !continues_file && let Err(error) = self.add(&mut listing, dir, at, &record) {
                listing.note(error)?;
            }
            continues_file = record.header.has(Flags::CONTINUED);
            at += u64::from(record.header.len);
        }
        let Listing { children, by_name, .. } = &mut listing;
        by_name.extend(0..children.len() as u32);
        let name = |index: &u32| &children[*index as usize].name;
        by_name.sort_by(|a, b| compare_caseless(name(a), name(b)));
        Ok(listing)
    }

    fn add(
        &self,
        listing: &mut Listing,
        dir: NodeId,
        at: ByteOffset,
        record: &Record,
    ) -> Result<()> {
        if record.identifier() == SELF || record.header.has(Flags::ASSOCIATED) {
            return Ok(());
        }
        let entries = self.entries(at, record)?;
        let own_extent = record.header.has(Flags::DIRECTORY).then(|| record.header.first_block());
        let (id, kind) = match entries.link.map(u64::from).or(own_extent) {
            Some(block) => (Place::Directory(self.byte_of(block)).id(), Kind::Directory),
            None => (self.file_id(at, record, &entries), kind_of(&entries)),
        };
        if record.identifier() == PARENT {
            if dir != self.root && kind == Kind::Directory {
                listing.children[1].id = id;
            }
        } else if !entries.is_relocated {
            let name = self.name(record, entries);
            if matches!(&name[..], b"" | b"." | b"..") {
                return Err(damaged_record(at, "it has no usable name"));
            }
            listing.push(&name, id, kind);
        }
        Ok(())
    }

    /// A file's id. Hard links are detected by their shared extent, so empty files are never linked.
    fn file_id(&self, at: ByteOffset, record: &Record, entries: &Entries) -> NodeId {
        let own = Place::Record(at).id();
        let size = record.header.size.get();
        let has_other_names = entries.posix.is_some_and(|posix| posix.links.get() > 1);
        if !has_other_names || size == 0 || kind_of(entries) != Kind::File {
            return own;
        }
        let mut linked = self.linked.lock();
        let key = (record.header.first_block(), size);
        match linked.len() < MAX_LINKED_FILES {
            true => *linked.entry(key).or_insert(own),
            false => linked.get(&key).copied().unwrap_or(own),
        }
    }

    fn name(&self, record: &Record, entries: Entries) -> Vec<u8> {
        let name = match self.naming {
            _ if !entries.name.is_empty() => entries.name,
            Naming::Joliet => without_version(&from_joliet(record.identifier())).to_vec(),
            Naming::Plain | Naming::RockRidge(_) => without_version(record.identifier()).to_vec(),
        };
        name.into_iter().map(|byte| if matches!(byte, b'/' | 0) { b'_' } else { byte }).collect()
    }
}

/// `README.;1` is `README`. A later version keeps its number, since the first may be there too.
fn without_version(identifier: &[u8]) -> &[u8] {
    let name = identifier.strip_suffix(b";1").unwrap_or(identifier);
    name.strip_suffix(b".").filter(|rest| !matches!(*rest, b"" | b"." | b"..")).unwrap_or(name)
}
