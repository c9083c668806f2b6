//! Read and write FAT and ext disk images.

mod allocator;
mod cache;
mod device;
mod error;
mod ext;
mod fat;
mod text;
mod vfs;
