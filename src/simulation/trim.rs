//! Trimming changes nothing that can be seen, and neither does a power cut during it.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use super::history::History;
use super::op::Op;
use super::power_cut::cut;
use super::runner::{self, Context, Verdict};
use super::session::Session;
use super::setup::Case;
use super::workload::Workload;
use super::{audit, compare};
use crate::device::testing::Recorder;
use crate::files::Job;
use crate::fs::Silent;
use crate::image::{Access, ImageTree, Settings};
use crate::tasks::trim::Trim;

const STATES: u64 = 30;

#[test]
fn power_cuts() {
    runner::for_each_writable(|suite| runner::run(suite, STATES, trim));
}

fn trim(case: &Case) -> Verdict<u64> {
    let disk = case.setup.volume()?;
    let mut session = Session::new(case, disk.clone())?;
    let mut workload = Workload::light(case.rng());
    for _ in 0..200 {
        let op = workload.next(&session.model);
        session.step(&op)?;
    }
    session.step(&Op::Reopen)?;

    let (recorder, stop) = (Arc::new(Recorder::new(Arc::new(disk.copy()))), AtomicBool::new(false));
    let job = Job::new(&Silent, &stop, &|_| {});
    let tree = ImageTree::of_device(recorder.clone(), &Settings::default(), Access::Write)?;
    Trim::prepare(&tree, tree.disk(), &job)?.run(&job).during("trim")?;
    compare::equal(&case.open_read_only(recorder.clone())?, &session.model).during("after trim")?;
    audit::is_clean(case, recorder.clone()).during("after trim")?;
    cut(&History::of_relocation(case, session.model, recorder.take_events()), disk)
}
