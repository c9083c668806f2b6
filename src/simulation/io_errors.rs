//! A write or a barrier that fails, each in turn, is reported and loses no synced file.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use super::history::{Depth, History};
use super::runner::{self, Context, Verdict};
use super::session::Session;
use super::setup::Case;
use super::suite::Suite;
use crate::device::Overlay;
use crate::device::testing::{Event, Faults, Recorder};
use crate::driver::DirtyHook;
use crate::error::Error;
use crate::fs::{Kind, NewNode};

const FAULTS: u64 = 800;
const CALLS: usize = 60;

#[test]
fn each_write_fails() {
    runner::for_each_writable(fail_each_write);
}

fn fail_each_write(suite: &'static Suite) {
    runner::run(suite, FAULTS, |case| {
        let history = History::record(case, CALLS)?;
        let barriers = history.events.iter().filter(|event| **event == Event::Barrier).count();
        let writes = history.events.len() - barriers;
        for write in 0..writes {
            let once = Faults { writes: write..write + 1, ..Faults::default() };
            run(&history, once).during(format_args!("write {write} fails once"))?;
            let for_good = Faults { writes: write..usize::MAX, ..Faults::default() };
            run(&history, for_good).during(format_args!("writes fail from {write} on"))?;
        }
        for barrier in 0..barriers {
            let once = Faults { barriers: barrier..barrier + 1, ..Faults::default() };
            run(&history, once).during(format_args!("barrier {barrier} fails"))?;
        }
        Ok((2 * writes + barriers) as u64)
    });
}

/// Repeats the calls until one reports the fault, and then tries to close the volume.
fn run(history: &History<'_>, faults: Faults) -> Verdict {
    let disk = Arc::new(Overlay::new(history.case.setup.shared_volume()?));
    let recorder = Arc::new(Recorder::new(disk.clone()));
    let passing = faults.writes.len() == 1;
    let mut session = Session::new(history.case, recorder.clone())?;
    recorder.record.lock().faults = faults;
    for (call, op) in history.ops.iter().enumerate() {
        let result = session.call(op);
        if !result.as_ref().is_err_and(|error| matches!(error.cause(), Error::Io { .. })) {
            session.conclude(op, result).during(format_args!("call {call}, {op:?}"))?;
            continue;
        }
        // If closing succeeds, all calls before this one are on disk.
        let closed = session.driver.close();
        ensure!(
            closed.is_ok() || !passing,
            "closing fails though the fault has passed: {closed:?}"
        );
        let first = if closed.is_ok() { call } else { history.promised(call) };
        return history.judge(disk, first..=call + 1, Depth::Quick).during(format_args!("{op:?}"));
    }
    ensure!(passing, "no call reported the fault");
    history.judge(disk, CALLS..=CALLS, Depth::Quick)
}

#[test]
fn a_lease_that_was_given_up_in_a_failed_flush_is_taken_again() {
    #[derive(Default)]
    struct Lease(AtomicBool);

    impl DirtyHook for Lease {
        fn dirtying(&self) {
            self.0.store(true, Relaxed);
        }

        fn settled(&self) {
            self.0.store(false, Relaxed);
        }
    }

    let case = Case::any_writable();
    let device = Arc::new(Recorder::new(case.setup.volume().unwrap()));
    let (driver, lease) = (case.open(device.clone()).unwrap(), Arc::new(Lease::default()));
    driver.set_hook(lease.clone());
    let create = |name: &[u8]| {
        driver
            .create(driver.capabilities().root, Some(name), &NewNode::new(Kind::File, 0o644))
            .unwrap()
    };
    create(b"first");
    device.record.lock().faults.writes = 0..usize::MAX;
    assert!(driver.hand_over().is_err() && !lease.0.load(Relaxed));
    device.record.lock().faults.writes = 0..0;
    create(b"second");
    assert!(lease.0.load(Relaxed));
}
