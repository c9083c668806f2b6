//! File handles, as NFS and `open_by_handle_at` use them. A handle is a node's id and generation.
//!
//! The kernel looks up `.` in a node that it has forgotten, and `..` to find a directory's path.
//! It compares the generations itself.

use fuser::{FileAttr, Generation, INodeNo, ReplyEntry};

use super::server::Server;
use crate::error::Result;
use crate::fs::{Attr, Name};

impl Server {
    /// Answers a lookup of `.` or `..`.
    pub fn lookup_dot(&self, reply: ReplyEntry, at: Name<'_>) {
        let found: Result<Attr> = match at.name {
            b"." => self.driver.find_by_id(at.dir),
            _ => self.driver.lookup(at.dir, at.name),
        };
        match found {
            // fuser sends one number as both the node's id and its `st_ino`. These attributes
            // expire at once, so that `stat` never shows the protocol's id for the root.
            Ok(root) if root.id == self.capabilities.root => {
                let attr = FileAttr { ino: INodeNo::ROOT, ..self.file_attr(&root) };
                reply.entry(&std::time::Duration::ZERO, &attr, Generation(0));
            }
            found => self.reply_entry(reply, None, found),
        }
    }
}
