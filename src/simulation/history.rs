//! A workload that has run, and what may be left of it when it is cut short.

use std::ops::RangeInclusive;
use std::sync::Arc;

use super::audit::{self, findings};
use super::compare::Comparison;
use super::model::Model;
use super::op::{Key, Op};
use super::runner::{Context, Verdict};
use super::session::Session;
use super::setup::{Case, POISON};
use super::suite::Properties;
use super::tearing::for_each_state;
use super::workload::Workload;
use crate::device::testing::{Event, Memory, Recorder};
use crate::device::{Device, Overlay};
use crate::error::Errno;
use crate::fs::{FileOffset, Kind, NewNode, RenameMode, Severity, Stores, Times};

pub struct History<'a> {
    pub case: &'a Case,
    pub ops: Vec<Op>,
    /// The model before each call, and after the last.
    pub versions: Vec<Model>,
    /// For each version, how many events there had been.
    marks: Vec<usize>,
    pub events: Vec<Event>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Depth {
    Quick,
    /// Also the outside judges, a second power cut, and further writing.
    Full,
}

impl<'a> History<'a> {
    pub fn record(case: &'a Case, calls: usize) -> Verdict<Self> {
        let recorder = Arc::new(Recorder::new(case.setup.volume()?));
        let mut session = Session::new(case, recorder.clone())?;
        let mut workload = Workload::light(case.rng());
        let (mut ops, mut versions, mut marks) = (Vec::new(), vec![session.model.clone()], vec![0]);
        for call in 0..calls {
            let op = if call + 1 == calls { Op::Reopen } else { session.next_op(&mut workload) };
            session.step(&op).during(format_args!("call {call}"))?;
            ops.push(op);
            versions.push(session.model.clone());
            marks.push(recorder.record.lock().events.len());
        }
        Ok(Self { case, ops, versions, marks, events: recorder.take_events() })
    }

