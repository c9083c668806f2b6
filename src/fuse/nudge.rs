//! Makes the kernel hand over the pages of files that stay open. Left alone, it keeps them for
//! half a minute.

use std::fs::File;
use std::io;
use std::sync::Arc;
use std::thread::JoinHandle;
use std::time::Duration;

use parking_lot::{Condvar, Mutex};

use super::table::Mounted;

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
    lulls: u64,
    /// The thread waits for a writer, and not for its timer.
    asleep: bool,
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
        state.lulls += u64::from(state.open == 0);
    }

    /// Returns when there have been writers throughout an interval. The mount is then busy
    /// anyway, so that our own use of it stands in nobody's way.
    fn wait_until_due(&self) {
        let mut state = self.state.lock();
        loop {
            while state.open == 0 {
                state.asleep = true;
                self.wake.wait(&mut state);
            }
            let lulls = state.lulls;
            self.wake.wait_for(&mut state, INTERVAL);
            if state.lulls == lulls {
                return;
            }
        }
    }
}

/// Leaves this thread with none of the process's descriptors, so it must not log. If the daemon
/// is killed while the thread waits for a write, the connection must still close.
#[expect(unsafe_code, reason = "no crate of ours wraps close_range")]
fn leave_descriptors() -> io::Result<()> {
    // SAFETY: the descriptors close only in a new table, private to this thread, which owns none
    // of them and passes none of its own to another thread.
    let result =
        unsafe { libc::syscall(libc::SYS_close_range, 0, u32::MAX, libc::CLOSE_RANGE_UNSHARE) };
    if result == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
}

/// Runs `work` in a thread that has left the descriptors, or says why it cannot.
fn spawn_apart(work: impl FnOnce() + Send + 'static) -> io::Result<JoinHandle<()>> {
    let (report, started) = std::sync::mpsc::channel();
    let thread = std::thread::Builder::new().name("nudge".into()).spawn(move || {
        let left = leave_descriptors();
        let can_work = left.is_ok();
        if report.send(left).is_ok() && can_work {
            work();
        }
    })?;
    started.recv().map_err(io::Error::other)?.map(|()| thread)
}

/// A failure is the writer's to hear of, at its next call.
fn nudge(mounted: &Mounted) {
    if mounted.is_on_top() {
        let _ = File::open(&mounted.dir).map(rustix::fs::syncfs);
    }
}

pub fn regularly(writers: Arc<Writers>, mounted: Mounted) -> io::Result<()> {
    let work = move || loop {
        writers.wait_until_due();
        nudge(&mounted);
    };
    spawn_apart(work).map(drop)
}

pub fn once(mounted: Mounted) {
    let _ = spawn_apart(move || nudge(&mounted)).map(JoinHandle::join);
}
