//! The contract between the formats and the rest. It holds no implementation.
//!
//! A [`Family`] recognises and opens volumes. An open volume is a [`FileSystem`], which is all that
//! a read-only format implements. [`Writable`], [`Relocatable`], [`Resizer`] and [`Maker`] add the rest, and
//! [`Capabilities`] says what a volume can hold, so that no caller needs to know its format.

mod capabilities;
mod family;
mod format_options;
mod node;
mod offset;
mod options;
mod read;
mod recipe;
mod relocate;
mod report;
mod resize;
mod trim;
mod undelete;
mod volume;
mod write;

pub use capabilities::*;
pub use family::*;
pub use format_options::*;
pub use node::*;
pub use offset::*;
pub use options::*;
pub use read::*;
pub use recipe::*;
pub use relocate::*;
pub use report::*;
pub use resize::*;
pub use trim::*;
pub use undelete::*;
pub use volume::*;
pub use write::*;
