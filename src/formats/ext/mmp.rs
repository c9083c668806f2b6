//! Multiple-mount protection: keeps two machines that share a disk from both writing to it.
//!
//! A writer changes the sequence number in one block every few seconds, and sets it to the clean
//! value when it is done. A new writer that finds another value watches the block for two intervals
//! before taking over.

use std::hash::{BuildHasher, RandomState};
use std::io::{self, IoSlice};
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread;
use std::time::Duration;

use parking_lot::Mutex;
use zerocopy::{FromZeros, IntoBytes};

use super::disk::checksum::Crc;
use super::disk::geometry::Geometry;
use super::disk::mmp::{MmpBlock, Sequence};
use super::disk::superblock::Superblock;
use crate::allocator::Cluster;
use crate::device::{ByteOffset, Device};
use crate::error::{Error, Result};
use crate::fs::Clock;
use crate::text::printable;

/// The bounds of an interval, in seconds.
const INTERVALS: (u16, u16) = (5, 300);
/// The simulation opens thousands of volumes whose last user was cut off.
const WATCHED_SECOND: Duration = Duration::from_secs(if cfg!(test) { 0 } else { 1 });

enum State {
    /// We hold the volume, and this is the block that we last wrote.
    Held(MmpBlock),
    /// We released the volume by writing this block.
    Released(MmpBlock),
    Lost,
}

struct Shared {
    device: Arc<dyn Device>,
    at: ByteOffset,
    seed: Option<Crc>,
    interval: u16,
    clock: Clock,
    state: Mutex<State>,
}

/// A device that we hold under the protocol. Writes fail once another machine has taken it.
pub struct Protected {
    shared: Arc<Shared>,
    /// Dropping it ends the thread that renews the claim.
    _renewing: Sender<()>,
}

fn taken_over() -> io::Error {
    io::Error::other("another machine has taken the volume over (feature mmp)")
}

fn in_use(block: &MmpBlock) -> Error {
    let host = printable(block.host());
    Error::Invalid(match block.sequence() {
        Sequence::CHECKING => format!(
            "e2fsck is checking the volume on {host} (feature mmp); if it no longer runs, use `tune2fs -f -E clear_mmp`"
        ),
        _ => format!(
            "the volume is in use on {host} (feature mmp); unmount it there, or open it read-only"
        ),
    })
}

impl Shared {
    fn read(&self) -> io::Result<MmpBlock> {
        let mut block = MmpBlock::new_zeroed();
        self.device.forget(self.at, size_of::<MmpBlock>() as u64);
        self.device.read_at(self.at, block.as_mut_bytes()).map(|()| block)
    }

    fn write(&self, block: &mut MmpBlock, sequence: Sequence) -> io::Result<()> {
        block.time.set(self.clock.now().secs as u64);
        // Twice the interval, as the kernel promises, leaves time for a slow flush.
        let intervals = if sequence == Sequence::CLEAN { 1 } else { 2 };
        block.check_interval.set((intervals * self.interval).clamp(INTERVALS.0, INTERVALS.1));
        let host = crate::host::kernel::read("/proc/sys/kernel/hostname").unwrap_or_default();
        let is_reproducible = matches!(self.clock, Clock::Fixed(_)) && sequence == Sequence::CLEAN;
        block.sign(sequence, if is_reproducible { b"" } else { host.trim_ascii() }, self.seed);
        self.device.write_at(self.at, block.as_bytes())?;
        self.device.barrier()
    }

    /// Writes the next sequence number or the clean mark, unless someone else has written since we did.
    fn update(&self, state: &mut State, release: bool) -> io::Result<()> {
        let (State::Held(block) | State::Released(block)) = state else { return Err(taken_over()) };
        if self.read()? != *block {
            log::error!(target: "platterfs::volume", "{}; writing has stopped", taken_over());
            *state = State::Lost;
            return Err(taken_over());
        }
        let mut next = block.clone();
        let written =
            self.write(&mut next, if release { Sequence::CLEAN } else { block.sequence().next() });
        // A write that failed may have arrived all the same.
        if written.is_ok() || self.read()? == next {
            *state = if release { State::Released(next) } else { State::Held(next) };
        }
        written
    }

    fn renew(&self, release: bool) -> io::Result<()> {
        let mut state = self.state.lock();
        if matches!(*state, State::Held(_)) { self.update(&mut state, release) } else { Ok(()) }
    }

    /// Refuses if the block changes within `seconds`.
    fn watch(&self, block: &MmpBlock, seconds: u16) -> Result<()> {
        thread::sleep(WATCHED_SECOND * seconds.into());
        let now = self.read().map_err(failed)?;
        if now == *block { Ok(()) } else { Err(in_use(&now)) }
    }

