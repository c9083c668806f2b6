//! NTFS, read-only.
//!
//! From the bottom: `disk` declares the structures, `stream` reads the value of one attribute, and
//! `node` gathers a file's attributes from its records. `volume` holds an open volume. `directory`,
//! `content`, `links`, `space` and `state` each answer one kind of question about it.
//!
//! The `ntfs` crate is not used: it reads neither compressed files nor reparse points.
//!
//! Microsoft has published no specification. Fields have the names of the [Linux-NTFS] project's
//! description, and reparse points follow [MS-FSCC].
//!
//! [Linux-NTFS]: https://flatcap.github.io/linux-ntfs/ntfs/
//! [MS-FSCC]: https://learn.microsoft.com/en-us/openspecs/windows_protocols/ms-fscc/

mod content;
mod directory;
mod disk;
mod family;
mod filesystem;
mod links;
mod node;
#[cfg(any(test, fuzzing))]
mod setups;
mod space;
mod state;
mod stream;
mod undelete;
mod volume;

pub use family::NtfsFamily;
