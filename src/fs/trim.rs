//! Erasing what a volume no longer needs.

use std::ops::Range;
use std::sync::Arc;

use super::Options;
use crate::device::{ByteOffset, Device};
use crate::error::Result;

/// Takes bytes of the device that nothing needs, to be zeroed at once or later. It fails if the
/// work is to end.
pub type Erase<'a> = &'a mut dyn FnMut(Range<ByteOffset>) -> Result<()>;

pub trait Trimmer: Sync {
    /// Clears what deleted files left among the metadata, and hands `erase` all other bytes that
    /// may hold anything of them. The caller has found the volume clean and writable.
    fn trim(&self, device: Arc<dyn Device>, options: &Options, erase: Erase<'_>) -> Result<()>;
}
