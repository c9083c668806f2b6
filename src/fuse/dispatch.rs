//! Decides which thread takes the next request.
//!
//! Waking a sleeping thread costs more than a small request does. So while requests flow, one
//! thread *leads*: after each reply it polls briefly for the next. The others wait here, where the
//! kernel will not wake them, and go back to reading when the leader is slow or the flow ends.

use std::cell::Cell;
use std::os::fd::OwnedFd;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex};
use rustix::event::{PollFd, PollFlags, Timespec, poll};

/// How long the leader polls before it sleeps.
const POLL_TIME: Duration = Duration::from_micros(200);
/// How long one request may hold up the others.
const WATCH: Duration = Duration::from_millis(2);
const NOBODY: u64 = 0;

static NEXT_THREAD: AtomicU64 = AtomicU64::new(NOBODY + 1);

thread_local! {
    static THREAD: u64 = NEXT_THREAD.fetch_add(1, Relaxed);
    static LAST_FORGET: Cell<u64> = const { Cell::new(0) };
}

pub struct Dispatcher {
    connection: OwnedFd,
    polls: bool,
    leader: AtomicU64,
    /// How many requests leaders have finished.
    progress: AtomicU64,
    /// Whether one of the waiting threads checks regularly that the leader makes progress.
    watched: Mutex<bool>,
    call: Condvar,
}

/// A request that is being answered. Dropping it waits until this thread should read the next.
pub struct InFlight<'a>(&'a Dispatcher);

impl Drop for InFlight<'_> {
    fn drop(&mut self) {
        let dispatcher = self.0;
        if !dispatcher.polls {
            return;
        }
        let me = THREAD.with(|me| *me);
        match dispatcher.leader.compare_exchange(NOBODY, me, Relaxed, Relaxed) {
            Err(leader) if leader != me => dispatcher.follow(),
            _ => dispatcher.lead(),
        }
    }
}

impl Dispatcher {
    pub fn new(connection: OwnedFd, polls: bool) -> Self {
        let has_spare_cpu = std::thread::available_parallelism().is_ok_and(|cpus| cpus.get() > 1);
        Self {
            connection,
            polls: polls && has_spare_cpu,
            leader: AtomicU64::new(NOBODY),
            progress: AtomicU64::new(0),
            watched: Mutex::new(false),
            call: Condvar::new(),
        }
    }

    pub fn begin(&self) -> InFlight<'_> {
        InFlight(self)
    }

    pub fn connection(&self) -> &OwnedFd {
        &self.connection
    }

    fn events(&self) -> PollFlags {
        let mut connection = [PollFd::new(&self.connection, PollFlags::IN)];
        // A failed poll leaves no events, which reads as "no request yet".
        let _ = poll(&mut connection, Some(&Timespec::default()));
        connection[0].revents()
    }

    /// Whether the kernel has ended the mount.
    pub fn has_ended(&self) -> bool {
        self.events().contains(PollFlags::ERR)
    }

    fn is_leader(&self) -> bool {
        THREAD.with(|me| self.leader.load(Relaxed) == *me)
    }

    fn lead(&self) {
        self.progress.fetch_add(1, Relaxed);
        let start = Instant::now();
        loop {
            match self.events() {
                PollFlags::IN => return,
                events if !events.is_empty() || start.elapsed() > POLL_TIME => {
                    return self.dismiss();
                }
                // The caller may be waiting for this very CPU.
                _ => std::thread::yield_now(),
            }
        }
    }

    /// Sends every thread back to reading.
    fn dismiss(&self) {
        let _watched = self.watched.lock();
        self.leader.store(NOBODY, Relaxed);
        self.call.notify_all();
    }

    fn follow(&self) {
        let mut watched = self.watched.lock();
        if self.leader.load(Relaxed) == NOBODY {
            return;
        } else if *watched {
            return self.call.wait(&mut watched);
        }
        *watched = true;
        loop {
            let progress = self.progress.load(Relaxed);
            if !self.call.wait_for(&mut watched, WATCH).timed_out() {
                break;
            } else if self.progress.load(Relaxed) == progress {
                self.leader.store(NOBODY, Relaxed);
                break;
            }
        }
        *watched = false;
        // Nobody is watching any more, so nobody may wait.
        self.call.notify_all();
    }

    /// Lets the other threads read requests. Call it before work that will take long.
    pub fn release_lead(&self) {
        if self.is_leader() {
            self.dismiss();
        }
    }

    /// Wakes one more thread if requests are waiting. Call it before work that can run in parallel.
    pub fn share(&self) {
        if self.is_leader() && !self.events().is_empty() {
            self.call.notify_one();
        }
    }

    /// fuser delivers a batch of forgets one by one, so only the first may be followed by a
    /// poll, and none by a wait.
    pub fn after_forget(&self, request: u64) {
        if LAST_FORGET.replace(request) != request && self.is_leader() {
            self.lead();
        }
    }
}
