//! The thread that writes in the background, so that no change waits long and no caller waits
//! for a flush that it did not ask for. It sleeps while the volume is clean.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};

use super::Driver;

/// The longest that a change stays in the cache.
const COMMIT_INTERVAL: Duration = Duration::from_secs(2);

/// How long changes must pause before the volume is flushed and marked clean.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Pace {
    #[default]
    Relaxed,
    /// For a mount that holds no lease, whose image may be copied at any moment.
    Eager,
}

impl Pace {
    fn pause(self) -> Duration {
        match self {
            Self::Relaxed => Duration::from_secs(1),
            Self::Eager => Duration::from_millis(1),
        }
    }
}

/// The state that the driver and the flusher share.
#[derive(Default)]
pub(super) struct Activity {
    pending: Mutex<Pending>,
    wake: Condvar,
    failed: AtomicBool,
}

#[derive(Default)]
struct Pending {
    /// When the next commit is due, and when the last change was.
    times: Option<(Instant, Instant)>,
    /// Sealed batches are waiting to be written.
    urgent: bool,
    pace: Pace,
    quit: bool,
}

enum Job {
    Drain,
    Commit,
    Settle,
}

impl Activity {
    pub fn changed(&self, urgent: bool) {
        let mut pending = self.pending.lock();
        let now = Instant::now();
        if pending.times.is_none() || urgent && !pending.urgent {
            self.wake.notify_one();
        }
        pending.times = Some((pending.times.map_or(now + COMMIT_INTERVAL, |(due, _)| due), now));
        pending.urgent |= urgent;
    }

    /// Whether the last drain failed. Changes are refused until one succeeds.
    pub fn has_failed(&self) -> bool {
        self.failed.load(Ordering::Relaxed)
    }

    pub fn set_failed(&self, failed: bool) {
        self.failed.store(failed, Ordering::Relaxed);
    }

    /// Schedules another attempt after a pause.
    fn retry_later(&self) {
        let later = Instant::now() + COMMIT_INTERVAL;
        let mut pending = self.pending.lock();
        pending.times = Some((later, later));
        pending.urgent = false;
    }

    fn next_job(&self) -> Option<Job> {
        let mut pending = self.pending.lock();
        while !pending.quit {
            let Some((due, last)) = pending.times else {
                self.wake.wait(&mut pending);
                continue;
            };
            let now = Instant::now();
            let quiet = last + pending.pace.pause();
            if now >= quiet {
                pending.times = None;
                pending.urgent = false;
                return Some(Job::Settle);
            } else if now >= due {
                pending.times = Some((now + COMMIT_INTERVAL, last));
                pending.urgent = false;
                return Some(Job::Commit);
            } else if std::mem::take(&mut pending.urgent) {
                return Some(Job::Drain);
            }
            self.wake.wait_until(&mut pending, due.min(quiet));
        }
        None
    }
}

/// The flusher thread. Dropping this stops it, but does not flush: call [`Driver::close`].
pub struct Flusher {
    driver: Arc<Driver>,
    thread: Option<JoinHandle<()>>,
    /// The flushers of a joined driver's members.
    _members: Vec<Flusher>,
}

impl Flusher {
    pub fn spawn(driver: Arc<Driver>) -> std::io::Result<Self> {
        let written = driver.members().filter(|member| member.is_writable());
        let _members = written.cloned().map(Self::spawn).collect::<Result<_, _>>()?;
        let shared = driver.clone();
        let thread =
            std::thread::Builder::new().name("flusher".into()).spawn(move || run(&shared))?;
        Ok(Self { driver, thread: Some(thread), _members })
    }
}

impl Driver {
    pub fn set_pace(&self, pace: Pace) {
        self.activity.pending.lock().pace = pace;
        self.activity.wake.notify_one();
    }
}

fn run(driver: &Driver) {
    let mut failing = false;
    while let Some(job) = driver.activity.next_job() {
        let result = match job {
            Job::Drain => driver.drain(),
            Job::Commit => driver.sync(),
            Job::Settle => driver.settle(),
        };
        if let Err(error) = &result {
            if !failing {
                log::error!(target: "platterfs::volume", "{error}");
            }
            driver.activity.retry_later();
        }
        failing = result.is_err();
    }
}

impl Drop for Flusher {
    fn drop(&mut self) {
        self.driver.activity.pending.lock().quit = true;
        self.driver.activity.wake.notify_one();
        if let Some(thread) = self.thread.take() {
            // A panic in the thread has been reported by the panic hook.
            let _ = thread.join();
        }
        self.driver.activity.pending.lock().quit = false;
    }
}
