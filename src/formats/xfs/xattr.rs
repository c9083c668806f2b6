//! Extended attributes: inside the inode, in leaf blocks, and with values in blocks of their own.
//!
//! An ACL is stored as a `trusted.` attribute. Like Linux, we show it under that name and also as a
//! POSIX ACL. Parent pointers are attributes too, and are hidden.

use std::ops::ControlFlow;

use zerocopy::big_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, KnownLayout};

use super::disk::block::BlockKind;
use super::disk::inode::{FORMAT_LOCAL, Fork, Inode, damaged_inode};
use super::disk::{array, big_endian, view};
use super::hash_tree::{HashEntry, HashTree, name_hash};
use super::volume::Volume;
use crate::error::{Errno, Result};

const FLAG_LOCAL: u8 = 1;
/// The prefixes, by the flags other than [`FLAG_LOCAL`]. An attribute with any other flags is a
/// parent pointer, or incomplete.
const NAMESPACES: [(u8, &[u8]); 3] = [(0, b"user."), (2, b"trusted."), (4, b"security.")];
/// The stored name of each ACL, and its POSIX name.
const ACLS: [(&[u8], &[u8]); 2] = [
    (b"trusted.SGI_ACL_FILE", b"system.posix_acl_access"),
    (b"trusted.SGI_ACL_DEFAULT", b"system.posix_acl_default"),
];
const MAX_VALUE: usize = 64 << 10;
/// The bound on the bytes of a list of names. Linux gives up at 64 KiB.
const MAX_LIST: usize = 16 << 20;

#[derive(FromBytes, Immutable, KnownLayout)]
#[repr(C)]
struct AclEntry {
    ae_tag: U32,
    ae_id: U32,
    ae_perm: U16,
    _ae_pad: U16,
}

/// The start of `xfs_attr_leaf_name_remote`. The name follows.
#[derive(FromBytes, Immutable, KnownLayout)]
#[repr(C)]
struct RemoteName {
    valueblk: U32,
    valuelen: U32,
    namelen: u8,
}

enum Value<'a> {
    Local(&'a [u8]),
    Remote(&'a RemoteName),
}

struct Xattr<'a> {
    flags: u8,
    name: &'a [u8],
    value: Value<'a>,
}

impl<'a> Xattr<'a> {
    /// The entries after an `xfs_attr_sf_hdr`.
    fn all_inline(fork: &'a [u8]) -> Option<Vec<Self>> {
        let ([_, _, count, _], mut rest) = fork.split_first_chunk()?;
        let next = |_| {
            let ([namelen, valuelen, flags], after) = rest.split_first_chunk()?;
            let (name, after) = after.split_at_checked((*namelen).into())?;
            let (value, after) = after.split_at_checked((*valuelen).into())?;
            rest = after;
            Some(Self { flags: *flags, name, value: Value::Local(value) })
        };
        (0..*count).map(next).collect()
    }

    fn in_leaf(leaf: &'a [u8], entry: &HashEntry) -> Option<Self> {
        let [nameidx @ .., flags, _] = entry.value.to_bytes();
        let stored = leaf.get(big_endian(&nameidx) as usize..)?;
        if flags & FLAG_LOCAL == 0 {
            let remote: &RemoteName = view(stored, 0)?;
            let name = stored[size_of::<RemoteName>()..].get(..remote.namelen.into())?;
            return Some(Self { flags, name, value: Value::Remote(remote) });
        }
        let ([valuelen @ .., namelen], rest) = stored.split_first_chunk::<3>()?;
        let (name, rest) = rest.split_at_checked((*namelen).into())?;
        Some(Self { flags, name, value: Value::Local(rest.get(..big_endian(valuelen) as usize)?) })
    }

    /// `None` if users do not see the attribute.
    fn full_name(&self) -> Option<Vec<u8>> {
        let (_, prefix) =
            NAMESPACES.iter().find(|(flags, _)| *flags == self.flags & !FLAG_LOCAL)?;
        Some([prefix, self.name].concat())
    }
}

