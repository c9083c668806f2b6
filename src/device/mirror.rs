//! Two equal devices as one. When one fails, the other continues alone.
//!
//! A side is dropped for good when a call fails on it and succeeds on the other side. If a call
//! fails on both, both stay, and the caller gets the error.

use std::io::{self, IoSlice};
use std::ops::Range;
use std::sync::Arc;

use parking_lot::RwLock;

use super::{ByteOffset, Device, retry};

pub struct Side {
    pub name: String,
    pub device: Arc<dyn Device>,
    /// Fails if the storage has lost bytes, which a write past its end would turn into zeros.
    pub check: Box<dyn Fn() -> io::Result<()> + Send + Sync>,
    /// Advice on how to bring this side up to date from the other.
    pub remedy: String,
}

pub struct Mirror {
    sides: [Side; 2],
    /// The index of the remaining side, and the warning for the user.
    survivor: RwLock<Option<(usize, String)>>,
}

impl Mirror {
    /// The sides have the same size and content.
    pub fn new(sides: [Side; 2]) -> Self {
        Self { sides, survivor: RwLock::default() }
    }

    fn survivor(&self) -> Option<&Side> {
        self.survivor.read().as_ref().map(|(index, _)| &self.sides[*index])
    }

    /// Drops a side. Fails with `error` if another thread has already dropped the other one.
    fn give_up(&self, index: usize, error: io::Error) -> io::Result<()> {
        let lost = &self.sides[index];
        let left = &self.sides[1 - index];
        let mut survivor = self.survivor.write();
        let (kept, _) = survivor.get_or_insert_with(|| {
            let warning = format!(
                "the copy {} has failed ({error}), so only {} is up to date; once it is unmounted, {}",
                lost.name, left.name, lost.remedy
            );
            log::error!("{warning}");
            (1 - index, warning)
        });
        if *kept == index { Err(error) } else { Ok(()) }
    }

    fn on_both(&self, change: impl Fn(&dyn Device) -> io::Result<()>) -> io::Result<()> {
        let attempt = |side: &Side| (side.check)().and_then(|()| change(&*side.device));
        if let Some(side) = self.survivor() {
            return attempt(side);
        }
        match self.sides.each_ref().map(attempt) {
            [Ok(()), Ok(())] => Ok(()),
            [Err(error), Ok(())] => self.give_up(0, error),
            [Ok(()), Err(error)] => self.give_up(1, error),
            // A barrier can be repeated only if that holds for both sides.
            [Err(first), Err(second)] => {
                Err(if retry::is_allowed(&first) { second } else { first })
            }
        }
    }

    fn on_either<T>(&self, mut look: impl FnMut(&dyn Device) -> io::Result<T>) -> io::Result<T> {
        let mut attempt = |side: &Side| {
            let seen = look(&*side.device);
            (side.check)().and(seen)
        };
        if let Some(side) = self.survivor() {
            return attempt(side);
        }
        attempt(&self.sides[0]).or_else(|error| {
            let seen = attempt(&self.sides[1])?;
            self.give_up(0, error).map(|()| seen)
        })
    }
}

impl Device for Mirror {
    fn size(&self) -> u64 {
        self.sides[0].device.size()
    }

    fn read_at(&self, at: ByteOffset, buf: &mut [u8]) -> io::Result<()> {
        self.on_either(|device| device.read_at(at, buf))
    }

    fn write_vectored_at(&self, at: ByteOffset, parts: &mut [IoSlice<'_>]) -> io::Result<()> {
        // A write consumes its list of parts, so each side gets a copy.
        self.on_both(|device| device.write_vectored_at(at, &mut parts.to_vec()))
    }

    fn barrier(&self) -> io::Result<()> {
        self.on_both(|device| device.barrier())
    }

    fn zero(&self, at: ByteOffset, len: u64) -> io::Result<()> {
        self.on_both(|device| device.zero(at, len))
    }

    fn next_data(&self, at: ByteOffset) -> io::Result<Option<Range<ByteOffset>>> {
        self.on_either(|device| device.next_data(at))
    }

    fn refresh(&self) -> io::Result<()> {
        self.on_both(|device| device.refresh())
    }

    fn warning(&self) -> Option<String> {
        // A side may have been cut short since it was last used.
        let _ = self.on_both(|_| Ok(()));
        self.survivor.read().as_ref().map(|(_, warning)| warning.clone())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::device::testing::{Event, Memory, Recorder};

    fn pair() -> (Mirror, [Arc<Recorder>; 2]) {
        let disks = [(); 2].map(|()| Arc::new(Recorder::new(Arc::new(Memory::new(4096)))));
        let side = |index: usize| Side {
            name: format!("side {index}"),
            device: disks[index].clone(),
            check: Box::new(|| Ok(())),
            remedy: String::new(),
        };
        (Mirror::new([side(0), side(1)]), disks)
    }

    #[test]
    fn a_side_that_fails_once_is_never_used_again() {
        for (lost, fault) in [(0, "read"), (0, "write"), (1, "write"), (0, "sync"), (1, "sync")] {
            let (mirror, disks) = pair();
            let mut record = disks[lost].record.lock();
            match fault {
                "read" => record.faults.unreadable = 0..1,
                "write" => record.faults.writes = 0..1,
                _ => record.faults.barriers = 0..1,
            }
            drop(record);
            let mut byte = [0];
            mirror.write_at(0, b"a").and_then(|()| mirror.barrier()).unwrap();
            mirror.read_at(0, &mut byte).unwrap();
            disks[lost].take_events();
            mirror.write_at(1, b"b").and_then(|()| mirror.read_at(1, &mut byte)).unwrap();
            assert_eq!((byte, disks[lost].take_events()), (*b"b", vec![]));
            assert_eq!(disks[1 - lost].take_events().len(), 3);
            assert!(mirror.warning().unwrap().contains(&format!("side {lost} has failed")));
        }
    }

    #[test]
    fn a_write_that_fails_on_both_sides_can_be_tried_again() {
        let (mirror, disks) = pair();
        disks.iter().for_each(|disk| disk.record.lock().faults.writes = 0..1);
        mirror.write_at(0, b"a").unwrap_err();
        mirror.write_at(0, b"a").unwrap();
        assert!(disks.iter().all(|disk| disk.take_events() == [Event::Write(0, b"a".into())]));
        assert_eq!(mirror.warning(), None);
    }
}
