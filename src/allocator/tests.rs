use super::*;
use crate::cache::Epoch;
use crate::error::{Errno, Result};

const POLICIES: [Policy; 2] = [Policy::Bitmap, Policy::FreeList];

/// A record in which these runs are free.
struct Free(Vec<Run>);

impl Record for Free {
    fn free_runs(&self, zone: Run) -> Result<Vec<Run>> {
        Ok(self.0.iter().filter_map(|run| run.overlap(zone)).collect())
    }
}

fn run(start: u64, len: u64) -> Run {
    Run::new(Cluster(start), len)
}

fn request(goal: u64, len: u64) -> AllocRequest {
    AllocRequest { goal: Cluster(goal), len, growing: None }
}

#[test]
fn the_bitmap_takes_the_next_fit_and_the_free_list_the_best() {
    let record = Free(vec![run(10, 2), run(20, 50), run(100, 4)]);
    let first =
        |policy| Space::new(policy, run(2, 200), 1000).allocate(request(5, 4), &record).unwrap();
    assert_eq!(POLICIES.map(first), [run(20, 4), run(100, 4)]);
}

#[test]
fn a_freed_cluster_returns_only_after_its_batch_is_on_disk() {
    for policy in POLICIES {
        let mut space = Space::new(policy, run(2, 10), 4);
        let record = Free(vec![]);
        space.free(run(5, 2), &record).unwrap();
        assert!(space.free(run(6, 1), &record).unwrap_err().is_damage());
        space.stamp(Epoch::default());
        space.reclaim(Epoch::default());
        assert!(space.allocate(request(2, 1), &record).unwrap_err().is(Errno::NOSPC));
        space.reclaim(Epoch::default().next());
        assert_eq!(space.allocate(request(2, 5), &record).unwrap(), run(5, 2));
    }
}

#[test]
fn files_that_grow_side_by_side_do_not_interleave() {
    for policy in POLICIES {
        let mut space = Space::new(policy, run(0, 50_000), 8192);
        let record = Free(vec![run(0, 50_000)]);
        let mut files = [Vec::<Run>::new(), Vec::new()];
        for has in 0..4096 {
            for (owner, file) in (0..).zip(&mut files) {
                let goal = file.last().map_or(Cluster(0), |last| last.end());
                let request = AllocRequest { goal, len: 1, growing: Some((Owner(owner), has)) };
                space.allocate(request, &record).unwrap().append_to(file);
            }
        }
        assert!(files.iter().all(|file| file.len() <= 10), "{files:?}");
    }
}

#[test]
fn every_cluster_is_handed_out_exactly_once() {
    for (seed, policy) in (0..20).zip(POLICIES.into_iter().cycle()) {
        let mut rng = fastrand::Rng::with_seed(seed);
        let all = run(2, 30_000);
        let mut space = Space::new(policy, all, 5000);
        let record = Free(vec![all]);
        let mut held = Vec::new();
        let mut epoch = Epoch::default();
        loop {
            let growing = rng.bool().then(|| (Owner(rng.u64(..100)), rng.u64(..500)));
            let request = AllocRequest { growing, ..request(rng.u64(..31_000), rng.u64(1..300)) };
            let Ok(taken) = space.allocate(request, &record) else { break };
            assert!((1..=request.len).contains(&taken.len));
            held.push(taken);
            if rng.u8(..3) == 0 {
                space.free(held.swap_remove(rng.usize(..held.len())), &record).unwrap();
                space.stamp(epoch);
                epoch = epoch.next();
                space.reclaim(epoch);
            }
        }
        held.sort();
        let mut joined = Vec::new();
        held.iter().for_each(|run| run.append_to(&mut joined));
        assert_eq!(joined, [all], "seed {seed}");
    }
}

#[test]
fn bit_scans_agree_with_single_bits() {
    let mut rng = fastrand::Rng::with_seed(3);
    let mut bytes = [0; 837];
    for _ in 0..500 {
        let start = rng.u64(..837 * 8);
        let value = rng.bool();
        let range = start..rng.u64(start..=837 * 8);
        let slow: Vec<_> = range.clone().filter(|bit| bits::get(&bytes, *bit) == value).collect();
        assert_eq!(
            bits::stretches(&bytes, range.clone(), value).flatten().collect::<Vec<_>>(),
            slow
        );
        assert_eq!(bits::count(&bytes, range.clone(), value), slow.len() as u64);
        bits::fill(&mut bytes, range.clone(), value);
        assert_eq!(bits::count(&bytes, range.clone(), value), range.end - range.start);
    }
}
