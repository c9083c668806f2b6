//! The states that a power cut can leave: all that came before the last barrier, and any subset
//! of the sectors written since.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::runner::{Context, Verdict, is_tracing};
use crate::device::testing::{Event, Memory};
use crate::device::{ByteOffset, Device, Overlay, SECTOR};

/// A part of a write that lies in one sector and changes it.
struct Fragment<'a> {
    event: usize,
    at: ByteOffset,
    bytes: &'a [u8],
}

fn fragments<'a>(disk: &Memory, events: &'a [Event], first: usize) -> Vec<Fragment<'a>> {
    let (mut fragments, mut touched) = (Vec::new(), BTreeSet::new());
    for (event, write) in (first..).zip(events) {
        let Event::Write(start, bytes) = write else { continue };
        let (mut at, mut rest) = (*start, &bytes[..]);
        while !rest.is_empty() {
            let (bytes, after) = rest.split_at(rest.len().min(SECTOR - at as usize % SECTOR));
            let old = &mut [0; SECTOR][..bytes.len()];
            disk.read_at(at, old).unwrap();
            if old != bytes || touched.contains(&(at / SECTOR as u64)) {
                touched.insert(at / SECTOR as u64);
                fragments.push(Fragment { event, at, bytes });
            }
            (at, rest) = (at + bytes.len() as u64, after);
        }
    }
    fragments
}

/// Which fragments reach the disk. Faults of order show best when nearly all or none do.
fn choose(rng: &mut fastrand::Rng, fragments: &[Fragment<'_>]) -> Vec<bool> {
    let (style, lone, invert) = (rng.u8(..7), rng.usize(..fragments.len()), rng.bool());
    let mut whole = BTreeMap::new();
    let arrives = |(i, fragment): (usize, &Fragment<'_>)| match style {
        0 => invert,
        1 => (i == lone) != invert,
        2 => (fragment.event == fragments[lone].event) != invert,
        3 => *whole.entry(fragment.event).or_insert_with(|| rng.bool()),
        4 => (i < lone) != invert,
        _ => rng.bool(),
    };
    fragments.iter().enumerate().map(arrives).collect()
}

/// Builds about `count` states, no two alike, from the `events` that befell `disk`. Hands each to
/// `judge` with the number of events before its cut, and returns how many there were.
pub fn for_each_state(
    disk: Arc<Memory>,
    events: &[Event],
    count: usize,
    mut rng: fastrand::Rng,
    mut judge: impl FnMut(Arc<dyn Device>, usize) -> Verdict,
) -> Verdict<u64> {
    let sweeps: Vec<_> = events.split(|event| *event == Event::Barrier).collect();
    let mut cuts = vec![0; sweeps.len()];
    (0..count).for_each(|_| cuts[rng.usize(..sweeps.len())] += 1);
    let (mut first, mut states) = (0, 0);
    for (sweep, cuts) in sweeps.into_iter().zip(cuts) {
        let fragments = if cuts > 0 { fragments(&disk, sweep, first) } else { Vec::new() };
        let mut tried = BTreeSet::new();
        for _ in (0..cuts).filter(|_| !fragments.is_empty()) {
            // The later the cut, the more has been promised, and the more may have arrived.
            let cut =
                first + if rng.u8(..4) > 0 { sweep.len() } else { rng.usize(1..=sweep.len()) };
            let chosen = fragments.iter().zip(choose(&mut rng, &fragments));
            let arrived: Vec<_> = chosen
                .filter(|(part, yes)| *yes && part.event < cut)
                .map(|(part, _)| part)
                .collect();
            // With all fragments there, it is the first state of the next sweep.
            let places: Vec<_> = arrived.iter().map(|part| (part.event, part.at)).collect();
            if arrived.len() == fragments.len() || !tried.insert(places) {
                continue;
            }
            let state = Overlay::new(disk.clone());
            arrived.iter().for_each(|part| state.write_at(part.at, part.bytes).unwrap());
            let verdict = judge(Arc::new(state), cut);
            if verdict.is_err() && is_tracing() {
                let places =
                    |parts: &[&Fragment<'_>]| parts.iter().map(|p| p.at).collect::<Vec<_>>();
                println!("written: {:?}", places(&fragments.iter().collect::<Vec<_>>()));
                println!("arrived: {:?}", places(&arrived));
            }
            verdict.during(format_args!("a cut after event {cut}"))?;
            states += 1;
        }
        for event in sweep {
            if let Event::Write(at, bytes) = event {
                disk.write_at(*at, bytes).unwrap();
            }
        }
        first += sweep.len() + 1;
    }
    Ok(states)
}
