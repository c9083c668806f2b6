use super::*;
use crate::device::testing::{Event, Memory, Recorder};

const UNIT: usize = 512;

fn cache(capacity: u64) -> (Cache, Arc<Recorder>) {
    let device = Arc::new(Recorder::new(Arc::new(Memory::new(1 << 20))));
    (Cache::new(device.clone(), UNIT, 0, capacity), device)
}

/// Each write as its first unit, its length in units and its first two bytes; a barrier as `None`.
fn outline(device: &Recorder) -> Vec<Option<(u64, usize, [u8; 2])>> {
    let brief = |event| match event {
        Event::Write(at, bytes) => {
            Some((at / UNIT as u64, bytes.len() / UNIT, [bytes[0], bytes[1]]))
        }
        Event::Barrier => None,
    };
    device.take_events().into_iter().map(brief).collect()
}

#[test]
fn a_flush_sorts_and_merges_within_a_phase_but_never_across_one() {
    let (cache, device) = cache(1 << 20);
    cache.write(0, &[9], Phase::Link).unwrap();
    for unit in [40, 21, 20, 22] {
        cache.write_data(unit * 512, &[unit as u8; UNIT]).unwrap();
    }
    cache.write(23 * 512, &[5], Phase::Allocate).unwrap();
    assert_eq!(outline(&device), []);
    cache.flush().unwrap();
    let data = [Some((20, 3, [20, 20])), Some((40, 1, [40, 40])), None];
    let rest = [Some((23, 1, [5, 0])), None, Some((0, 1, [9, 0])), None];
    assert_eq!(outline(&device), [&data[..], &rest].concat());
}

#[test]
fn an_early_image_hides_later_changes_to_the_same_unit() {
    let (cache, device) = cache(1 << 20);
    cache.write(0, &[1], Phase::Unlink).unwrap();
    cache.write(1, &[2], Phase::Inode).unwrap();
    cache.flush().unwrap();
    assert_eq!(outline(&device), [Some((0, 1, [0, 2])), None, Some((0, 1, [1, 2])), None]);
}

#[test]
fn a_conflict_seals_and_an_amendment_waits() {
    let (cache, device) = cache(1 << 20);
    cache.write(0, &[1], Phase::Unlink).unwrap();
    cache.write(0, &[2], Phase::Link).unwrap();
    cache.amend(0, &[3], Phase::Prepare).unwrap();
    cache.flush().unwrap();
    assert_eq!(outline(&device), [Some((0, 1, [1, 0])), None, Some((0, 1, [3, 0])), None]);
}

#[test]
fn direct_data_gets_a_barrier_before_what_points_at_it() {
    let (cache, device) = cache(1 << 20);
    cache.write_data(512, &[1; 64 << 10]).unwrap();
    cache.write(0, &[2], Phase::Inode).unwrap();
    cache.flush().unwrap();
    assert_eq!(outline(&device), [Some((1, 128, [1, 1])), None, Some((0, 1, [2, 0])), None]);
}

#[test]
fn a_failed_write_is_retried_and_a_failed_barrier_is_final() {
    let (cache, device) = cache(1 << 20);
    device.record.lock().faults.writes = 0..1;
    cache.write(0, &[1], Phase::Link).unwrap();
    assert!(cache.flush().is_err());
    cache.flush().unwrap();
    assert_eq!(outline(&device), [Some((0, 1, [1, 0])), None]);

    device.record.lock().faults.barriers = 1..2;
    cache.write(0, &[2], Phase::Link).unwrap();
    assert!(cache.flush().is_err() && cache.flush().is_err());
}

#[test]
fn sequential_misses_read_ahead_and_old_units_are_evicted() {
    let (cache, device) = cache(128 * (UNIT as u64 + 128));
    for unit in 0..1000 {
        cache.unit(unit * 512).unwrap();
    }
    assert!(device.record.lock().reads < 80);
    assert!(cache.counters().evictions.get() >= 1000 - 128);
    let misses = cache.counters().misses.get();
    cache.unit(999 * 512).unwrap();
    cache.unit(0).unwrap();
    assert_eq!(cache.counters().misses.get(), misses + 1);
}

#[test]
fn written_file_data_does_not_push_out_metadata() {
    let (cache, device) = cache(32 * (UNIT as u64 + 128));
    cache.write(0, &[1], Phase::Inode).unwrap();
    for unit in 1..200 {
        cache.write_data(unit * 512, &[unit as u8; UNIT]).unwrap();
        cache.flush().unwrap();
    }
    let reads = device.record.lock().reads;
    assert_eq!(cache.unit(0).unwrap()[0], 1);
    assert_eq!(device.record.lock().reads, reads);
    assert_eq!(*cache.unit(150 * 512).unwrap(), [150; UNIT]);
}

#[test]
fn random_traffic_matches_a_plain_array() {
    const PHASES: [Phase; 5] =
        [Phase::Prepare, Phase::Allocate, Phase::Inode, Phase::Link, Phase::Free];
    for seed in 0..20 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let mut model = vec![0; 400_000];
        let device = Arc::new(Memory::new(model.len() as u64));
        let cache = Cache::new(device.clone(), 2048, 512 * seed, 32 << 10);
        for _ in 0..400 {
            let at = rng.usize(..model.len());
            let most = if rng.bool() { 100 } else { 150_000 };
            let mut bytes = vec![rng.u8(..); rng.usize(..most).min(model.len() - at)];
            let (place, phase) = (at as u64, PHASES[rng.usize(..5)]);
            match rng.u8(..8) {
                0 => cache.write(place, &bytes, phase).unwrap(),
                1 => cache.amend(place, &bytes, phase).unwrap(),
                2 => cache.write_data(place, &bytes).unwrap(),
                3 => {
                    bytes.fill(0);
                    cache.zero_data(place, bytes.len() as u64).unwrap();
                }
                other => {
                    match other {
                        4 => cache.read(place, &mut bytes).unwrap(),
                        _ => cache.read_data(place, &mut bytes).unwrap(),
                    }
                    assert!(bytes == model[at..][..bytes.len()], "seed {seed}");
                    match other {
                        6 => _ = cache.seal(),
                        7 => cache.drain().unwrap(),
                        _ => {}
                    }
                }
            }
            model[at..][..bytes.len()].copy_from_slice(&bytes);
        }
        cache.flush().unwrap();
        assert!(device.to_bytes() == model, "seed {seed}");
        assert_eq!(cache.dirty_bytes(), 0);
    }
}
