//! The socket between the supervisor and the server.
//!
//! The supervisor first says whether it has a user namespace. The server then sends [`Request`]s,
//! and gets a FUSE connection for each mount whose mount point exists.

use serde::{Deserialize, Serialize};

pub use crate::host::channel::Channel;

#[derive(Serialize, Deserialize)]
pub enum Request {
    /// `dir` is a path inside the image. The first is `/`.
    Mount {
        source: Vec<u8>,
        dir: Vec<u8>,
        flags: u32,
    },
    Start,
}
