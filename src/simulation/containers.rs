//! Containers under power cuts, failing writes and corruption.

use std::io::{self, IoSlice};
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::{Arc, OnceLock};

use crate::device::testing::Memory;
use crate::device::{ByteOffset, Device, SECTOR, check_bounds, is_zero, total_len};
use crate::error::Result;
use crate::layers::RelatedFiles;
use crate::layers::container::{InnerDisk, open_alone};

const CAPACITY: u64 = 64 << 20;
/// The size of `base`, from which every sample is made.
const SIZE: usize = 512 << 10;

/// A file that can grow. Its length is kept in the last sector of the device beneath, so that a
/// power cut loses a change of length as it loses any write.
struct Growing(Arc<dyn Device>);

impl Growing {
    const LENGTH: ByteOffset = CAPACITY - SECTOR as u64;

    fn store(bytes: &[u8]) -> Arc<Memory> {
        let memory = Memory::new(CAPACITY);
        memory.write_at(0, bytes).unwrap();
        memory.write_at(Self::LENGTH, &bytes.len().to_le_bytes()).unwrap();
        Arc::new(memory)
    }

    fn open(beneath: Arc<dyn Device>) -> Result<InnerDisk> {
        open_alone(Arc::new(Self(beneath)), None, Some(&Base))
    }
}

impl Device for Growing {
    fn size(&self) -> u64 {
        let mut length = [0; 8];
        self.0.read_at(Self::LENGTH, &mut length).unwrap();
        u64::from_le_bytes(length)
    }

    fn read_at(&self, at: ByteOffset, buf: &mut [u8]) -> io::Result<()> {
        check_bounds(self, at, buf.len() as u64).and_then(|()| self.0.read_at(at, buf))
    }

    fn write_vectored_at(&self, at: ByteOffset, parts: &mut [IoSlice<'_>]) -> io::Result<()> {
        check_bounds(self, at, total_len(parts)).and_then(|()| self.0.write_vectored_at(at, parts))
    }

    fn barrier(&self) -> io::Result<()> {
        self.0.barrier()
    }

    fn is_resizable(&self) -> bool {
        true
    }

    fn set_size(&self, size: u64) -> io::Result<()> {
        if size > Self::LENGTH {
            return Err(io::ErrorKind::StorageFull.into());
        }
        self.0.write_at(Self::LENGTH, &size.to_le_bytes())
    }
}

fn base() -> Vec<u8> {
    let mut bytes = b"the content of the disk\n".repeat(SIZE / 20);
    bytes.truncate(SIZE);
    bytes[100 << 10..400 << 10].fill(0);
    bytes
}

/// Whatever file a container names is `base`.
struct Base;

impl RelatedFiles for Base {
    fn open(&self, _: &Path, name: &Path) -> Result<(PathBuf, Arc<dyn Device>)> {
        Ok((name.into(), Arc::new(Memory::from_bytes(&base()))))
    }
}

/// Runs `script` beside `base` and `disk`, and returns its exit code and what became of `disk`.
fn run_on(disk: &[u8], script: &str) -> (Option<i32>, Vec<u8>) {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("base"), base()).unwrap();
    std::fs::write(folder.path().join("disk"), disk).unwrap();
    let done = Command::new("sh").args(["-ec", script]).current_dir(&folder).output().unwrap();
    (done.status.code(), std::fs::read(folder.path().join("disk")).unwrap())
}

fn sample(script: &str) -> Vec<u8> {
    let (code, disk) = run_on(&[], script);
    assert_eq!(code, Some(0), "{script}");
    disk
}

/// The first [`WRITABLE`] are qcow2. A new container adds a line.
const SAMPLES: [&str; 18] = [
    "qemu-img create -f qcow2 -o cluster_size=512,refcount_bits=64 disk 512k",
    "qemu-img create -f qcow2 -o compat=0.10,cluster_size=2048 -b base -F raw disk",
    "qemu-img convert -c -O qcow2 -o cluster_size=4096,compression_type=zstd base disk",
    "qemu-img convert -c -O qcow2 -o cluster_size=1024,refcount_bits=8 base disk; qemu-img snapshot -c old disk",
    "qemu-img create -f qcow2 -o extended_l2=on,cluster_size=16k -b base -F raw disk; qemu-io -c 'write 1k 99k' disk",
    "qemu-img convert -O qcow2 -o cluster_size=2048,lazy_refcounts=on base disk
     printf '\\1' | dd of=disk bs=1 seek=79 conv=notrunc",
    "qemu-img convert -O vmdk base disk",
    "qemu-img convert -O vmdk -o subformat=streamOptimized base disk",
    "qemu-img convert -O vmdk -o subformat=monolithicFlat base disk",
    "qemu-img convert -O vpc base disk",
    "qemu-img convert -O vhdx -o block_size=1M base disk",
    "qemu-img convert -O vdi base disk",
    "img2simg base disk",
    "xz -0 --block-size=200k <base >disk",
    "pzstd -q base -c >disk",
    "zstd <base >disk; zstd -c base >>disk",
    "gzip <base >disk; gzip -c base >>disk",
    "bzip2 <base >disk; bzip2 -c base >>disk",
];
const WRITABLE: usize = 6;

