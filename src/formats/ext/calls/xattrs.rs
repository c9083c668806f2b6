//! `getxattr`, `listxattr`, `setxattr` and `removexattr`.

use crate::error::{Errno, Result};
use crate::formats::ext::disk::acl::{Acl, Form};
use crate::formats::ext::disk::inode::{Flags, Time};
use crate::formats::ext::disk::xattr::{Key, Xattr};
use crate::formats::ext::xattrs::{self, stored_acl};
use crate::formats::ext::{Ext, inodes};
use crate::fs::{Kind, NodeId, XattrChange};

const MAX_NAME: usize = 255;

fn key_of(name: &[u8]) -> Result<Key> {
    match Key::from_name(name) {
        None => Err(Errno::OPNOTSUPP.into()),
        Some(_) if name.len() > MAX_NAME => Err(Errno::RANGE.into()),
        Some(key) if key.rest_len() == 0 && !key.is_acl() || name.contains(&0) => {
            Err(Errno::INVAL.into())
        }
        Some(key) => Ok(key),
    }
}

impl Ext {
    pub fn read_xattr(&self, id: NodeId, name: &[u8]) -> Result<Vec<u8>> {
        let key = key_of(name)?;
        let inode = self.node_by_id(id)?;
        let xattr = xattrs::read_all(&self.vol, &inode)?
            .into_iter()
            .find(|xattr| xattr.key == key)
            .ok_or(Errno::NODATA)?;
        let value = xattrs::value_of(&self.vol, &inode, &xattr)?;
        Ok(if key.is_acl() { stored_acl(&inode, &value)?.encode(Form::Call) } else { value })
    }

    pub fn xattr_names(&self, id: NodeId) -> Result<Vec<Vec<u8>>> {
        Ok(xattrs::read_all(&self.vol, &self.node_by_id(id)?)?
            .iter()
            .filter_map(|xattr| xattr.key.name())
            .collect())
    }

    pub fn edit_xattr(&mut self, id: NodeId, name: &[u8], change: XattrChange<'_>) -> Result<()> {
        let key = key_of(name)?;
        let mut inode = self.node_by_id(id)?;
        if inode.has(Flags::IMMUTABLE | Flags::APPEND) {
            return Err(Errno::PERM.into());
        }
        let mut xattrs = xattrs::read_all(&self.vol, &inode)?;
        let old = xattrs.iter().position(|xattr| xattr.key == key);
        let mut value = match (change, old) {
            (XattrChange::Create(_), Some(_)) if !key.is_acl() => return Err(Errno::EXIST.into()),
            (XattrChange::Replace(_) | XattrChange::Remove, None) if !key.is_acl() => {
                return Err(Errno::NODATA.into());
            }
            (
                XattrChange::Set(value) | XattrChange::Create(value) | XattrChange::Replace(value),
                _,
            ) => Some(value.to_vec()),
            (XattrChange::Remove, _) => None,
        };
        if let Some(given) = value.take_if(|_| key.is_acl()).filter(|given| !given.is_empty()) {
            let acl = Acl::parse(&given, Form::Call).ok_or(Errno::INVAL)?;
            if inode.kind() == Some(Kind::Symlink) {
                return Err(Errno::OPNOTSUPP.into());
            } else if key == Key::ACCESS_ACL && !acl.is_empty() {
                inode.set_permissions(acl.to_mode(inode.permissions()));
            } else if !inode.is_dir() && !acl.is_empty() {
                return Err(Errno::ACCESS.into());
            }
            let needed = if key == Key::ACCESS_ACL { acl.is_extended() } else { !acl.is_empty() };
            value = needed.then(|| acl.encode(Form::Disk));
        }
        let place = old.map_or(xattrs.len()..xattrs.len(), |at| at..at + 1);
        xattrs.splice(place, value.map(|value| Xattr::new(key, value)));
        self.xattr_editor().replace_all(&mut inode, xattrs)?;
        inode.set_time(Time::Change, self.vol.options.clock.now());
        inodes::store(&self.vol, &mut inode)
    }
}
