//! The file system's calls. Each validates its arguments, and then uses the editors of the other
//! modules.

mod attributes;
mod content;
mod deletion;
mod namespace;
mod nodes;
mod relocate;
mod rename;
mod xattrs;
