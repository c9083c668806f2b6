//! SELinux labels. We do not read the image's policy, so a new file gets its directory's label,
//! which is also what the kernel gives it when no rule says otherwise.

use super::{Job, Node};
use crate::error::Result;
use crate::fs::XattrChange;

pub const XATTR: &[u8] = b"security.selinux";
pub const RELABEL_ADVICE: &str = "to relabel at the next boot, create /.autorelabel in the image";

pub fn label_of(node: &Node<'_>) -> Result<Option<Vec<u8>>> {
    node.xattr(XATTR)
}

pub fn set_label(node: &Node<'_>, label: &[u8]) -> Result<()> {
    let set = node.driver().change(|fs| fs.change_xattr(node.id, XATTR, XattrChange::Set(label)));
    set.map_err(|error| error.about("cannot store the SELinux label"))
}

/// Call it once, after new files got their directory's label.
pub fn advise_relabelling(job: &Job<'_>) {
    job.notice(&format!(
        "new files got the SELinux label of their directory, and the policy may want another; \
         {RELABEL_ADVICE}"
    ));
}
