//! A directory's list of names. UDF has no index, so a directory is read whole and kept sorted.

use super::disk::file::{FileIdentifier, TAG_FILE_IDENTIFIER};
use super::disk::text::file_name;
use super::disk::{Address, Tag, parse};
use super::node::Node;
use super::space::{Replica, Space};
use crate::error::{Errno, Error, Result};
use crate::formats::memo::Weigh;

/// A directory of this size has about two million names.
const MAX_DIRECTORY: u64 = 128 << 20;

#[derive(Clone)]
pub struct Child {
    pub name: Box<[u8]>,
    pub address: Address,
    pub is_directory: bool,
}

#[derive(Clone)]
pub struct Listing {
    address: Address,
    /// `.` and `..`, and then the other names in the order of their bytes.
    pub children: Vec<Child>,
    /// The byte of the directory at which damage ended the list.
    damaged_at: Option<usize>,
}

impl Weigh for Listing {
    fn weight(&self) -> usize {
        self.children.iter().map(|child| size_of::<Child>() + child.name.len()).sum()
    }
}

/// The descriptor at the start of `bytes`, its stored name, and its length with padding.
fn next_identifier(bytes: &[u8]) -> Option<(FileIdentifier, &[u8], usize)> {
    let tag = Tag::of(bytes).filter(|tag| tag.tag_identifier.get() == TAG_FILE_IDENTIFIER)?;
    let identifier: FileIdentifier = parse(bytes, 0)?;
    let start =
        size_of::<FileIdentifier>() + usize::from(identifier.length_of_implementation_use.get());
    let end = start + usize::from(identifier.length_of_file_identifier);
    let name = bytes.get(start..end)?;
    let len = end.next_multiple_of(4);
    tag.has_valid_crc(&bytes[..len.min(bytes.len())]).then_some((identifier, name, len))
}

impl Listing {
    /// Reads a directory, from the metadata mirror if the main copy is damaged. `address`
    /// identifies the directory; `node` may be a newer File Entry at another address.
    pub fn read(space: &Space, address: Address, node: &Node) -> Result<Self> {
        match Self::read_replica(space, address, node, Replica::Main) {
            Ok(main) if main.damaged_at.is_none() => Ok(main),
            main => match Self::read_replica(space, address, node, Replica::Mirror) {
                Ok(mirror) if mirror.damaged_at.is_none() => Ok(mirror),
                _ => main,
            },
        }
    }

    fn read_replica(
        space: &Space,
        address: Address,
        node: &Node,
        replica: Replica,
    ) -> Result<Self> {
        let bytes = space.read_all(node, MAX_DIRECTORY, replica)?;
        let dot = |name: &[u8]| Child { name: name.into(), address, is_directory: true };
        let mut dots = [dot(b"."), dot(b"..")];
        let mut children = Vec::new();
        let mut at = 0;
        while at < bytes.len() {
            let Some((identifier, stored_name, len)) = next_identifier(&bytes[at..]) else { break };
            let address = identifier.icb.address();
            // UDF 1.50 keeps its list of defective blocks in a hidden file, UDF 3.3.7.2.
            let is_internal = identifier.is(FileIdentifier::HIDDEN)
                && file_name(stored_name).as_deref() == Some("Non-Allocatable Space");
            if identifier.is(FileIdentifier::PARENT) {
                dots[1].address = address;
            } else if !identifier.is(FileIdentifier::DELETED) && !is_internal {
                let Some(name) = file_name(stored_name) else { break };
                let is_directory = identifier.is(FileIdentifier::DIRECTORY);
                children.push(Child { name: name.into_bytes().into(), address, is_directory });
            }
            at += len;
        }
        children.sort_by(|one, other| one.name.cmp(&other.name));
        children.dedup_by(|later, first| later.name == first.name);
        children.splice(..0, dots);
        Ok(Self { address, children, damaged_at: Some(at).filter(|at| *at < bytes.len()) })
    }

    pub fn check_complete(&self) -> Result<()> {
        self.damaged_at.map_or(Ok(()), |at| {
            let what = format!("the file identifier at byte {at} of the directory is not valid");
            Err(Error::damage(self.address, what))
        })
    }

    pub fn find(&self, name: &[u8]) -> Result<Address> {
        let (dots, sorted) = self.children.split_at(2);
        let found = sorted.binary_search_by(|child| (*child.name).cmp(name)).ok();
        match found.map(|index| &sorted[index]).or(dots.iter().find(|dot| *dot.name == *name)) {
            Some(child) => Ok(child.address),
            None => self.check_complete().and(Err(Errno::NOENT.into())),
        }
    }
}
