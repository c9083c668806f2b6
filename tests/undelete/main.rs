//! `platterfs undelete`, on volumes whose files other drivers deleted.

#[path = "../common/mod.rs"]
mod common;
#[allow(dead_code)]
#[path = "../ntfs/ntfs3g.rs"]
mod ntfs3g;

mod aged;
mod cases;
