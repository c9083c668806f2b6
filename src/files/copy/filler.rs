//! Writes the content of small files on a second thread, while the copy creates the next ones.
//!
//! Creating a file and setting its metadata cost about as much as reading and writing its content.
//! Files travel in batches, since waking a thread for each would cost what it saves. The thread
//! fills every file that it is given, so that a copy which is stopped leaves no empty ones.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread::{self, Builder, Scope};

use rustix::process::{Resource, getrlimit};

use super::content::read_volume;
use super::{CHUNK, host};
use crate::error::{Error, Result};
use crate::files::Node;
use crate::fs::{FileOffset, Kind};

const SMALL: u64 = 1 << 20;
const BATCH_FILES: usize = 16;
const BATCHES_AHEAD: usize = 4;
/// With a lower limit on open files, the batches might take descriptors that the copy needs.
const MIN_DESCRIPTORS: u64 = 512;

/// A file of the host that was created for `node`.
pub struct NewCopy<'a> {
    pub file: File,
    pub node: Node<'a>,
    /// The node's path, for messages.
    pub path: String,
    pub inherits_acl: bool,
}

/// A copy, and whether all of its content was written.
pub type Filled<'a> = (NewCopy<'a>, Result<()>);

pub struct Filler<'a> {
    batch: Vec<NewCopy<'a>>,
    to_fill: Sender<Vec<NewCopy<'a>>>,
    filled: Receiver<Vec<Filled<'a>>>,
    batches_ahead: usize,
}

pub fn cannot_write(error: std::io::Error) -> Error {
    Error::io("cannot write the copy", error)
}

/// Writes a node's content to an empty file. `proceed` is told the length of each part first.
pub fn write_content(
    file: &File,
    node: &Node<'_>,
    buffer: &mut [u8],
    proceed: impl Fn(usize) -> Result<()>,
) -> Result<()> {
    let mut end = FileOffset::START;
    read_volume(node, buffer, |at, bytes| {
        proceed(bytes.len())?;
        end = at + bytes.len() as u64;
        file.write_all_at(bytes, at.0).map_err(cannot_write)
    })?;
    if end < node.end() { file.set_len(node.size).map_err(cannot_write) } else { Ok(()) }
}

/// A host that delays its writes reports a failure to the next call that flushes them. Flush before
/// setting the metadata, where a failure is a mere notice.
pub fn flush(file: &File) -> Result<()> {
    file.try_clone().and_then(host::close).map_err(cannot_write)
}

fn fill_all<'a>(batches: Receiver<Vec<NewCopy<'a>>>, filled: Sender<Vec<Filled<'a>>>) {
    let mut buffer = vec![0; CHUNK];
    for batch in batches {
        let fill = |copy: NewCopy<'a>| {
            let written = write_content(&copy.file, &copy.node, &mut buffer, |_| Ok(()));
            let flushed = written.and_then(|()| flush(&copy.file));
            (copy, flushed)
        };
        if filled.send(batch.into_iter().map(fill).collect()).is_err() {
            return;
        }
    }
}

impl<'a> Filler<'a> {
    /// The thread ends when this is dropped. `None` if it would not help, or cannot start.
    pub fn start<'scope>(scope: &'scope Scope<'scope, '_>) -> Option<Self>
    where
        'a: 'scope,
    {
        let is_limited = getrlimit(Resource::Nofile).current.is_some_and(|it| it < MIN_DESCRIPTORS);
        if is_limited || thread::available_parallelism().is_ok_and(|cores| cores.get() == 1) {
            return None;
        }
        let (to_fill, batches) = channel();
        let (to_finish, filled) = channel();
        Builder::new().spawn_scoped(scope, move || fill_all(batches, to_finish)).ok()?;
        Some(Self { batch: Vec::new(), to_fill, filled, batches_ahead: 0 })
    }

    /// A file with several names is left to the caller, who must link only to a whole copy.
    pub fn takes(&self, node: &Node<'_>) -> bool {
        node.kind == Kind::File && node.links == 1 && node.size <= SMALL
    }

    /// Adds a copy, and returns earlier ones that are filled by now.
    pub fn push(&mut self, copy: NewCopy<'a>) -> Result<Vec<Filled<'a>>> {
        self.batch.push(copy);
        if self.batch.len() < BATCH_FILES { Ok(Vec::new()) } else { self.exchange(BATCHES_AHEAD) }
    }

    /// Returns all remaining copies.
    pub fn finish(mut self) -> Result<Vec<Filled<'a>>> {
        self.exchange(0)
    }

    /// Sends the batch, and waits until the thread has at most `most_ahead` batches.
    fn exchange(&mut self, most_ahead: usize) -> Result<Vec<Filled<'a>>> {
        let failed =
            || cannot_write(std::io::Error::other("the thread that writes files has failed"));
        self.to_fill.send(std::mem::take(&mut self.batch)).map_err(|_| failed())?;
        self.batches_ahead += 1;
        let mut filled = Vec::new();
        while self.batches_ahead > most_ahead {
            filled.extend(self.filled.recv().map_err(|_| failed())?);
            self.batches_ahead -= 1;
        }
        Ok(filled)
    }
}
