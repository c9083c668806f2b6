//! Encrypted files. Without keys, a check can still see whether a file has a valid encryption
//! context, and whether its policy is that of its directory.

use rustc_hash::FxHashMap;

use super::findings::Problem;
use super::inode::InodeCheck;
use super::nodes::InodeSummary;
use super::xattrs::valid_xattrs;
use crate::error::Result;
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::inode::{Flags, Inode};
use crate::formats::ext::disk::xattr::Key;
use crate::fs::Kind;

/// An encrypted name is at least one block of the cipher.
pub const MIN_ENCRYPTED_NAME: usize = 16;
/// The nonce is the last field of a context, and differs from file to file.
const NONCE_SIZE: usize = 16;

/// A number for one encryption policy: a key and the ciphers that it is used with.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct PolicyId(u32);

#[derive(Default)]
pub struct Policies(FxHashMap<Vec<u8>, PolicyId>);

impl Policies {
    /// Returns the inode's policy. An inode with no valid context loses its flag, but not its data.
    pub fn identify(&mut self, check: &mut InodeCheck<'_>) -> Result<Option<PolicyId>> {
        if !check.inode.has(Flags::ENCRYPTED) {
            return Ok(None);
        }
        let xattrs = valid_xattrs(check.vol, &check.inode)?;
        let context = xattrs.iter().find(|xattr| xattr.key == Key::encryption_context());
        let Some(policy) = context.and_then(|context| policy_in(&context.value)) else {
            let message = "it has the encrypt flag, but no valid encryption context; \
                repair clears the flag";
            check.report(Problem::BadInode, message);
            check.inode.set_flag(Flags::ENCRYPTED, false);
            return Ok(None);
        };
        check.restore_feature(Features::ENCRYPT);
        let next = PolicyId(self.0.len() as u32);
        Ok(Some(*self.0.entry(policy.into()).or_insert(next)))
    }
}

/// The part of a context that all files in a directory share. All unknown versions count as equal.
fn policy_in(context: &[u8]) -> Option<&[u8]> {
    match (context.first()?, context.len()) {
        (1, 28) | (2, 40) => Some(&context[..context.len() - NONCE_SIZE]),
        (0..=2, _) => None,
        _ => Some(&[]),
    }
}

/// Whether each directory entry stores the hash of its name, because computing it needs the key.
pub fn has_keyed_hashes(dir: &Inode) -> bool {
    dir.flags().contains(Flags::ENCRYPTED | Flags::CASEFOLD)
}

/// The reason why an entry may not be in a directory with this policy, if there is one.
pub fn violation(policy: PolicyId, name: &[u8], child: &InodeSummary) -> Option<&'static str> {
    let has_content = matches!(child.kind, Kind::File | Kind::Directory | Kind::Symlink);
    if name.len() < MIN_ENCRYPTED_NAME {
        Some("is too short for an encrypted name")
    } else if has_content && child.policy != Some(policy) {
        Some("is not encrypted with its directory's policy")
    } else {
        None
    }
}
