//! NTFS volumes that mkfs.ntfs made and ntfs-3g filled, with ntfs-3g as the judge.

#[path = "../common/mod.rs"]
mod common;

mod aged;
mod ntfs3g;
mod states;
mod windows_files;