/// A sample, and the offsets of its lines of 16 bytes that may be more than the disk's content.
struct Specimen {
    file: Arc<Memory>,
    lines: Vec<u64>,
}

impl Specimen {
    fn get(index: usize) -> &'static Self {
        static MADE: [OnceLock<Specimen>; SAMPLES.len()] =
            [const { OnceLock::new() }; SAMPLES.len()];
        MADE[index].get_or_init(|| {
            let (bytes, text) = (sample(SAMPLES[index]), b"the content of the disk\n".repeat(2));
            let is_content = |line: &[u8]| {
                is_zero(line)
                    || line.iter().all(|byte| *byte == line[0])
                    || text.windows(16).any(|part| part == line)
            };
            let lines =
                (0..).step_by(16).zip(bytes.chunks(16)).filter(|(_, line)| !is_content(line));
            Self { lines: lines.map(|(at, _)| at).collect(), file: Growing::store(&bytes) }
        })
    }
}

/// One byte picks the sample, and every four after it change one of its bytes. Whatever comes of
/// that is opened, read and written, and may fail, but must not panic or hang.
pub fn corrupt(input: &[u8]) {
    let [sample, changes @ ..] = input else { return };
    let Specimen { file, lines } = Specimen::get(usize::from(*sample) % SAMPLES.len());
    let file = Arc::new(file.copy());
    for &[high, low, within, value] in changes.as_chunks().0 {
        let line = lines[usize::from(u16::from_be_bytes([high, low])) % lines.len()];
        file.write_at(line + u64::from(within % 32), &[value]).unwrap();
    }
    let Ok(InnerDisk { device: disk, .. }) = Growing::open(file) else { return };
    let mut buf = vec![0; disk.size().min(40_000) as usize];
    let last = disk.size() - buf.len() as u64;
    for at in [0, last.min(90_000), last / 2, last] {
        let _ = (disk.read_at(at, &mut buf), disk.next_data(at));
        let _ = (disk.write_at(at, &buf[..buf.len() / 9]), disk.zero(at, buf.len() as u64 / 2));
    }
    let _ = (disk.barrier(), disk.set_size(disk.size().min(SIZE as u64) * 2));
}

#[cfg(test)]
mod tests {
    use std::ops::Range;

    use super::super::runner::{Failure, Verdict, variable};
    use super::super::tearing::for_each_state;
    use super::*;
    use crate::device::testing::{Event, Recorder};

    fn count(usual: u64) -> u64 {
        variable("PROOF_COUNT").map_or(usual, |text| text.parse().unwrap())
    }

