//! Copies trees between the host and a volume, with the destination rules of `cp -r`.
//!
//! Nothing here recurses, and the host is reached only through open directories, so neither
//! depth nor a symlink can take a copy outside its tree.

mod ahead;
mod content;
mod cursor;
mod filler;
mod get;
pub mod host;
mod layering;
mod limits;
mod merge;
mod moving;
mod overrides;
mod preflight;
mod put;
mod putter;
mod restore;
mod scan;
mod source;
mod spool;
mod tar;

pub use content::{stream, to_blank_device};
pub use get::get_all;
pub use layering::Exclusion;
pub use limits::explain;
pub use moving::move_across;
pub use overrides::Overrides;
pub use put::PutRequest;
pub use putter::{Fill, fill, fill_over};
pub use scan::Scan;
pub use source::Source;
pub use spool::{is_stream, open_input};
pub use tar::{Export, Sink};

use crate::fs::Options;

/// How much of a file is moved at a time.
const CHUNK: usize = 1 << 20;

/// The progress that one file counts for, in bytes, in addition to its data.
const NODE_WORK: u64 = 4096;

/// How to open a volume for copying. Little is read twice, and a small cache keeps reusing the
/// same memory, which is faster than touching more.
pub fn options() -> Options {
    Options { use_reserve: true, cache_bytes: 16 << 20, ..Options::default() }
}

/// The name that `cp -r` gives a source inside a destination directory. There is none for `/`
/// and for paths that end in `.` or `..`, whose entries go into the destination itself.
pub fn own_name(path: &[u8]) -> Option<&[u8]> {
    let last = path.rsplit(|byte| *byte == b'/').find(|name| !name.is_empty());
    last.filter(|name| !matches!(*name, b"." | b".."))
}
