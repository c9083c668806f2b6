//! Asking the kernel to drop a node that nobody uses (Linux 6.18). fuser lacks this notification.

use std::io;
use std::os::fd::AsFd;

use fuser::INodeNo;
use zerocopy::{Immutable, IntoBytes};

const FUSE_NOTIFY_PRUNE: i32 = 9;

/// `fuse_out_header`, `fuse_notify_prune_out` and one node.
#[derive(Default, IntoBytes, Immutable)]
#[repr(C)]
struct Message {
    len: u32,
    code: i32,
    request: u64,
    count: u32,
    padding: u32,
    spare: u64,
    node: u64,
}

/// Fails on an older kernel.
pub fn send(connection: impl AsFd, INodeNo(node): INodeNo) -> io::Result<()> {
    let len = size_of::<Message>() as u32;
    let message = Message { len, code: FUSE_NOTIFY_PRUNE, count: 1, node, ..Message::default() };
    Ok(rustix::io::write(connection, message.as_bytes()).map(drop)?)
}
