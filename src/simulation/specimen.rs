//! A volume with a varied tree, the whereabouts of its metadata, and ways to harm that.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, IoSlice};
use std::sync::Arc;

use parking_lot::Mutex;

use super::abuse::{Walk, rework};
use super::audit::{self, findings};
use super::op::Op;
use super::session::Session;
use super::setup::{Case, POISON, Setup};
use super::trial::{Context, Verdict};
use super::workload::Workload;
use crate::device::testing::Memory;
use crate::device::{ByteOffset, Device, Overlay, SECTOR};
use crate::error::Error;

/// How many different trees there are for each setup.
pub const VARIANTS: u64 = 4;

/// One change to a sector of metadata. Every value of it means something.
#[derive(Clone, Copy, Debug)]
pub struct Harm {
    pub sector: u16,
    pub offset: u16,
    pub style: u8,
    pub value: u8,
}

pub struct Specimen {
    case: Case,
    disk: Arc<Memory>,
    /// The sectors that a check reads and that hold something, in order.
    metadata: Vec<ByteOffset>,
}

/// How a repair ended.
pub enum Fate {
    /// There was nothing to find, or it was mended. This is the volume now.
    Sound(Arc<dyn Device>),
    /// It is no volume any more, or one with a feature that we do not write.
    Refused,
    /// It said that damage is left.
    Unmended(String),
}

/// Notes which sectors are read, and must never be written.
struct Watched {
    disk: Arc<dyn Device>,
    read: Mutex<BTreeSet<ByteOffset>>,
}

impl Device for Watched {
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

fn watch(disk: Arc<dyn Device>) -> Arc<Watched> {
    Arc::new(Watched { disk, read: Mutex::default() })
}

impl Specimen {
    pub fn get(setup: &'static Setup, variant: u64) -> Verdict<Arc<Self>> {
        static MADE: Mutex<BTreeMap<(&str, u64), Arc<Specimen>>> = Mutex::new(BTreeMap::new());
        let (mut made, key) = (MADE.lock(), (setup.name, variant % VARIANTS));
        if let Some(specimen) = made.get(&key) {
            return Ok(specimen.clone());
        }
        let specimen = Arc::new(Self::make(Case::on(setup, key.1)).during("the specimen")?);
        made.insert(key, specimen.clone());
        Ok(specimen)
    }

    /// The first variant is left in use, with its orphans and its journal.
    fn make(case: Case) -> Verdict<Self> {
        let disk = case.setup.volume()?;
        let mut session = Session::new(&case, disk.clone())?;
        let mut workload = Workload::light(case.rng());
        for _ in 0..400 {
            let op = workload.next(&session.model);
            session.step(&op)?;
        }
        session.step(if case.seed == 0 { &Op::Sync } else { &Op::Reopen })?;
        drop(session);

        let watched = watch(disk.clone());
        case.check_with_little_read_ahead(watched.clone())?;
        let mut metadata: Vec<_> = std::mem::take(&mut *watched.read.lock()).into_iter().collect();
        metadata.retain(|at| {
            let sector = sector_at(&*disk, *at);
            let is_file_data =
                sector.iter().collect::<BTreeSet<_>>().len() > 100 && sector.is_ascii();
            sector != [0; SECTOR] && sector != [POISON; SECTOR] && !is_file_data
        });
        Ok(Self { case, disk, metadata })
    }

    /// Half of the harm falls on the first few sectors, where each byte matters most.
    fn place(&self, harm: Harm) -> ByteOffset {
        let (index, len) = (usize::from(harm.sector >> 2), self.metadata.len());
        self.metadata[index % [len.min(6), len.min(32), len, len][usize::from(harm.sector & 3)]]
    }

    pub fn harmed(&self, harms: &[Harm]) -> Arc<dyn Device> {
        let disk = Overlay::new(self.disk.clone());
        for &harm in harms {
            let (at, value) = (self.place(harm), harm.value);
            let mut sector = sector_at(&disk, at);
            // Mostly near a byte that is in use.
            let live: Vec<_> = (0..SECTOR).filter(|i| sector[*i] != 0).collect();
            let i = match usize::from(harm.offset) {
                offset if offset & 3 == 0 || live.is_empty() => (offset >> 2) % SECTOR,
                offset => live[(offset >> 2) % live.len()],
            };
            let word = i & !3..(i & !3) + 4;
            match harm.style % 16 {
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
                    1 => fastrand::Rng::with_seed(harm.offset.into()).fill(&mut sector),
                    _ => {
                        sector = sector_at(&disk, self.place(Harm { sector: harm.offset, ..harm }))
                    }
                },
            }
            if super::trial::is_tracing() {
                println!("{harm:?} falls on byte {}", at + i as u64);
            }
            disk.write_at(at, &sector).unwrap();
        }
        Arc::new(disk)
    }

    /// Reads, writes, checks and repairs a harmed copy. What a repair passes must be sound.
    pub fn torment(&self, harms: &[Harm]) -> Verdict<Fate> {
        let (case, harmed) = (&self.case, self.harmed(harms));
        if let Ok(driver) = case.open_read_only(watch(harmed.clone())) {
            Walk::of(&driver);
        }
        let reworked = Arc::new(Overlay::new(harmed.clone()));
        if let Ok(driver) = case.open(reworked.clone()) {
            rework(&driver, fastrand::Rng::with_seed(harms.len() as u64));
            let _ = driver.close();
        }
        self.mend(reworked.clone()).during("after writing").keeping(&*reworked)?;
        self.mend(harmed.clone()).keeping(&*harmed)
    }

    fn mend(&self, harmed: Arc<dyn Device>) -> Verdict<Fate> {
        let (case, disk) = (&self.case, Arc::new(Overlay::new(harmed.clone())));
        let checked = case.check(watch(harmed));
        let report = match case.repair(disk.clone()) {
            Ok(report) => report,
            Err(error) if matches!(error.cause(), Error::Unsupported(_)) => {
                return Ok(Fate::Refused);
            }
            Err(error) => return Ok(Fate::Unmended(format!("cannot check: {error}"))),
        };
        if !report.is_clean() && !report.mended {
            return Ok(Fate::Unmended(format!("not mended:{}", findings(&report))));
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
        Ok(Fate::Sound(disk))
    }
}

fn sector_at(disk: &dyn Device, at: ByteOffset) -> [u8; SECTOR] {
    let mut sector = [0; SECTOR];
    disk.read_at(at, &mut sector).unwrap();
    sector
}
