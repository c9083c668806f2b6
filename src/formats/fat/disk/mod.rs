//! The structures on disk, and how their fields read. Nothing here changes a volume.

pub mod boot;
pub mod codepage;
pub mod entry;
pub mod floppy;
pub mod geometry;
pub mod name;
pub mod parameters;
mod small;
pub mod width;
