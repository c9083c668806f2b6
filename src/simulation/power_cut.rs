//! Whatever a power cut leaves, what was synced is there and nothing else is harmed.

use super::history::{Depth, History};
use super::runner::{self, Verdict};
use super::setup::{Case, Setup};
use super::tearing::for_each_state;
use crate::device::testing::{Event, Memory};
use crate::fs::Options;
use std::sync::Arc;

const STATES: u64 = 2000;
const CALLS: usize = 160;
const CUTS_PER_SEED: usize = 150;

#[test]
fn power_cuts() {
    runner::for_each_writable(|suite| runner::run(suite, STATES, record_and_cut));
}

/// Freed space is zeroed only once no state that a cut can leave still uses it.
#[test]
fn power_cuts_with_discard() {
    runner::for_each_writable(|suite| runner::run(suite, STATES / 4, record_and_cut_with_discard));
}

fn record_and_cut_with_discard(case: &Case) -> Verdict<u64> {
    let options = Options { discard: true, ..case.options.clone() };
    record_and_cut(&Case { options, ..*case })
}

fn record_and_cut(case: &Case) -> Verdict<u64> {
    cut(&History::record(case, CALLS)?, case.setup.volume()?)
}

/// Runs a seed that once failed.
pub fn replay(setup: &str, seed: u64) {
    record_and_cut(&Case::on(Setup::named(setup), seed)).unwrap();
}

pub fn replay_with_discard(setup: &str, seed: u64) {
    record_and_cut_with_discard(&Case::on(Setup::named(setup), seed)).unwrap();
}

/// One state is judged in full depth, in each of the first histories and in every fourth after them.
pub fn cut(history: &History<'_>, disk: Arc<Memory>) -> Verdict<u64> {
    let mut rng = history.case.rng();
    let mut sample_from = rng.usize(..=history.events.len() * 9 / 10);
    if history.case.seed >= 32 && history.case.seed % 4 != 1 {
        sample_from = usize::MAX;
    }
    for_each_state(disk, &history.events, CUTS_PER_SEED, rng, |state, cut| {
        let depth = if cut >= sample_from { Depth::Full } else { Depth::Quick };
        if depth == Depth::Full {
            sample_from = usize::MAX;
        }
        history.judge(state, history.window(cut), depth)
    })
}

/// A test that cannot fail proves nothing. This is a device that ignores one barrier in three.
#[test]
fn harm_is_seen_without_some_barriers() {
    runner::for_each_writable(|suite| {
        let harmed = (0..20).any(|seed| {
            let case = Case::new(suite, seed);
            let mut history = History::record(&case, CALLS).unwrap();
            cut(&history, case.setup.volume().unwrap()).unwrap();
            let barriers = history.events.iter_mut().filter(|event| **event == Event::Barrier);
            barriers.skip(2).step_by(3).for_each(|barrier| *barrier = Event::Write(0, Vec::new()));
            let verdict = cut(&history, case.setup.volume().unwrap());
            verdict.inspect_err(|failure| println!("{case}, as it should: {}", failure.0)).is_err()
        });
        assert!(harmed, "dropping barriers did no harm that the test can see");
    });
}
