//! Finds the descriptors of a disc's last session.
//!
//! A drive knows where sessions start, but an image does not. So the sectors after each session are
//! searched for another one, whose block numbers count from the start of the disc.

use super::disk::SECTOR;
use super::disk::descriptor::{Descriptor, FIRST_SECTOR, Tree};
use super::disk::record::{Record, SELF};
use super::lineage::Lineage;
use crate::device::{ByteOffset, Device};
use crate::error::{Error, Result};

const MAX_DESCRIPTORS: u64 = 64;
const MAX_SESSIONS: u64 = 256;
/// A CD leaves 11,400 sectors between sessions.
const MAX_GAP: u64 = 16_384 * SECTOR;
const SCAN_STEP: u64 = 128 * SECTOR;

pub struct Session {
    /// The session's number, counted from 1.
    pub number: u64,
    pub start: ByteOffset,
    pub primary: Tree,
    pub joliet: Option<Tree>,
    /// The sector of the El Torito catalog.
    pub boot_catalog: Option<u32>,
    pub has_udf: bool,
    /// The start of a later session that was left over from an overwritten disc.
    pub stale_successor: Option<ByteOffset>,
}

pub fn sector(device: &dyn Device, at: ByteOffset) -> Result<Option<[u8; SECTOR as usize]>> {
    let mut sector = [0; SECTOR as usize];
    if at + SECTOR > device.size() {
        return Ok(None);
    }
    read(device, at, &mut sector).map(|()| Some(sector))
}

pub fn read(device: &dyn Device, at: ByteOffset, buf: &mut [u8]) -> Result<()> {
    device.read_at(at, buf).map_err(|error| Error::io(format!("cannot read byte {at}"), error))
}

impl Session {
    /// `None` if no primary descriptor follows `start`.
    pub fn at(device: &dyn Device, start: ByteOffset) -> Result<Option<Self>> {
        let mut primary = None;
        let mut joliet = None;
        let mut boot_catalog = None;
        let mut has_udf = false;
        for index in FIRST_SECTOR..FIRST_SECTOR + MAX_DESCRIPTORS {
            let Some(sector) = sector(device, start + index * SECTOR)? else { break };
            match Descriptor::parse(&sector) {
                Some(Descriptor::Primary(tree)) => primary = primary.or(Some(tree.clone())),
                Some(Descriptor::Joliet(tree)) => joliet = joliet.or(Some(tree.clone())),
                Some(Descriptor::ElTorito(catalog)) => boot_catalog = Some(catalog),
                Some(Descriptor::Udf) => has_udf = true,
                Some(Descriptor::Other) => {}
                None => break,
            }
        }
        Ok(primary.map(|primary| Self {
            number: 1,
            start,
            primary,
            joliet,
            boot_catalog,
            has_udf,
            stale_successor: None,
        }))
    }

    pub fn last(device: &dyn Device) -> Result<Self> {
        let first = Self::at(device, 0)?;
        let mut session =
            first.ok_or_else(|| Error::damage("sector 16", "it holds no volume descriptor"))?;
        let block_size = session.primary.block_size.get();
        if ![512, 1024, 2048].contains(&block_size) {
            let what = format!("its logical block size, {block_size}, is invalid");
            return Err(Error::damage("the primary volume descriptor", what));
        }
        let mut lineage = Lineage::default();
        while session.number < MAX_SESSIONS
            && let Some((end, next)) = session.next(device)?
        {
            if !lineage.continues(device, &session, &next, end..next.start)? {
                session.stale_successor = Some(next.start);
                break;
            }
            session = Self { number: session.number + 1, ..next };
        }
        Ok(session)
    }

    /// The end of this session, and the session that lies behind it. Programs differ in whether a
    /// session's size includes the sessions before it, so both ends are tried.
    fn next(&self, device: &dyn Device) -> Result<Option<(ByteOffset, Self)>> {
        let size = self.primary.size();
        let root = self.primary.root_start();
        let mut ends = vec![size, self.start + size];
        ends.retain(|end| *end > root.max(self.start));
        ends.dedup();
        for end in ends {
            if let Some(next) = self.scan(device, end.next_multiple_of(SECTOR))? {
                return Ok(Some((end, next)));
            }
        }
        Ok(None)
    }

    fn scan(&self, device: &dyn Device, from: ByteOffset) -> Result<Option<Self>> {
        let first = from + FIRST_SECTOR * SECTOR;
        let end = device.size().min(first + MAX_GAP);
        for at in (first..end).step_by(SCAN_STEP as usize) {
            let mut sectors = vec![0; SCAN_STEP.min(end - at) as usize];
            read(device, at, &mut sectors)?;
            for (index, sector) in (0..).zip(sectors.chunks_exact(SECTOR as usize)) {
                let here = at + index * SECTOR;
                if let Some(Descriptor::Primary(tree)) = Descriptor::parse(sector)
                    && self.is_followed_by(device, tree, here)?
                {
                    return Self::at(device, here - FIRST_SECTOR * SECTOR);
                }
            }
        }
        Ok(None)
    }

    /// Whether `tree` can start a later session, and is neither an embedded image nor older.
    fn is_followed_by(&self, device: &dyn Device, tree: &Tree, at: ByteOffset) -> Result<bool> {
        let written = |tree: &Tree| tree.written().and_then(|time| time.decode()).map(|it| it.secs);
        if tree.root_start() <= at
            || tree.block_size.get() != self.primary.block_size.get()
            || written(tree).is_some_and(|secs| Some(secs) < written(&self.primary))
        {
            return Ok(false);
        }
        let root = sector(device, tree.root_start())?.and_then(|it| Record::parse(&it).ok());
        Ok(root.is_some_and(|root| {
            root.identifier() == SELF && root.header.first_block() == tree.root.first_block()
        }))
    }
}
