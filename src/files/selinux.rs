//! SELinux labels. We do not read the image's policy, so a new file gets its directory's label,
//! which is also what the kernel gives it when no rule says otherwise.

use super::Node;
use crate::error::Result;

pub const XATTR: &[u8] = b"security.selinux";
pub const RELABEL_ADVICE: &str = "to relabel at the next boot, create /.autorelabel in the image";

pub fn label_of(node: &Node<'_>) -> Result<Option<Vec<u8>>> {
    node.xattr(XATTR)
}
