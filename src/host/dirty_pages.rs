//! Makes the kernel write the dirty pages of files that stay open on a mount. By itself it would
//! keep them for half a minute.

use std::fs::File;
use std::io;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use rustix::fs::syncfs;

use super::isolated;
use crate::error::Result;
use crate::host::mount_table::Mounted;

/// A page waits for at most two of these, and then for the flusher: under five seconds in all.
const INTERVAL: Duration = Duration::from_millis(1200);

/// Counts the handles that are open for writing.
#[derive(Default)]
pub struct Writers {
    state: Mutex<State>,
    wake: Condvar,
}

#[derive(Default)]
struct State {
    open: u64,
    /// How often the count has fallen to zero, at which point the kernel had no dirty page.
    times_idle: u64,
    /// The thread waits for a writer, and not for its timer.
    asleep: bool,
    /// The thread keeps the mount alive, and must release it as soon as the last writer closes.
    holds_mount: bool,
}

impl Writers {
    pub fn opened(&self) {
        let mut state = self.state.lock();
        state.open += 1;
        if std::mem::take(&mut state.asleep) {
            self.wake.notify_one();
        }
    }

    pub fn closed(&self) {
        let mut state = self.state.lock();
        state.open = state.open.saturating_sub(1);
        state.times_idle += u64::from(state.open == 0);
        if state.open == 0 && state.holds_mount {
            self.wake.notify_one();
        }
    }

    /// Waits for an interval, and returns whether the last writer has left.
    fn wait_for_last_close(&self) -> bool {
        let mut state = self.state.lock();
        state.holds_mount = true;
        self.wake.wait_while_for(&mut state, |state| state.open > 0, INTERVAL);
        state.holds_mount = false;
        state.open == 0
    }

    /// Returns when there have been writers throughout an interval. The mount is then busy
    /// anyway, so our own use of it blocks no unmount.
    fn wait_until_due(&self) {
        let mut state = self.state.lock();
        loop {
            while state.open == 0 {
                state.asleep = true;
                self.wake.wait(&mut state);
            }
            let times_idle = state.times_idle;
            self.wake.wait_for(&mut state, INTERVAL);
            if state.times_idle == times_idle {
                return;
            }
        }
    }
}

/// Returns whether a directory led to the mount. A failed write is reported to its writer, not here.
fn sync_through_root(mounted: &Mounted) -> bool {
    let root = mounted.within_reach().into_iter().find_map(|mount| File::open(mount.dir).ok());
    root.map(syncfs).is_some()
}

/// For a mount that is detached, or whose root we may not read. The file stays open until the last
/// writer has left, because our `close` would consume the error of a failed write.
fn sync_through_a_file(writers: &Writers, mounted: &Mounted) {
    if let Some(file) = isolated::open_files(mounted).next() {
        loop {
            let _ = syncfs(&file);
            if writers.wait_for_last_close() {
                return;
            }
        }
    }
}

/// Starts a thread that syncs the mount while files stay open for writing.
pub fn sync_regularly(writers: Arc<Writers>, mounted: Mounted) -> io::Result<()> {
    let work = move || loop {
        writers.wait_until_due();
        if !sync_through_root(&mounted) {
            sync_through_a_file(&writers, &mounted);
        }
    };
    isolated::spawn(work).map(drop)
}

/// Returns once the pages have arrived, for all processes whose descriptors we may see.
pub fn sync_now(writers: &Writers, mounted: &Mounted) -> Result<()> {
    if writers.state.lock().open == 0 {
        return Ok(());
    }
    let mounted = mounted.clone();
    let (report, outcomes) = mpsc::channel();
    let started = isolated::spawn(move || {
        sync_through_root(&mounted);
        isolated::open_files(&mounted)
            .for_each(|file| _ = report.send(isolated::write_and_wait(&file)));
    });
    if let Err(error) = started {
        log::warn!("changes through a shared mapping are saved only when it is closed: {error}");
    }
    outcomes.iter().fold(Ok(()), Result::and)
}