    fn contents(disk: &dyn Device) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; disk.size() as usize];
        disk.read_at(0, &mut bytes).map(|()| bytes)
    }

    /// Random changes to a qcow2 file, and what its disk held after each.
    struct History {
        events: Vec<Event>,
        /// With how many events there had been, and whether a barrier had just returned.
        versions: Vec<(Vec<u8>, usize, bool)>,
    }

    impl History {
        /// The writes of the file that have these numbers fail, and work goes on if it can.
        fn record(sample: usize, seed: u64, failing: Range<usize>) -> Self {
            let recorder = Arc::new(Recorder::new(Arc::new(Specimen::get(sample).file.copy())));
            recorder.record.lock().faults.writes = failing.clone();
            let (disk, mut rng) =
                (Growing::open(recorder.clone()).unwrap().device, fastrand::Rng::with_seed(seed));
            let mut model = contents(&*disk).unwrap();
            let mut versions = vec![(model.clone(), 0, true)];
            for step in 1..=30 {
                let at = rng.usize(..model.len());
                let range = at..model.len().min(at + rng.usize(1..30_000));
                let (kind, before) = (if step == 30 { 0 } else { rng.u8(..12) }, model.clone());
                let done = match kind {
                    0..3 => disk.barrier(),
                    3..5 => {
                        model[range.clone()].fill(0);
                        disk.zero(at as u64, range.len() as u64)
                    }
                    5 if disk.is_resizable() && failing.is_empty() => {
                        model.resize(model.len() + (64 << 10), 0);
                        disk.set_size(model.len() as u64)
                    }
                    _ => {
                        model[range.clone()].fill(step);
                        disk.write_at(at as u64, &model[range])
                    }
                };
                assert!(done.is_ok() || !failing.is_empty(), "{done:?}");
                let events = recorder.record.lock().events.len();
                if done.is_err() {
                    // Any part of it may have happened, so it is made again.
                    versions.push((model.clone(), events, false));
                    let again = (0..model.len())
                        .step_by(SECTOR)
                        .filter(|at| model[*at..][..SECTOR] != before[*at..][..SECTOR]);
                    if again
                        .into_iter()
                        .any(|at| disk.write_at(at as u64, &model[at..][..SECTOR]).is_err())
                    {
                        break;
                    }
                }
                versions.push((
                    model.clone(),
                    recorder.record.lock().events.len(),
                    kind < 3 && done.is_ok(),
                ));
            }
            drop(disk);
            Self { events: recorder.take_events(), versions }
        }

        /// The file opens for writing, which checks its refcounts, and each sector holds what it
        /// did at the last barrier or since.
        fn judge(&self, state: Arc<dyn Device>, cut: usize) -> Verdict {
            let stack = Growing::open(state)?;
            ensure!(stack.read_only.is_none(), "{:?}", stack.read_only);
            let found = contents(&*stack.device).map_err(|error| Failure(error.to_string()))?;
            let first = self
                .versions
                .iter()
                .rposition(|(_, events, synced)| *synced && *events <= cut)
                .unwrap();
            let last = self
                .versions
                .partition_point(|(_, events, _)| *events < cut)
                .clamp(first, self.versions.len() - 1);
            let allowed = &self.versions[first..=last];
            ensure!(
                allowed.iter().any(|(bytes, ..)| bytes.len() == found.len()),
                "the size is wrong"
            );
            for (at, sector) in (0..).step_by(SECTOR).zip(found.chunks(SECTOR)) {
                let is_allowed =
                    allowed.iter().any(|(bytes, ..)| bytes.get(at..at + SECTOR) == Some(sector));
                // Two writes to parts of one sector may arrive apart.
                let was_there =
                    |(at, byte)| allowed.iter().any(|(bytes, ..)| bytes.get(at) == Some(byte));
                ensure!(
                    is_allowed || (at..).zip(sector).all(was_there),
                    "the sector at {at} is wrong"
                );
            }
            Ok(())
        }

        /// QEMU judges one state in twenty.
        fn cut(&self, sample: usize, seed: u64, cuts: usize) -> Verdict<u64> {
            let (file, mut judged) = (Arc::new(Specimen::get(sample).file.copy()), 0);
            for_each_state(
                file,
                &self.events,
                cuts,
                fastrand::Rng::with_seed(seed),
                |state, cut| {
                    self.judge(state.clone(), cut)?;
                    judged += 1;
                    if judged % 20 == 0 {
                        const LEAKS: i32 = 3;
                        // Opening a dirty file for writing is what has QEMU count again.
                        let (code, _) = run_on(
                            &contents(&Growing(state)).unwrap(),
                            "qemu-io -c quit disk; qemu-img check disk",
                        );
                        ensure!(
                            matches!(code, Some(0 | LEAKS)),
                            "qemu-img check exits with {code:?}"
                        );
                    }
                    Ok(())
                },
            )
        }
    }

    #[test]
    fn a_power_cut_leaves_a_qcow2_file_with_leaks_at_worst() {
        let cut = |seed| {
            let sample = seed as usize % WRITABLE;
            History::record(sample, seed, 0..0)
                .cut(sample, seed, 60)
                .unwrap_or_else(|why| panic!("seed {seed}: {}", why.0))
        };
        let states: u64 = (0..count(12)).map(cut).sum();
        println!("{states} states tried and passed");
        assert!(states > 0);
    }

    #[test]
    fn a_write_that_fails_harms_nothing_else() {
        for seed in 0..count(36) {
            let (sample, failing) =
                (seed as usize % WRITABLE, fastrand::Rng::with_seed(seed).usize(..90));
            let history = History::record(sample, seed, failing..failing + 1);
            history.cut(sample, seed, 8).unwrap_or_else(|why| panic!("seed {seed}: {}", why.0));
        }
    }

    #[test]
    fn without_its_barriers_harm_is_seen() {
        let mut history = History::record(2, 0, 0..0);
        let barriers = history.events.iter_mut().filter(|event| **event == Event::Barrier);
        barriers.step_by(2).for_each(|barrier| *barrier = Event::Write(0, Vec::new()));
        assert!(history.cut(2, 0, 200).is_err());
    }

    #[test]
    fn corrupt_files_cause_no_panic() {
        for seed in 0..count(1000) {
            let mut rng = fastrand::Rng::with_seed(seed);
            let change = |rng: &mut fastrand::Rng| {
                let line = if rng.bool() { rng.u16(..8) } else { rng.u16(..) }.to_be_bytes();
                [line[0], line[1], rng.u8(..), [0, 0xff, 0x80, rng.u8(..)][rng.usize(..4)]]
            };
            let changes: Vec<u8> = (0..1 + seed % 5).flat_map(|_| change(&mut rng)).collect();
            let input = [&[(seed % SAMPLES.len() as u64) as u8], &changes[..]].concat();
            assert!(std::panic::catch_unwind(|| corrupt(&input)).is_ok(), "seed {seed}");
        }
    }
}
