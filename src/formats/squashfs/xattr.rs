//! Extended attributes. An inode has an index into a table of lists, which inodes share.

use super::disk::{NO_INDEX, XattrId, XattrKey, XattrTable};
use super::inode::Inode;
use super::metadata::Position;
use super::volume::Volume;
use crate::error::{Errno, Result};

/// The prefixes of names, by the low byte of a key's type.
const PREFIXES: [&[u8]; 3] = [b"user.", b"trusted.", b"security."];
/// The flag in a key's type for a value that is a reference to the real value.
const OUT_OF_LINE: u16 = 0x100;
/// Linux's limit for a value, and for the list of a node's names.
const MAX_LEN: usize = 64 << 10;

/// An attribute's name, and the place of its value.
type Attribute = (Vec<u8>, Position);

impl Volume {
    pub fn xattrs(&self, inode: &Inode) -> Result<Vec<Attribute>> {
        let Some(table) = self.xattr_table.as_ref().filter(|_| inode.xattr_index != NO_INDEX)
        else {
            return Ok(Vec::new());
        };
        let pointers = self.superblock.xattr_table.get() + size_of::<XattrTable>() as u64;
        let list: XattrId =
            self.table_entry("xattr", pointers, table.count.get(), inode.xattr_index)?;
        let locate = |reference| Position::from_reference(table.kv_start.get(), reference);
        let mut cursor = self.cursor(locate(list.xattr_ref.get()))?;
        let mut attributes = Vec::new();
        let mut names_len = 0;
        for _ in 0..list.count.get() {
            let key: XattrKey = cursor.take()?;
            let name = cursor.bytes(key.name_size.get().into())?;
            let mut value = cursor.position();
            let value_len = cursor.u32()?;
            names_len += name.len() + 1;
            if names_len > MAX_LEN || value_len as usize > MAX_LEN || name.contains(&0) {
                return Err(
                    cursor.damage("a list of attributes is too long, or a name holds a NUL")
                );
            } else if key.key_type.get() & OUT_OF_LINE == 0 {
                cursor.skip(value_len.into())?;
            } else {
                value = locate(u64::from_le_bytes(cursor.take()?));
            }
            // Linux also skips a name whose prefix it does not know.
            if let Some(prefix) = PREFIXES.get(usize::from(key.key_type.get() as u8)) {
                attributes.push(([prefix, &name[..]].concat(), value));
            }
        }
        Ok(attributes)
    }

    pub fn xattr(&self, inode: &Inode, name: &[u8]) -> Result<Vec<u8>> {
        let found = self.xattrs(inode)?.into_iter().find(|(known, _)| known == name);
        let mut cursor = self.cursor(found.ok_or(Errno::NODATA)?.1)?;
        match cursor.u32()? as usize {
            len @ ..=MAX_LEN => cursor.bytes(len),
            _ => Err(cursor.damage("an attribute's value is longer than 64 KiB")),
        }
    }
}
