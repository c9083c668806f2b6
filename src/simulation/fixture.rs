//! A volume with a varied tree, the places of its metadata, and ways to corrupt that.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, IoSlice};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use parking_lot::Mutex;

use super::audit::{self, findings};
use super::op::Op;
use super::runner::{Context, Verdict};
use super::session::Session;
use super::setup::{Case, POISON, Setup};
use super::stress::{Walk, modify};
use super::suite::Suite;
use super::workload::Workload;
use crate::device::testing::Memory;
use crate::device::{ByteOffset, Device, Overlay, SECTOR};
use crate::driver::Driver;
use crate::error::{Errno, Error};
use crate::files::Job;
use crate::fs::Silent;
use crate::tasks::undelete;

/// How many different trees there are for each setup.
pub const VARIANTS: u64 = 4;

/// One change to a sector of metadata. Every value of it means something.
#[derive(Clone, Copy, Debug)]
pub struct Corruption {
    pub sector: u16,
    pub offset: u16,
    pub style: u8,
    pub value: u8,
}

pub struct Fixture {
    case: Case,
    writable: bool,
    disk: Arc<Memory>,
    /// The sectors that a check reads and that hold something, in order.
    metadata: Vec<ByteOffset>,
}

/// How a repair ended, or a read if the format is read-only.
pub enum Outcome {
    /// There was nothing to find, or it was mended. This is the volume now.
    Sound(Arc<dyn Device>),
    /// It is read-only, and opened.
    Read,
    /// It is no volume any more, or one with a feature that we do not write.
    Refused,
    /// It said that damage is left.
    Unmended(String),
}

/// Notes which sectors are read, and must never be written.
struct ReadLog {
    disk: Arc<dyn Device>,
    read: Mutex<BTreeSet<ByteOffset>>,
}

impl Device for ReadLog {
    fn size(&self) -> u64 {
        self.disk.size()
    }

    fn read_at(&self, at: ByteOffset, buf: &mut [u8]) -> io::Result<()> {
        self.disk.read_at(at, buf)?;
        self.read.lock().extend((at - at % SECTOR as u64..at + buf.len() as u64).step_by(SECTOR));
        Ok(())
    }

    fn write_vectored_at(&self, at: ByteOffset, _: &mut [IoSlice<'_>]) -> io::Result<()> {
        panic!("byte {at} of a read-only volume was written")
    }

    fn barrier(&self) -> io::Result<()> {
        Ok(())
    }
}

fn log_reads(disk: Arc<dyn Device>) -> Arc<ReadLog> {
    Arc::new(ReadLog { disk, read: Mutex::default() })
}

impl Fixture {
    pub fn get(setup: &'static Setup, variant: u64) -> Verdict<Arc<Self>> {
        static MADE: Mutex<BTreeMap<(&str, u64), Arc<Fixture>>> = Mutex::new(BTreeMap::new());
        let (mut made, key) = (MADE.lock(), (setup.name, variant % VARIANTS));
        if let Some(fixture) = made.get(&key) {
            return Ok(fixture.clone());
        }
        let fixture = Arc::new(Self::make(Case::on(setup, key.1)).during("the fixture")?);
        made.insert(key, fixture.clone());
        Ok(fixture)
    }

    /// The first variant is left in use, with its orphans and its journal.
    fn populate(case: &Case, disk: Arc<Memory>) -> Verdict {
        let mut session = Session::new(case, disk)?;
        let mut workload = Workload::light(case.rng());
        for _ in 0..400 {
            let op = session.next_op(&mut workload);
            session.step(&op)?;
        }
        session.step(if case.seed == 0 { &Op::Sync } else { &Op::Reopen })
    }

    fn make(case: Case) -> Verdict<Self> {
        let writable = Suite::all().any(|suite| suite.holds(case.setup) && suite.is_writable());
        let disk = case.setup.volume()?;
        let log = log_reads(disk.clone());
        if writable {
            Self::populate(&case, disk.clone())?;
            case.check_with_little_read_ahead(log.clone())?;
        } else {
            let Walk { found, errors } = Walk::of(&case.open_read_only(disk.clone())?);
            ensure!(!found.is_empty() && errors.is_empty(), "the sample is unreadable: {errors:?}");
            let driver = case.open_with_little_read_ahead(log.clone())?;
            Walk::of_names(&driver);
            undelete_all(&driver);
        }
        let mut metadata: Vec<_> = std::mem::take(&mut *log.read.lock()).into_iter().collect();
        metadata.retain(|at| {
            let sector = sector_at(&*disk, *at);
            let is_file_data =
                sector.iter().collect::<BTreeSet<_>>().len() > 100 && sector.is_ascii();
            sector != [0; SECTOR] && sector != [POISON; SECTOR] && !is_file_data
        });
        Ok(Self { case, writable, disk, metadata })
    }

    /// Half of the corruption falls on the first few sectors, where each byte matters most.
    fn place(&self, corruption: Corruption) -> ByteOffset {
        let (index, len) = (usize::from(corruption.sector >> 2), self.metadata.len());
        self.metadata
            [index % [len.min(6), len.min(32), len, len][usize::from(corruption.sector & 3)]]
    }

