//! Makes the kernel write the dirty pages of files that stay open on a mount. By itself it would
//! keep them for half a minute.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::sync::{Arc, mpsc};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use rustix::fs::syncfs;
use serde::{Deserialize, Serialize};

use super::supervisor::{self, Answer, Request, Service};
use super::{grants, isolated};
use crate::error::Result;
use crate::host::mount_table::{self, Mounted};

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

pub fn services() -> [Service; 1] {
    [Service::of::<SyncMount>()]
}

/// The file that [`Step::ThroughFile`] keeps open on each mount, by the mount's device number.
static HELD_FILES: Mutex<BTreeMap<String, File>> = Mutex::new(BTreeMap::new());

#[derive(Clone, Copy, Serialize, Deserialize)]
enum Step {
    /// Syncs if a directory leads to the mount. A failed write is reported to its writer, not here.
    ThroughRoot,
    /// Syncs a mount that is detached, or whose root we may not read. The file stays open until the
    /// last writer has left, because our `close` would consume the error of a failed write.
    ThroughFile,
    ReleaseFile,
    /// Waits for the pages of every open file.
    WaitForFiles,
}

#[derive(Serialize, Deserialize)]
struct SyncMount {
    device: String,
    step: Step,
}

fn sync_through_root(device: &str) -> bool {
    let mut mounts = mount_table::uncovered(device).into_iter();
    mounts.find_map(|mount| File::open(mount.dir).ok()).map(syncfs).is_some()
}

fn sync_through_file(device: String) -> bool {
    let held = HELD_FILES.lock().remove(&device);
    let Some(file) = held.or_else(|| isolated::open_files(&device).next()) else { return false };
    let _ = syncfs(&file);
    HELD_FILES.lock().insert(device, file);
    true
}

/// Returns false if no thread can start.
fn wait_for_files(device: String) -> io::Result<bool> {
    let (report, outcomes) = mpsc::channel();
    let started = isolated::spawn(move || {
        sync_through_root(&device);
        isolated::open_files(&device)
            .for_each(|file| _ = report.send(isolated::write_and_wait(&file)));
    });
    let outcomes: Vec<_> = outcomes.iter().collect();
    outcomes.into_iter().collect::<io::Result<()>>().map(|()| started.is_ok())
}

impl Request for SyncMount {
    /// Whether the step could be taken.
    type Reply = bool;

    fn is_granted(&self) -> bool {
        grants::is_own_mount(&self.device)
    }

    fn perform(self) -> Answer<bool> {
        let is_done = match self.step {
            Step::ThroughRoot => sync_through_root(&self.device),
            Step::ThroughFile => sync_through_file(self.device),
            Step::ReleaseFile => {
                // The file is closed after the lock is released.
                let held = HELD_FILES.lock().remove(&self.device);
                held.is_some()
            }
            Step::WaitForFiles => wait_for_files(self.device)?,
        };
        Ok((is_done, None))
    }
}

fn take(step: Step, mounted: &Mounted) -> io::Result<bool> {
    supervisor::call(SyncMount { device: mounted.device.clone(), step })
}

/// Starts a thread that syncs the mount while files stay open for writing.
pub fn sync_regularly(writers: Arc<Writers>, mounted: Mounted) -> io::Result<()> {
    let mut has_warned = false;
    // Only a call to the supervisor can fail, and the thread then has its descriptors to log with.
    let mut succeeds = move |step| {
        take(step, &mounted).unwrap_or_else(|error| {
            if !std::mem::replace(&mut has_warned, true) {
                warn_of_delay(&error);
            }
            false
        })
    };
    let work = move || loop {
        writers.wait_until_due();
        if !succeeds(Step::ThroughRoot) {
            while succeeds(Step::ThroughFile) && !writers.wait_for_last_close() {}
            succeeds(Step::ReleaseFile);
        }
    };
    isolated::spawn(work).map(drop)
}

pub fn warn_of_delay(error: &io::Error) {
    log::warn!(
        "changes to a file that stays open may reach the image only after 30 seconds: {error}"
    );
}

/// Returns once the pages have arrived, for all processes whose descriptors we may see.
pub fn sync_now(writers: &Writers, mounted: &Mounted) -> Result<()> {
    if writers.state.lock().open == 0 || mounted.device.is_empty() {
        return Ok(());
    }
    let cause = match take(Step::WaitForFiles, mounted) {
        Ok(true) => return Ok(()),
        Ok(false) => "cannot start a thread".into(),
        Err(error) if error.raw_os_error().is_some() => return Err(isolated::write_error(&error)),
        Err(error) => error.to_string(),
    };
    log::warn!("changes through a shared mapping are saved only when it is closed: {cause}");
    Ok(())
}
