//! The elevator: writes one phase in a single sweep, with neighbours merged.

use std::io::{self, IoSlice};

use super::Unit;
use super::stats::Counters;
use crate::device::{ByteOffset, Device};

/// Bytes for one place on the device.
#[derive(Clone)]
pub struct Request {
    pub at: ByteOffset,
    pub bytes: Unit,
}

#[derive(Default)]
pub(super) struct Elevator {
    head: ByteOffset,
}

/// The distance that a head at `from` covers to visit `stops` in order.
fn travel(from: ByteOffset, stops: impl Iterator<Item = ByteOffset>) -> u64 {
    stops.fold((from, 0), |(head, sum), stop| (stop, sum + head.abs_diff(stop))).1
}

impl Elevator {
    /// Sorts requests as C-LOOK does: upward from the head, then upward from the lowest of the rest.
    fn order<'a>(&self, requests: &'a [Request]) -> Vec<&'a Request> {
        let mut sorted: Vec<_> = requests.iter().collect();
        sorted.sort_unstable_by_key(|request| request.at);
        let end = |request: &Request| request.at + request.bytes.len() as u64;
        let mut first = sorted.partition_point(|request| request.at < self.head);
        // Adjacent requests on both sides of the head stay one write.
        while (1..sorted.len()).contains(&first) && end(sorted[first - 1]) == sorted[first].at {
            first -= 1;
        }
        sorted.rotate_left(first);
        sorted
    }

    /// Writes `requests`, which are in order of arrival and do not overlap.
    pub fn sweep(
        &mut self,
        device: &dyn Device,
        requests: &[Request],
        counters: &Counters,
    ) -> io::Result<()> {
        let ordered = self.order(requests);
        counters.travel_in_arrival_order.add(travel(self.head, requests.iter().map(|r| r.at)));
        counters.travel.add(travel(self.head, ordered.iter().map(|r| r.at)));
        for run in ordered.chunk_by(|a, b| a.at + a.bytes.len() as u64 == b.at) {
            let mut parts: Vec<_> =
                run.iter().map(|request| IoSlice::new(&request.bytes)).collect();
            device.write_vectored_at(run[0].at, &mut parts)?;
            self.head = run[run.len() - 1].at;
            counters.units_written.add(run.len() as u64);
            counters.merged_writes.add(1);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::device::testing::Memory;

    fn requests(places: &[u64]) -> Vec<Request> {
        places.iter().map(|&at| Request { at, bytes: Unit::from([1]) }).collect()
    }

    #[test]
    fn a_sweep_travels_1000_instead_of_3997() {
        let counters = Counters::default();
        let requests = requests(&[1000, 0, 999, 1]);
        Elevator::default().sweep(&Memory::new(2000), &requests, &counters).unwrap();
        assert_eq!(counters.travel.get(), 1000);
        assert_eq!(counters.travel_in_arrival_order.get(), 3997);
        assert_eq!((counters.units_written.get(), counters.merged_writes.get()), (4, 2));
    }

    #[test]
    fn a_sweep_starts_where_the_last_one_ended() {
        let requests = requests(&[10, 900, 499, 500, 600]);
        let order: Vec<_> = Elevator { head: 500 }.order(&requests).iter().map(|r| r.at).collect();
        assert_eq!(order, [499, 500, 600, 900, 10]);
    }
}
