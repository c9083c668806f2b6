//! Whatever a power cut leaves, what was synced is there and nothing else is harmed.

use super::history::{History, Scrutiny};
use super::setup::{Case, Family};
use super::tearing::for_each_state;
use super::trial::{self, Verdict};
use crate::device::testing::{Event, Memory};
use std::sync::Arc;

const STATES: u64 = 2000;
const CALLS: usize = 160;
const CUTS_PER_SEED: usize = 150;

for_each_family!(power_cuts);

fn power_cuts(family: Family) {
    trial::run(family, STATES, |case| cut(&History::record(case, CALLS)?, case.setup.volume()?));
}

fn replay(family: Family, seed: u64) {
    let case = Case::new(family, seed);
    cut(&History::record(&case, CALLS).unwrap(), case.setup.volume().unwrap()).unwrap();
}

/// Both cut a rename on a volume that is too full for the repair to copy a file.
#[test]
fn a_full_fat_volume_keeps_the_names_of_a_half_made_rename() {
    replay(Family::Fat, 630);
    replay(Family::Fat, 796);
}

#[test]
fn a_cut_during_a_fat_repair_uncovers_nothing_past_an_end_mark() {
    replay(Family::Fat, 589);
}

/// One state gets close scrutiny, in each of the first histories and in every fourth after them.
pub fn cut(history: &History<'_>, disk: Arc<Memory>) -> Verdict<u64> {
    let mut rng = history.case.rng();
    let mut sample_from = rng.usize(..=history.events.len() * 9 / 10);
    if history.case.seed >= 32 && history.case.seed % 4 != 1 {
        sample_from = usize::MAX;
    }
    for_each_state(disk, &history.events, CUTS_PER_SEED, rng, |state, cut| {
        let scrutiny = if cut >= sample_from { Scrutiny::Close } else { Scrutiny::Usual };
        if scrutiny == Scrutiny::Close {
            sample_from = usize::MAX;
        }
        history.judge(state, history.window(cut), scrutiny)
    })
}

/// A test that cannot fail proves nothing. This is a device that ignores one barrier in three.
mod without_some_barriers {
    use super::*;

    for_each_family!(harm_is_seen);

    fn harm_is_seen(family: Family) {
        let harmed = (0..20).any(|seed| {
            let case = Case::new(family, seed);
            let mut history = History::record(&case, CALLS).unwrap();
            cut(&history, case.setup.volume().unwrap()).unwrap();
            let barriers = history.events.iter_mut().filter(|event| **event == Event::Barrier);
            barriers.skip(2).step_by(3).for_each(|barrier| *barrier = Event::Write(0, Vec::new()));
            let verdict = cut(&history, case.setup.volume().unwrap());
            verdict.inspect_err(|failure| println!("{case}, as it should: {}", failure.0)).is_err()
        });
        assert!(harmed, "dropping barriers did no harm that the test can see");
    }
}
