//! A workload that has run, and what may be left of it when it is cut short.

use std::ops::RangeInclusive;
use std::sync::Arc;

use super::audit::{self, findings};
use super::compare::Comparison;
use super::model::Model;
use super::op::{Key, Op};
use super::outside;
use super::session::Session;
use super::setup::Case;
use super::trial::{Context, Verdict};
use super::workload::Workload;
use crate::device::testing::{Event, Memory, Recorder};
use crate::device::{Device, Overlay};
use crate::vfs::{RenameMode, Severity};

/// What a power cut may leave without a journal: leaked space and stale counters.
const LEFTOVERS: &[&str] = &["leaked"];

/// What a name that stands in both places looks like to a check.
const HALF_MOVED: &[&str] = &["cross-linked"];

pub struct History<'a> {
    pub case: &'a Case,
    pub ops: Vec<Op>,
    /// The model before each call, and after the last.
    pub versions: Vec<Model>,
    /// For each version, how many events there had been.
    marks: Vec<usize>,
    pub events: Vec<Event>,
}

/// Who looks at a state, apart from us.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Judges {
    None,
    Outside,
}

impl<'a> History<'a> {
    pub fn record(case: &'a Case, calls: usize) -> Verdict<Self> {
        let recorder = Arc::new(Recorder::new(case.setup.volume()?));
        let mut session = Session::new(case, recorder.clone())?;
        let mut workload = Workload::light(case.rng());
        let (mut ops, mut versions, mut marks) = (Vec::new(), vec![session.model.clone()], vec![0]);
        for call in 0..calls {
            let op = if call + 1 == calls { Op::Reopen } else { workload.next(&session.model) };
            session.step(&op).during(format_args!("call {call}"))?;
            ops.push(op);
            versions.push(session.model.clone());
            marks.push(recorder.record.lock().events.len());
        }
        Ok(Self { case, ops, versions, marks, events: recorder.take_events() })
    }

    /// A history in which `events` change nothing that can be seen.
    pub fn of_stillness(case: &'a Case, model: Model, events: Vec<Event>) -> Self {
        let marks = vec![0, events.len()];
        Self { case, ops: vec![Op::Drain], versions: vec![model.clone(), model], marks, events }
    }

    /// The last version that was promised to be on disk once `calls` calls had returned.
    pub fn promised(&self, calls: usize) -> usize {
        let promises = |op: &Op| self.case.options.sync || op.is_sync();
        self.ops[..calls].iter().rposition(promises).map_or(0, |call| call + 1)
    }

    /// The versions that may show if the power fails after `events` events.
    pub fn window(&self, events: usize) -> RangeInclusive<usize> {
        let first = self.promised(self.marks.partition_point(|mark| *mark <= events) - 1);
        first..=self.marks.partition_point(|mark| *mark < events).max(first)
    }

    /// Holds a state to the promises, before and after it is put right. It is not written.
    pub fn judge(
        &self,
        state: Arc<dyn Device>,
        window: RangeInclusive<usize>,
        judges: Judges,
    ) -> Verdict {
        let verdict = match self.case.setup.has_journal() {
            true => self.judge_journaled(state.clone(), &window, judges),
            false => self.judge_ordered(state.clone(), &window, judges),
        };
        verdict.during(format_args!("calls {}..{}", window.start(), window.end())).keeping(&*state)
    }

    fn judge_journaled(
        &self,
        state: Arc<dyn Device>,
        window: &RangeInclusive<usize>,
        judges: Judges,
    ) -> Verdict {
        let replayed = Arc::new(Overlay::new(state.clone()));
        self.case.open(replayed.clone()).and_then(|driver| driver.close()).during("replay")?;
        self.compare(replayed.clone(), window, true).during("after replay")?;
        audit::is_clean_by_us(self.case, replayed.clone()).during("after replay")?;
        if judges == Judges::None {
            return Ok(());
        }
        self.compare(state.clone(), window, true).during("read-only")?;
        outside::judge(self.case.setup.format, &*replayed).during("after replay")?;
        let theirs = |replayed: Arc<Memory>| {
            outside::judge(self.case.setup.format, &*replayed)?;
            self.compare(replayed, window, true).map(drop)
        };
        theirs(outside::replay_by_e2fsck(&*state)?).during("after e2fsck's replay")?;
        theirs(outside::replay_by_kernel(&*state)?).during("after the kernel's replay")
    }

    fn judge_ordered(
        &self,
        state: Arc<dyn Device>,
        window: &RangeInclusive<usize>,
        judges: Judges,
    ) -> Verdict {
        let unclean = self.compare(state.clone(), window, false).during("before repair")?;
        let repaired = Arc::new(Overlay::new(state));
        let report = self.case.repair(repaired.clone()).during("repair")?;
        let ops = &self.ops[*window.start()..*window.end()];
        let moving = ops.iter().any(|op| matches!(op, Op::Rename { .. }));
        let permitted = report.findings.iter().all(|finding| {
            finding.severity == Severity::Harmless && LEFTOVERS.contains(&finding.kind)
                || moving && unclean && HALF_MOVED.contains(&finding.kind)
        });
        ensure!(permitted, "more is wrong than may be:{}", findings(&report));
        if !report.is_clean() {
            ensure!(report.mended, "the repair did not mend:{}", findings(&report));
            let verdict = self.compare(repaired.clone(), window, true);
            verdict.during(format_args!("after the repair of{}\n", findings(&report)))?;
        }
        match judges {
            Judges::Outside => audit::is_clean(self.case, repaired).during("after repair"),
            Judges::None => Ok(()),
        }
    }

    /// Returns whether the volume says that it needs a check.
    fn compare(
        &self,
        device: Arc<dyn Device>,
        window: &RangeInclusive<usize>,
        consistent: bool,
    ) -> Verdict<bool> {
        let driver = self.case.open_read_only(device)?;
        let mut comparison = Comparison::new(&driver, &self.versions[window.clone()]);
        comparison.consistent = consistent;
        if !self.case.setup.has_journal() {
            comparison.exchanged = self.exchanged(window);
        }
        comparison.run()?;
        Ok(driver.view(|fs| Ok(fs.health().unclean))?)
    }

    /// Two entries in different sectors cannot change at once without a journal, so one of two
    /// nodes that trade names may be left for the repair to find.
    fn exchanged(&self, window: &RangeInclusive<usize>) -> Vec<Key> {
        let calls = *window.start()..*window.end();
        let pairs = calls.filter_map(|call| match &self.ops[call] {
            Op::Rename { from, to, mode: RenameMode::Exchange } => {
                Some([self.versions[call].find(from)?, self.versions[call].find(to)?])
            }
            _ => None,
        });
        pairs.flatten().collect()
    }
}
