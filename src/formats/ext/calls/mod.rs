//! The file system's calls. Each checks its arguments and then directs the parts.

mod attributes;
mod content;
mod deletion;
mod namespace;
mod nodes;
mod relocate;
mod rename;
mod xattrs;
