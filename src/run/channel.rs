//! The socket between the supervisor and the server.
//!
//! The supervisor first says whether it has a user namespace. The server then sends [`Request`]s,
//! and gets a FUSE connection for each mount whose mount point exists. While the command runs,
//! the supervisor sends [`OwnerRequest`]s.

use serde::{Deserialize, Serialize};

pub use crate::host::channel::Channel;

#[derive(Serialize, Deserialize)]
pub enum Request {
    /// `dir` is a path inside the image. The first is `/`.
    Mount { source: String, dir: Vec<u8>, flags: u32 },
    /// Lays memory over the mount on `dir`, and creates the `missing` paths in it. Each comes with
    /// whether it is a directory.
    Overlay { source: String, dir: Vec<u8>, missing: Vec<(Vec<u8>, bool)>, is_writable: bool },
    /// Mounts the directory in which each volume's bytes are a file, named by its index.
    MountDevices,
    /// `emulated_dirs` is set if owners must be emulated, and lists the mounts that store them.
    Start { devices: Vec<DeviceFile>, emulated_dirs: Option<Vec<Vec<u8>>> },
}

/// The paths are within `/dev`.
#[derive(Serialize, Deserialize)]
pub struct DeviceFile {
    pub name: String,
    pub links: Vec<String>,
}

/// Sets the ids that are given. The reply has the file's ids, or an errno.
#[derive(Serialize, Deserialize)]
pub struct OwnerRequest {
    /// An index into `emulated_dirs`.
    pub volume: usize,
    pub inode: u64,
    pub uid: Option<u32>,
    pub gid: Option<u32>,
}
