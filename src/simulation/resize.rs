//! A resize changes nothing that can be seen, wherever the power is cut or the user interrupts.

use std::cell::Cell;
use std::sync::Arc;

use super::model::Model;
use super::op::Op;
use super::runner::{self, Context, Verdict};
use super::session::Session;
use super::setup::{Case, POISON};
use super::tearing::for_each_state;
use super::workload::Workload;
use super::{audit, compare};
use crate::device::Device;
use crate::device::testing::{Memory, Recorder};
use crate::error::Errno;
use crate::formats;
use crate::fs::{Options, Silent};

const STATES: u64 = 120;
const CUTS_PER_RESIZE: usize = 10;

#[test]
fn power_cuts() {
    runner::for_each_writable(|suite| runner::run(suite, STATES, grow_and_shrink));
}

/// Grows the volume, fills it to its new end, and shrinks it as far as it goes.
fn grow_and_shrink(case: &Case) -> Verdict<u64> {
    let (mut disk, mut rng, mut states) = (case.setup.volume()?, case.rng(), 0);
    let mut session = Session::new(case, disk.clone())?;
    let mut workload = Workload::light(case.rng());
    for is_growing in [true, false] {
        for _ in 0..250 {
            let op = workload.next(&session.model);
            session.step(&op)?;
        }
        session.step(&Op::Reopen)?;
        let Some(resizer) = formats::family(&*disk, &case.options)?.resizer() else {
            return Ok(STATES);
        };
        let limits = match resizer.limits(disk.clone(), &case.options) {
            Err(crate::error::Error::Unsupported(_)) => return Ok(1),
            limits => limits?,
        };
        let size = match is_growing {
            true => (limits.current + rng.u64(..24 << 20)).min(limits.most),
            false if rng.bool() => limits.least,
            false => rng.u64(limits.least..=limits.current),
        };
        let (resized, cuts) =
            resize(case, &disk, &session.model, size).during(format_args!("a resize to {size}"))?;
        (disk, states) = (resized, states + cuts);
        session.reopen_on(disk.clone())?;
    }
    Ok(states)
}

fn with_size(disk: &dyn Device, size: u64) -> Arc<Memory> {
    let mut bytes = vec![POISON; size as usize];
    disk.read_at(0, &mut bytes[..size.min(disk.size()) as usize]).unwrap();
    Arc::new(Memory::from_bytes(&bytes))
}

fn resize(case: &Case, old: &Arc<Memory>, model: &Model, size: u64) -> Verdict<(Arc<Memory>, u64)> {
    let (resizer, options) =
        (formats::family(&**old, &case.options)?.resizer().unwrap(), &case.options);
    let plan = resizer.plan(old.clone(), &Options { writable: false, ..options.clone() }, size)?;
    ensure!(plan.size <= size, "the plan is for {} bytes", plan.size);
    let disk = with_size(&**old, size.max(old.size()));
    let recorder = Arc::new(Recorder::new(Arc::new(disk.copy())));
    let chances = Cell::new(0);
    let proceed = || {
        chances.set(chances.get() + 1);
        Ok(())
    };
    match plan.needs_copy {
        Some(_) => {
            resizer.resize_into(old.clone(), recorder.clone(), options, size, &Silent, &proceed)?
        }
        None => resizer.resize(recorder.clone(), options, size, &Silent, &proceed)?,
    }
    let resized = with_size(&*recorder, plan.size);
    compare::equal(&case.open_read_only(resized.clone())?, model)?;
    audit::is_clean(case, resized.clone())?;
    if plan.needs_copy.is_some() {
        return Ok((resized, 1));
    }

    let (stopped, left) = (Arc::new(disk.copy()), Cell::new(case.rng().u32(..=chances.get())));
    let stop = || left.get().checked_sub(1).map(|rest| left.set(rest)).ok_or(Errno::INTR.into());
    let outcome = resizer.resize(stopped.clone(), options, size, &Silent, &stop);
    ensure!(outcome.as_ref().err().is_none_or(|error| error.is(Errno::INTR)), "{outcome:?}");
    compare::equal(&case.open_read_only(stopped.clone())?, model).during("after Ctrl-C")?;
    audit::is_clean_by_us(case, stopped).during("after Ctrl-C")?;

    let cuts =
        for_each_state(disk, &recorder.take_events(), CUTS_PER_RESIZE, case.rng(), |state, _| {
            survives(case, state, model)
        })?;
    Ok((resized, cuts + 1))
}

fn survives(case: &Case, state: Arc<dyn Device>, model: &Model) -> Verdict {
    compare::equal(&case.open_read_only(state.clone())?, model).during("before a repair")?;
    let report = case.repair(state.clone())?;
    ensure!(report.is_clean() || report.mended, "the repair failed: {}", audit::findings(&report));
    compare::equal(&case.open_read_only(state.clone())?, model).during("after a repair")?;
    audit::is_clean_by_us(case, state)
}
