//! SquashFS and EROFS images, made by their own tools and judged by the kernel's loop mount.
//!
//! `PROOF_SEED` chooses another tree. `MKFS_EROFS` names a newer mkfs.erofs, for the ignored test.

#[path = "../common/mod.rs"]
mod common;
mod damage;
mod erofs;
mod samples;
mod squashfs;
