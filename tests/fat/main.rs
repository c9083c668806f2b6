//! FAT as other tools make it, break it and judge it.

#[path = "../common/mod.rs"]
mod common;

mod differential;
mod image;
mod linux;
mod making;
mod names;
mod oddities;
mod repair;
mod resizing;