/// Converts an `xfs_acl` to the form that `getxattr(2)` gives.
fn posix_acl(stored: &[u8]) -> Option<Vec<u8>> {
    const VERSION: u32 = 2;
    /// `ACL_USER` and `ACL_GROUP`
    const TAGS_WITH_ID: [u16; 2] = [2, 8];
    let mut acl = VERSION.to_le_bytes().to_vec();
    for entry in array::<AclEntry>(stored, 4, view::<U32>(stored, 0)?.get() as usize)? {
        let tag = u16::try_from(entry.ae_tag.get()).ok()?;
        let id = if TAGS_WITH_ID.contains(&tag) { entry.ae_id.get() } else { u32::MAX };
        acl.extend(tag.to_le_bytes());
        acl.extend(entry.ae_perm.get().to_le_bytes());
        acl.extend(id.to_le_bytes());
    }
    Some(acl)
}

impl Volume {
    /// Offers at least the attributes with `hash`, or all if there is none, until `visit` breaks.
    fn search_xattrs<T>(
        &self,
        fork: Fork<'_>,
        hash: Option<u32>,
        mut visit: impl FnMut(Xattr<'_>) -> Result<ControlFlow<T>>,
    ) -> Result<Option<T>> {
        let damaged = || damaged_inode(fork.owner, "an extended attribute is malformed");
        if fork.format == FORMAT_LOCAL {
            for xattr in Xattr::all_inline(fork.bytes).ok_or_else(damaged)? {
                if let ControlFlow::Break(found) = visit(xattr)? {
                    return Ok(Some(found));
                }
            }
            return Ok(None);
        }
        let kinds = &[BlockKind::HashNode, BlockKind::XattrLeaf];
        let tree = HashTree { volume: self, fork, root: 0, blocks_per_node: 1, kinds };
        tree.search(hash, |leaf, entry| {
            visit(Xattr::in_leaf(&leaf.bytes, entry).ok_or_else(damaged)?)
        })
    }

    fn remote_value(&self, fork: Fork<'_>, remote: &RemoteName) -> Result<Vec<u8>> {
        let len = remote.valuelen.get() as usize;
        if len > MAX_VALUE {
            return Err(damaged_inode(fork.owner, "an extended attribute is larger than 64 KiB"));
        }
        let mut value = Vec::new();
        let mut block = u64::from(remote.valueblk.get());
        while value.len() < len {
            value.extend(self.fork_block(fork, block, 1, &[BlockKind::XattrValue])?.body());
            block += 1;
        }
        value.truncate(len);
        Ok(value)
    }

    pub fn xattr_value(&self, inode: &Inode, name: &[u8]) -> Result<Vec<u8>> {
        let fork = inode.xattr_fork().ok_or(Errno::NODATA)?;
        if let Some((stored_name, _)) = ACLS.iter().find(|(_, posix_name)| *posix_name == name) {
            return posix_acl(&self.xattr_value(inode, stored_name)?)
                .ok_or_else(|| damaged_inode(inode.number, "its ACL is malformed"));
        }
        let suffix = NAMESPACES.iter().find_map(|(_, prefix)| name.strip_prefix(*prefix));
        let hash = name_hash(suffix.ok_or(Errno::NODATA)?.iter().copied());
        let found = self.search_xattrs(fork, Some(hash), |xattr| match xattr.value {
            _ if xattr.full_name().as_deref() != Some(name) => Ok(ControlFlow::Continue(())),
            Value::Local(value) => Ok(ControlFlow::Break(value.to_vec())),
            Value::Remote(remote) => self.remote_value(fork, remote).map(ControlFlow::Break),
        })?;
        found.ok_or(Errno::NODATA.into())
    }

    pub fn xattr_names(&self, inode: &Inode) -> Result<Vec<Vec<u8>>> {
        let mut names = Vec::new();
        let mut total = 0;
        let Some(fork) = inode.xattr_fork() else { return Ok(names) };
        self.search_xattrs::<()>(fork, None, |xattr| {
            if let Some(name) = xattr.full_name() {
                total += name.len();
                if xattr.name.is_empty() || name.contains(&0) {
                    return Err(damaged_inode(inode.number, "an attribute has no usable name"));
                } else if total > MAX_LIST {
                    return Err(Errno::TOOBIG.into());
                }
                let acl = ACLS.iter().find(|(stored_name, _)| *stored_name == name);
                names.extend(acl.map(|(_, posix_name)| posix_name.to_vec()));
                names.push(name);
            }
            Ok(ControlFlow::Continue(()))
        })?;
        Ok(names)
    }
}
