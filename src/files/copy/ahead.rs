//! Reads the small files of a tree on a second thread, ahead of the copy.
//!
//! Opening and reading them costs about as much as storing them. This changes only when they are
//! read, and never what is written. After any error the file is skipped: the copy then reads it
//! itself, and reports the error.

use std::io::Read;
use std::ops::Range;
use std::sync::mpsc::{Receiver, SyncSender, sync_channel};
use std::thread::{Builder, Scope};

use super::cursor::Cursor;
use super::scan::open_file;
use super::source::{Item, Source};
use crate::fs::Kind;

const SMALL: u64 = 128 << 10;
const BATCH_BYTES: usize = 256 << 10;
const BATCHES_AHEAD: usize = 8;

#[derive(Default)]
struct Batch {
    bytes: Vec<u8>,
    /// Indexes of items, in order, with their parts of `bytes`.
    files: Vec<(usize, Range<usize>)>,
}

pub struct ReadAhead {
    coming: Receiver<Batch>,
    batch: Batch,
}

fn is_read_ahead(item: &Item) -> bool {
    item.kind == Kind::File && (1..=SMALL).contains(&item.size) && item.data == item.size
}

impl ReadAhead {
    /// The thread ends when this is dropped. If it cannot start, nothing is read ahead.
    pub fn start<'scope>(scope: &'scope Scope<'scope, '_>, source: &'scope Source) -> Self {
        let (sender, coming) = sync_channel(BATCHES_AHEAD);
        if source.origin.store().is_none() {
            let _ = Builder::new().spawn_scoped(scope, move || read_all(&source.items, &sender));
        }
        Self { coming, batch: Batch::default() }
    }

    /// The content of `item`, which is at `index`. Indexes must not decrease from call to call.
    pub fn content(&mut self, index: usize, item: &Item) -> Option<&[u8]> {
        while is_read_ahead(item) && self.batch.files.last().is_none_or(|(last, _)| *last < index) {
            self.batch = self.coming.recv().ok()?;
        }
        let found = self.batch.files.binary_search_by_key(&index, |(index, _)| *index).ok()?;
        Some(&self.batch.bytes[self.batch.files[found].1.clone()])
    }
}

fn read_all(items: &[Item], sender: &SyncSender<Batch>) -> Option<()> {
    let mut cursor = Cursor::default();
    let mut ends = Vec::new();
    let mut batch = Batch::default();
    let mut index = 0;
    while let Some(item) = items.get(index) {
        while ends.pop_if(|end| *end <= index).is_some() {
            cursor.ascend().ok()?;
        }
        if item.kind == Kind::Directory {
            cursor.descend(&item.name).ok()?;
            ends.push(item.end);
        } else if is_read_ahead(item) {
            let start = batch.bytes.len();
            batch.bytes.reserve((BATCH_BYTES + SMALL as usize + 1) - start);
            // One more byte shows whether the file has grown.
            let size = item.size as usize;
            batch.bytes.resize(start + size + 1, 0);
            let file = open_file(&cursor, &item.name);
            if file.is_ok_and(|mut file| file.read(&mut batch.bytes[start..]).ok() == Some(size)) {
                batch.files.push((index, start..start + size));
            }
            if batch.bytes.len() >= BATCH_BYTES {
                sender.send(std::mem::take(&mut batch)).ok()?;
            }
        }
        index += 1;
    }
    sender.send(batch).ok()
}