    fn claim(&self) -> Result<()> {
        let mut block = self.read().map_err(failed)?;
        let mut seconds = 0;
        if !block.is_sound(self.seed) {
            return Err(Error::damage("the mmp block", "its magic number or checksum is wrong"));
        } else if block.sequence() == Sequence::CHECKING {
            return Err(in_use(&block));
        } else if block.sequence() != Sequence::CLEAN {
            let interval =
                self.interval.max(block.check_interval.get()).clamp(INTERVALS.0, INTERVALS.1);
            seconds = (2 * interval + 1).min(interval + 60);
            log::warn!(
                "the volume was last used on {} (feature mmp); watching it for {seconds} seconds, and again after claiming it",
                printable(block.host())
            );
            self.watch(&block, seconds)?;
        }
        let random = RandomState::new().hash_one(self.at) as u32;
        self.write(&mut block, Sequence(random).next()).map_err(failed)?;
        self.watch(&block, seconds)?;
        *self.state.lock() = State::Held(block);
        Ok(())
    }
}

fn failed(error: io::Error) -> Error {
    Error::io("cannot update the mmp block", error)
}

impl Protected {
    /// Claims the volume for writing. `None` if it does not have the feature.
    pub fn claim(
        device: &Arc<dyn Device>,
        sb: &Superblock,
        geo: &Geometry,
        clock: Clock,
    ) -> Result<Option<Arc<Self>>> {
        let Some(block) = sb.mmp_block().map(Cluster) else { return Ok(None) };
        if !geo.all.contains(block) {
            return Err(Error::damage("the mmp block", "it lies outside the volume"));
        }
        let interval = match sb.mmp_interval.get() {
            0 => INTERVALS.0,
            seconds => seconds.min(INTERVALS.1),
        };
        let device = device.clone();
        let at = geo.offset(block);
        let state = Mutex::new(State::Lost);
        let shared = Arc::new(Shared { device, at, seed: geo.seed, interval, clock, state });
        shared.claim()?;
        let (renewing, ended) = mpsc::channel();
        let weak = Arc::downgrade(&shared);
        let protected = Arc::new(Self { shared, _renewing: renewing });
        let renew = move || {
            while ended.recv_timeout(Duration::from_secs(interval.into()))
                == Err(RecvTimeoutError::Timeout)
            {
                if let Some(Err(error)) = weak.upgrade().map(|shared| shared.renew(false)) {
                    log::warn!("{}", failed(error));
                }
            }
        };
        thread::Builder::new().name("mmp".into()).spawn(renew).map_err(failed)?;
        Ok(Some(protected))
    }

    /// Marks the volume as unused. A later write claims it again, if nobody else has.
    pub fn release(&self) -> Result<()> {
        self.shared.renew(true).map_err(failed)
    }

    fn held(&self) -> io::Result<&dyn Device> {
        let mut state = self.shared.state.lock();
        if !matches!(*state, State::Held(_)) {
            self.shared.update(&mut state, false)?;
        }
        Ok(&*self.shared.device)
    }
}

impl Drop for Protected {
    fn drop(&mut self) {
        if let Err(error) = self.release() {
            log::warn!("{error}");
        }
    }
}

impl Device for Protected {
    fn warning(&self) -> Option<String> {
        self.shared.device.warning()
    }

    fn size(&self) -> u64 {
        self.shared.device.size()
    }

    fn read_at(&self, at: ByteOffset, buf: &mut [u8]) -> io::Result<()> {
        self.shared.device.read_at(at, buf)
    }

    fn write_vectored_at(&self, at: ByteOffset, parts: &mut [IoSlice<'_>]) -> io::Result<()> {
        self.held()?.write_vectored_at(at, parts)
    }

    fn barrier(&self) -> io::Result<()> {
        self.shared.device.barrier()
    }

    fn zero(&self, at: ByteOffset, len: u64) -> io::Result<()> {
        self.held()?.zero(at, len)
    }

    fn discard(&self, at: ByteOffset, len: u64) -> io::Result<()> {
        self.held()?.discard(at, len)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::formats::ext::open::read_superblock;
    use crate::simulation::Setup;

    #[test]
    fn a_writer_that_was_taken_over_writes_no_more() {
        let device: Arc<dyn Device> = Setup::named("ext4-mmp").volume().unwrap();
        let (sb, geo, _) = read_superblock(&*device).unwrap();
        let claim = || Protected::claim(&device, &sb, &geo, Clock::System).unwrap().unwrap();
        let first = claim();
        let second = claim();
        assert!(first.shared.renew(false).is_err());
        assert!(first.write_at(0, &[1]).is_err());
        drop(first);
        second.shared.renew(false).unwrap();
        second.release().unwrap();
        assert_eq!(second.shared.read().unwrap().sequence(), Sequence::CLEAN);
        // A write after the release claims the volume again.
        second.write_at(0, &[1]).unwrap();
        assert_ne!(second.shared.read().unwrap().sequence(), Sequence::CLEAN);
    }
}
