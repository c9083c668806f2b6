//! Encrypted files. We have no keys, but can tell whether a file could be decrypted with one, and
//! whether it belongs in its directory.

use rustc_hash::FxHashMap;

use super::Checker;
use super::findings::Problem;
use super::nodes::InodeSummary;
use crate::error::Result;
use crate::formats::ext::disk::features::Features;
use crate::formats::ext::disk::inode::{Flags, Inode};
use crate::formats::ext::disk::xattr::Key;
use crate::fs::Kind;

/// One block of the cipher.
pub const SHORTEST_NAME: usize = 16;
/// It ends a context, and differs from file to file.
const NONCE_SIZE: usize = 16;

/// Stands for a key and the ciphers that it is used with.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct PolicyId(u32);

#[derive(Default)]
pub struct Policies(FxHashMap<Vec<u8>, PolicyId>);

/// The part of a context that all files of a directory share. Unknown versions count as alike.
fn policy_in(context: &[u8]) -> Option<&[u8]> {
    match (context.first()?, context.len()) {
        (1, 28) | (2, 40) => Some(&context[..context.len() - NONCE_SIZE]),
        (0..=2, _) => None,
        _ => Some(&[]),
    }
}

/// Whether each of the directory's records holds the hash of its name, which needs the key.
pub fn has_keyed_hashes(dir: &Inode) -> bool {
    dir.flags().contains(Flags::ENCRYPTED | Flags::CASEFOLD)
}

/// Why an encrypted directory cannot keep a name, if it cannot.
pub fn misfit(policy: PolicyId, name: &[u8], child: &InodeSummary) -> Option<&'static str> {
    let has_content = matches!(child.kind, Kind::File | Kind::Directory | Kind::Symlink);
    if name.len() < SHORTEST_NAME {
        Some("is too short for an encrypted name")
    } else if has_content && child.policy != Some(policy) {
        Some("is not encrypted as its directory is")
    } else {
        None
    }
}

impl Checker<'_> {
    /// Returns the inode's policy. Without one it loses its flag, in memory, and keeps its bytes.
    pub(super) fn mend_encryption(&mut self, inode: &mut Inode) -> Result<Option<PolicyId>> {
        if !inode.has(Flags::ENCRYPTED) {
            return Ok(None);
        }
        let xattrs = self.readable_xattrs(inode)?;
        let context = xattrs.iter().find(|xattr| xattr.key == Key::encryption_context());
        let Some(policy) = context.and_then(|context| policy_in(&context.value)) else {
            let message = "it is marked as encrypted, but does not say how; repair clears the mark";
            self.findings.unsafe_to_write(Problem::BadInode, inode.ino, message);
            inode.set_flag(Flags::ENCRYPTED, false);
            return Ok(None);
        };
        self.restore_feature(Features::ENCRYPT, inode.ino);
        let next = PolicyId(self.policies.0.len() as u32);
        Ok(Some(*self.policies.0.entry(policy.into()).or_insert(next)))
    }
}
