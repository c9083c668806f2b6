//! Extended attributes and ACLs.

mod lists;
mod values;

pub use lists::{SharedBlocks, XattrEditor, read_all, stored_acl};
pub use values::{inherit_acl, value_of};
