//! Finding the boot sector to believe.

use zerocopy::IntoBytes;

use super::geometry::{Geometry, SECTOR_SIZES};
use super::parameters::{BACKUP_SECTOR, BASE, FsInfo, INFO_SECTOR, Identity, Parameters32, field};
use super::width::Width;
use crate::device::{ByteOffset, Device, SECTOR};
use crate::error::{Error, Result};
use crate::fs::Match;

#[derive(Clone)]
pub struct Boot {
    pub sector: [u8; SECTOR],
    pub geometry: Geometry,
    pub source: Match,
}

impl Boot {
    /// Reads the boot sector, or its backup if only that makes sense.
    pub fn read(device: &dyn Device) -> Result<Self> {
        let fits = |boot: &Self| boot.geometry.end() <= device.size();
        let primary = Self::read_at(device, 0, Match::Primary);
        if primary.as_ref().is_ok_and(fits) {
            return primary;
        }
        Self::backup(device).filter(|backup| primary.is_err() || fits(backup)).map_or(primary, Ok)
    }

    /// A backup that describes another volume than this sector does. One of the two is wrong.
    pub fn conflicting_backup(&self, device: &dyn Device) -> Option<Self> {
        let plausible = |backup: &Self| backup.geometry.end() <= device.size();
        self.geometry
            .backup_at
            .and_then(|_| Self::backup(device))
            .filter(|backup| backup.geometry != self.geometry && plausible(backup))
    }

    fn backup(device: &dyn Device) -> Option<Self> {
        SECTOR_SIZES.iter().find_map(|sector_size| {
            let at = u64::from(BACKUP_SECTOR) * sector_size;
            let boot = Self::read_at(device, at, Match::Backup).ok()?;
            (boot.geometry.backup_at == Some(at)).then_some(boot)
        })
    }

    fn read_at(device: &dyn Device, at: ByteOffset, source: Match) -> Result<Self> {
        let damage = |fault| Error::damage("the boot sector", fault);
        if at + SECTOR as u64 > device.size() {
            return Err(damage("the image is too short to hold one"));
        }
        let mut sector = [0; SECTOR];
        device.read_at(at, &mut sector).map_err(|e| Error::io("cannot read the boot sector", e))?;
        let guess = |fault| {
            Geometry::of_bare_floppy(device).filter(|_| at == 0).ok_or_else(|| damage(fault))
        };
        Ok(Self { geometry: Geometry::parse(&sector).or_else(guess)?, sector, source })
    }

    /// This sector with its references to FSInfo and the backup put right, if one of them is lost
    /// although the usual sector holds what it should.
    pub fn with_references(&self, device: &dyn Device) -> Option<[u8; SECTOR]> {
        let geometry = &self.geometry;
        let usual = |number: u16| {
            let (at, mut sector) = (u64::from(number) * geometry.sector_size, [0; SECTOR]);
            let unclaimed = ![geometry.info_at, geometry.backup_at].contains(&Some(at));
            let reserved = geometry.width == Width::Fat32 && at < geometry.table_start;
            (unclaimed && reserved && device.read_at(at, &mut sector).is_ok()).then_some(sector)
        };
        let mut long: Parameters32 = field(&self.sector, BASE);
        if geometry.info_at.is_none()
            && usual(INFO_SECTOR).is_some_and(|sector| field::<FsInfo>(&sector, 0).is_valid())
        {
            long.info_sector.set(INFO_SECTOR);
        }
        if geometry.backup_at.is_none()
            && usual(BACKUP_SECTOR).is_some_and(|sector| Geometry::parse(&sector).is_ok())
        {
            long.backup_sector.set(BACKUP_SECTOR);
        }
        let mut sector = self.sector;
        sector[BASE..][..size_of::<Parameters32>()].copy_from_slice(long.as_bytes());
        (sector != self.sector).then_some(sector)
    }

    pub fn identity_at(&self) -> usize {
        BASE + if self.geometry.width == Width::Fat32 { size_of::<Parameters32>() } else { 0 }
    }

    pub fn state_at(&self) -> usize {
        self.identity_at() + std::mem::offset_of!(Identity, state)
    }

    /// Absent on old floppies, which have boot code in its place.
    pub fn identity(&self) -> Option<Identity> {
        Some(field::<Identity>(&self.sector, self.identity_at()))
            .filter(|found| matches!(found.signature, Identity::WITH_SERIAL | Identity::WITH_LABEL))
    }

    /// The byte of the dirty flag, if there is one.
    pub fn state(&self) -> Option<u8> {
        let present = self.geometry.width == Width::Fat32 || self.identity().is_some();
        present.then(|| self.sector[self.state_at()])
    }

    pub fn is_dirty(&self) -> bool {
        self.state().is_some_and(|state| state & Identity::DIRTY != 0)
    }
}
