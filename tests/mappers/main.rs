//! LVM, LUKS, Linux RAID and Android's super partition. Linux makes the images, and judges our writes.

mod android;
#[path = "../common/mod.rs"]
mod common;
mod damage;
mod images;
mod luks;
mod lvm;
mod raid;
mod raw_files;
mod writes;