    pub fn corrupted(&self, corruptions: &[Corruption]) -> Arc<dyn Device> {
        let disk = Overlay::new(self.disk.clone());
        for &corruption in corruptions {
            let (at, value) = (self.place(corruption), corruption.value);
            let mut sector = sector_at(&disk, at);
            // Mostly near a byte that is in use.
            let live: Vec<_> = (0..SECTOR).filter(|i| sector[*i] != 0).collect();
            let i = match usize::from(corruption.offset) {
                offset if offset & 3 == 0 || live.is_empty() => (offset >> 2) % SECTOR,
                offset => live[(offset >> 2) % live.len()],
            };
            let word = i & !3..(i & !3) + 4;
            match corruption.style % 16 {
                0..4 => sector[i] = value,
                4..7 => sector[i] ^= 1 << (value % 8),
                7 => sector[i] = sector[i].wrapping_add(1),
                8 => sector[i] = sector[i].wrapping_sub(1),
                9 => sector[word].fill(0xff),
                10 => sector[word].fill(0),
                11 => sector[word].copy_from_slice(&[value, 0, 0, 0]),
                12 => sector[word.start + usize::from(value & 3)] = value | 0x7c,
                // The same field of another record, which makes loops and cross-links.
                13 | 14 => {
                    let from = (word.start + (4 << (value % 7))) % SECTOR;
                    sector.copy_within(from..from + 4, word.start);
                }
                _ => match value % 4 {
                    0 => sector.fill(0),
                    1 => fastrand::Rng::with_seed(corruption.offset.into()).fill(&mut sector),
                    _ => {
                        sector = sector_at(
                            &disk,
                            self.place(Corruption { sector: corruption.offset, ..corruption }),
                        )
                    }
                },
            }
            if super::runner::is_tracing() {
                println!("{corruption:?} falls on byte {}", at + i as u64);
            }
            disk.write_at(at, &sector).unwrap();
        }
        Arc::new(disk)
    }

    /// Reads, writes, checks and repairs a corrupted copy. What a repair passes must be sound.
    pub fn exercise(&self, corruptions: &[Corruption]) -> Verdict<Outcome> {
        let (case, corrupted) = (&self.case, self.corrupted(corruptions));
        let read = case.open_read_only(log_reads(corrupted.clone())).map(|driver| {
            undelete_all(&driver);
            Walk::of(&driver)
        });
        if !self.writable {
            return Ok(read.map_or(Outcome::Refused, |_| Outcome::Read));
        }
        let modified = Arc::new(Overlay::new(corrupted.clone()));
        if let Ok(driver) = case.open(modified.clone()) {
            modify(&driver, fastrand::Rng::with_seed(corruptions.len() as u64));
            let _ = driver.close();
        }
        self.repair(modified.clone()).during("after writing").keeping(&*modified)?;
        self.repair(corrupted.clone()).keeping(&*corrupted)
    }

    fn repair(&self, corrupted: Arc<dyn Device>) -> Verdict<Outcome> {
        let (case, disk) = (&self.case, Arc::new(Overlay::new(corrupted.clone())));
        let checked = case.check(log_reads(corrupted));
        let report = match case.repair(disk.clone()) {
            Ok(report) => report,
            Err(error) if matches!(error.cause(), Error::Unsupported(_)) => {
                return Ok(Outcome::Refused);
            }
            Err(error) => return Ok(Outcome::Unmended(format!("cannot check: {error}"))),
        };
        if !report.is_clean() && !report.mended {
            let left = case.check(disk).map_or_else(|error| error.to_string(), |it| findings(&it));
            return Ok(Outcome::Unmended(format!(
                "not mended:{}\n  left:{left}",
                findings(&report)
            )));
        }
        let agreed = checked.is_ok_and(|checked| checked.is_clean()) == report.is_clean();
        ensure!(agreed, "a check and a repair disagree on whether there is anything to find");
        audit::is_clean_by_us(case, disk.clone()).during("after repair")?;
        let errors = match case.open_read_only(disk.clone()) {
            Ok(driver) => Walk::of(&driver).errors,
            Err(error) => vec![error],
        };
        let damage = errors.iter().find(|error| !matches!(error.cause(), Error::Unsupported(_)));
        ensure!(damage.is_none(), "it checks clean, but {damage:?}, after:{}", findings(&report));
        Ok(Outcome::Sound(disk))
    }
}

/// Searches for deleted files, and reads the start of each. Any error will do, but no panic.
fn undelete_all(driver: &Driver) {
    let stop = AtomicBool::new(false);
    let job = Job::new(&Silent, &stop, &|_| ());
    let _ = driver.view(|fs| {
        let findings = undelete::find(fs, &job)?;
        for item in &findings.items {
            let mut components = item.path.split(|byte| *byte == b'/').skip(1);
            assert!(components.all(|name| !matches!(name, b"" | b"." | b"..")), "{:?}", item.path);
            if let Some((file, _)) = &item.file {
                let _ = findings.read(file, |_, _| Err(Errno::INTR.into()));
            }
        }
        Ok(())
    });
}

fn sector_at(disk: &dyn Device, at: ByteOffset) -> [u8; SECTOR] {
    let mut sector = [0; SECTOR];
    disk.read_at(at, &mut sector).unwrap();
    sector
}