    /// A history in which `events` only move clusters.
    pub fn of_relocation(case: &'a Case, model: Model, events: Vec<Event>) -> Self {
        let marks = vec![0, events.len()];
        Self {
            case,
            ops: vec![Op::Relocate { node: Key::ROOT, choice: 0 }],
            versions: vec![model.clone(), model],
            marks,
            events,
        }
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

    /// Holds a state to the promises, before and after it is recovered. It is not written.
    pub fn judge(
        &self,
        state: Arc<dyn Device>,
        window: RangeInclusive<usize>,
        depth: Depth,
    ) -> Verdict {
        let verdict = match self.case.setup.has(Properties::JOURNAL) {
            true => self.judge_journaled(state.clone(), &window, depth),
            false => self.judge_ordered(state.clone(), &window, depth),
        };
        verdict.during(format_args!("calls {}..{}", window.start(), window.end())).keeping(&*state)
    }

    fn judge_journaled(
        &self,
        state: Arc<dyn Device>,
        window: &RangeInclusive<usize>,
        depth: Depth,
    ) -> Verdict {
        let replayed = Arc::new(Overlay::new(state.clone()));
        self.case.open(replayed.clone()).and_then(|driver| driver.close()).during("replay")?;
        self.compare(replayed.clone(), window, true).during("after replay")?;
        audit::is_clean_by_us(self.case, replayed.clone()).during("after replay")?;
        if depth == Depth::Quick {
            return Ok(());
        }
        self.compare(state.clone(), window, true).during("read-only")?;
        self.case.setup.judge_soundness(&*replayed).during("after replay")?;
        self.cut_again(&*state, window)?;
        self.write_on(state.clone(), window)?;
        let theirs = |replayed: Arc<Memory>| {
            self.case.setup.judge_soundness(&*replayed)?;
            self.compare(replayed, window, true).map(drop)
        };
        let mut replays = self.case.setup.tools.replays(&*state)?.into_iter();
        replays.try_for_each(|(who, disk)| theirs(disk).during(format_args!("replayed by {who}")))
    }

    fn judge_ordered(
        &self,
        state: Arc<dyn Device>,
        window: &RangeInclusive<usize>,
        depth: Depth,
    ) -> Verdict {
        // A checksum cannot be written at once with all that it covers. Where there are checksums
        // but no journal, a torn block is unreadable until the repair.
        let tears = self.case.setup.has(Properties::CHECKSUMS);
        let unclean = match self.compare(state.clone(), window, false) {
            Err(failure) if tears && failure.0.contains("checksum") => true,
            verdict => verdict.during("before repair")?,
        };
        let repaired = Arc::new(Overlay::new(state.clone()));
        let report = self.case.repair(repaired.clone()).during("repair")?;
        let ops = &self.ops[*window.start()..*window.end()];
        let calls = || ops.iter().zip(&self.versions[*window.start()..]);
        let moving = calls().any(|(op, before)| match op {
            Op::Remove { at, .. } => {
                before.find(at).is_some_and(|key| before.node(key).names.len() > 1)
            }
            op => matches!(op, Op::Rename { .. }),
        });
        let relocating = ops.iter().any(|op| matches!(op, Op::Relocate { .. }));
        let leftovers = self.case.setup.tools.leftovers();
        let permitted = report.findings.iter().all(|finding| {
            finding.severity != Severity::Unsafe && leftovers.always.contains(&finding.kind)
                || moving && unclean && leftovers.renaming.contains(&finding.kind)
                || relocating && leftovers.relocating.contains(&finding.kind)
        });
        // What a repair cannot read at first, it cannot free in good order either.
        let torn =
            tears && unclean && report.findings.iter().any(|f| f.message.contains("checksum"));
        ensure!(permitted || torn, "more is wrong than may be:{}", findings(&report));
        if !report.is_clean() {
            ensure!(report.mended, "the repair did not mend:{}", findings(&report));
            let verdict = self.compare(repaired.clone(), window, true);
            verdict.during(format_args!("after the repair of{}\n", findings(&report)))?;
        }
        if depth == Depth::Quick {
            return Ok(());
        }
        self.case.setup.judge_soundness(&*repaired).during("after repair")?;
        self.cut_again(&*state, window)?;
        if report.worst == Some(Severity::Unsafe) { Ok(()) } else { self.write_on(state, window) }
    }

    /// Replays the journal, or else repairs.
    fn recover(&self, device: Arc<dyn Device>) -> Verdict {
        if self.case.setup.has(Properties::JOURNAL) {
            return Ok(self.case.open(device)?.close()?);
        }
        let report = self.case.repair(device)?;
        ensure!(report.is_clean() || report.mended, "not mended:{}", findings(&report));
        Ok(())
    }

    /// A second power cut, while the first is being recovered, does no harm either.
    fn cut_again(&self, state: &dyn Device, window: &RangeInclusive<usize>) -> Verdict {
        let mut bytes = vec![0; state.size() as usize];
        state.read_at(0, &mut bytes).unwrap();
        let disk = Arc::new(Memory::from_bytes(&bytes));
        let recorder = Arc::new(Recorder::new(Arc::new(Overlay::new(disk.clone()))));
        self.recover(recorder.clone())?;
        let verdict =
            for_each_state(disk, &recorder.take_events(), 8, self.case.rng(), |state, _| {
                self.recover(state.clone())?;
                audit::is_clean_by_us(self.case, state.clone())?;
                self.compare(state, window, true).map(drop)
            });
        verdict.map(drop).during("while it is recovered")
    }

    /// A volume that is mounted for writing without a repair can be filled without harm.
    fn write_on(&self, state: Arc<dyn Device>, window: &RangeInclusive<usize>) -> Verdict {
        let disk = Arc::new(Overlay::new(state));
        let driver = self.case.open(disk.clone())?;
        let fill = || {
            let (root, new) = (driver.capabilities().root, |kind| NewNode::new(kind, 0o755));
            let dir = driver.create(root, Some(b"FOUND.NEW"), &new(Kind::Directory))?.id;
            (0..100).try_for_each(|n| {
                let file = driver.create(dir, Some(format!("{n}").as_bytes()), &new(Kind::File))?;
                driver.write(file.id, FileOffset::START, &vec![POISON; n * 1000], Times::Touch)
            })
        };
        let filled =
            fill().or_else(|error| if error.is(Errno::NOSPC) { Ok(()) } else { Err(error) });
        filled.and_then(|()| driver.close()).during("writing on")?;
        self.recover(disk.clone()).during("after writing on")?;
        self.compare(disk, window, true).map(drop).during("after writing on")
    }

    /// Compares the volume's files with the model's versions in `window`. Returns whether the
    /// volume says that it needs a check.
    fn compare(
        &self,
        device: Arc<dyn Device>,
        window: &RangeInclusive<usize>,
        consistent: bool,
    ) -> Verdict<bool> {
        let driver = self.case.open_read_only(device)?;
        let mut comparison = Comparison::new(&driver, &self.versions[window.clone()]);
        comparison.consistent = consistent;
        comparison.may_be_padded = consistent
            && driver.capabilities().has(Stores::HOLES)
            && !self.case.setup.has(Properties::JOURNAL);
        for call in
            (*window.start()..*window.end()).filter(|_| !self.case.setup.has(Properties::JOURNAL))
        {
            let (Op::Rename { from, to, mode }, before) = (&self.ops[call], &self.versions[call])
            else {
                continue;
            };
            let Some((moved, other)) = before.find(from).zip(before.find(to)) else { continue };
            let movers =
                if *mode == RenameMode::Exchange { vec![moved, other] } else { vec![moved] };
            comparison.replacing.extend(movers.iter().filter(|key| before.is_dir(**key)));
            if *mode == RenameMode::Exchange {
                comparison.exchanged.extend(movers);
            } else if before.is_respelling(from, to) {
                comparison.respelt.push(moved);
            }
        }
        comparison.run()?;
        Ok(driver.view(|fs| Ok(fs.health().unclean))?)
    }
}
