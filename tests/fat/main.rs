//! FAT as other tools make it, break it and judge it.

#[path = "../common/mod.rs"]
mod common;

mod image;
mod linux;
mod making;
mod names;
mod oddities;
mod repair;
