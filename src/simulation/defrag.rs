//! A power cut during defragmentation changes nothing that can be seen.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use super::history::History;
use super::op::Op;
use super::power_cut::cut;
use super::runner::{self, Context, Verdict};
use super::session::Session;
use super::setup::Case;
use super::suite::Properties;
use super::workload::Workload;
use super::{audit, compare};
use crate::device::Device;
use crate::device::testing::Recorder;
use crate::error::Error;
use crate::files::Job;
use crate::fs::Silent;
use crate::tasks::defrag;
use crate::tasks::defrag::Outcome;

const STATES: u64 = 400;

#[test]
fn power_cuts() {
    runner::for_each_writable(|suite| runner::run(suite, STATES, defragment));
}

fn defragment(case: &Case) -> Verdict<u64> {
    let disk = case.setup.volume()?;
    let mut session = Session::new(case, disk.clone())?;
    // A heavy workload often leaves little room to move in.
    let heavy = case.seed.is_multiple_of(3) && disk.size() < 8 << 20;
    let mut workload =
        if heavy { Workload::heavy(case.rng()) } else { Workload::light(case.rng()) };
    for _ in 0..400 {
        let op = session.next_op(&mut workload);
        session.step(&op)?;
    }
    session.step(&Op::Reopen)?;

    let recorder = Arc::new(Recorder::new(Arc::new(disk.copy())));
    let driver = case.open(recorder.clone())?;
    let outcome = defrag::run(&driver, &Job::new(&Silent, &AtomicBool::new(false), &|_| {}));
    driver.close()?;
    if case.setup.has(Properties::CLUSTERS) {
        ensure!(
            matches!(outcome, Err(Error::Unsupported(_)) | Ok(Outcome { moved: 0, .. })),
            "{outcome:?}"
        );
        return audit::is_clean(case, recorder).map(|()| 1);
    }
    outcome.during("defrag")?;
    compare::equal(&driver, &session.model).during("after defrag")?;
    audit::census(&driver, std::iter::empty()).during("after defrag")?;
    audit::is_clean(case, recorder.clone()).during("after defrag")?;
    cut(&History::of_relocation(case, session.model, recorder.take_events()), disk)
}
