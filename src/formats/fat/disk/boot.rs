//! Choosing between the boot sector and its backup, and recognising boot sectors of other machines.

use std::mem::offset_of;

use zerocopy::IntoBytes;

use super::entry::SLOT;
use super::floppy::Floppy;
use super::geometry::{Geometry, SECTOR_SIZES, is_for_pc};
use super::parameters::{
    BACKUP_SECTOR, BASE, FsInfo, HudsonParameters, INFO_SECTOR, Identity, Parameters, Parameters32,
    field,
};
use super::small;
use super::width::Width;
use crate::device::{ByteOffset, Device, SECTOR};
use crate::error::{Error, Result};
use crate::formats::fat_shared::codec::*;
use crate::fs::Match;

/// The 68000's short branch, with which Atari and X68000 boot sectors start.
const BRANCH: u8 = 0x60;

/// The kind of machine whose conventions a boot sector follows.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Dialect {
    Pc,
    /// It has no parameters. The size and the start of the FAT give a standard floppy format.
    Bare,
    X68000,
}

#[derive(Clone)]
pub struct Boot {
    pub sector: [u8; SECTOR],
    pub geometry: Geometry,
    pub source: Match,
    pub dialect: Dialect,
    /// The part of the geometry that is a guess, as a message.
    pub guess: Option<&'static str>,
}

impl Boot {
    /// Reads the boot sector, or its backup if only the backup is valid.
    pub fn read(device: &dyn Device) -> Result<Self> {
        let fits = |boot: &Self| boot.geometry.end() <= device.size() && boot.guess.is_none();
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
        let (geometry, dialect) = match Geometry::parse(&sector) {
            Ok(geometry) if sector[0] == BRANCH && sector[2..].starts_with(b"X68") => {
                (geometry, Dialect::X68000)
            }
            Ok(geometry) => (geometry, Dialect::Pc),
            Err(fault) if at > 0 => return Err(damage(fault)),
            Err(fault) => foreign_floppy(device, &sector).ok_or_else(|| damage(fault))?,
        };
        let mut boot = Self { sector, geometry, source, dialect, guess: None };
        boot.detect_width(device);
        let resembles = |floppy: &Floppy| floppy.resembles(&field(&sector, 0));
        if dialect == Dialect::Bare
            && states_type(&sector, BASE)
            && !Floppy::of_size(geometry.size).is_some_and(resembles)
        {
            boot.guess = Some("the boot sector is damaged, and the floppy's format is a guess");
        }
        let Geometry { cluster_size, sector_size, clusters, width, .. } = boot.geometry;
        if cluster_size / sector_size == 256 && geometry.capacity(width) >= 2 * clusters.len {
            boot.guess = Some("the cluster size of 0 sectors may mean 256, or may be damage");
        }
        // mtools rounds such a size down and mkfs.fat rounds it up. Linux refuses the volume.
        let root_size = u64::from(geometry.root_slots) * SLOT;
        if width != Width::Fat32 && !root_size.is_multiple_of(SECTOR as u64) {
            boot.guess =
                Some("the root directory ends within a sector, so the files' places are a guess");
        }
        Ok(boot)
    }

    fn detect_width(&mut self, device: &dyn Device) {
        let stated = self.identity().map(|identity| identity.type_name);
        let states = |name: &[u8]| stated.is_some_and(|stated| stated.starts_with(name));
        if self.geometry.width != Width::Fat12 || self.dialect != Dialect::Pc || states(b"FAT12") {
            return;
        }
        let Some((width, is_sure)) = small::width_of(device, &self.geometry) else { return };
        let is_usual = width == Width::Fat12 && is_for_pc(&self.sector) && !states(b"FAT16");
        self.geometry.width = width;
        if !is_sure && !is_usual {
            self.guess = Some("the FAT may have 12 or 16 bits, and the files do not show which");
        }
    }

    /// The reason why the volume may be neither changed nor repaired, if there is one.
    pub fn write_obstacle(&self) -> Option<&'static str> {
        let foreign = "Human68k keeps parts of names where other systems keep times";
        self.guess.or((self.dialect == Dialect::X68000).then_some(foreign))
    }

    /// Whether short names are Shift-JIS, unless the user says otherwise.
    pub fn is_japanese(&self) -> bool {
        let is_pc98 = self.geometry.size == u64::from(Floppy::JAPANESE) << 10;
        self.dialect == Dialect::X68000 || self.dialect == Dialect::Bare && is_pc98
    }

    /// This sector with its damaged fields corrected. `None` if there is none whose value is known.
    pub fn corrected(&self, device: &dyn Device) -> Option<[u8; SECTOR]> {
        let mut sector = self.with_references(device);
        let geometry = &self.geometry;
        let mut base: Parameters = field(&sector, 0);
        let states_type = states_type(&sector, self.identity_at());
        match Floppy::of_size(geometry.size) {
            Some(floppy) if self.dialect == Dialect::Bare && states_type => {
                base = Parameters { jump: base.jump, oem: base.oem, ..floppy.parameters() };
            }
            _ if geometry.outgrows_table() => {
                let sectors = (geometry.end() / geometry.sector_size) as u32;
                base.set_sectors(sectors, geometry.width);
            }
            _ => {}
        }
        sector[..BASE].copy_from_slice(base.as_bytes());
        if states_type {
            sector[self.identity_at() + offset_of!(Identity, signature)] = Identity::WITH_LABEL;
        }
        (sector != self.sector).then_some(sector)
    }

    /// This sector with BPB_FSInfo and BPB_BkBootSec restored, if either is invalid although the
    /// usual sector still holds the FSInfo or the backup.
    fn with_references(&self, device: &dyn Device) -> [u8; SECTOR] {
        let geometry = &self.geometry;
        let usual = |number: u16| {
            let at = u64::from(number) * geometry.sector_size;
            let mut sector = [0; SECTOR];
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
        sector
    }

    pub fn identity_at(&self) -> usize {
        BASE + if self.geometry.width == Width::Fat32 { size_of::<Parameters32>() } else { 0 }
    }

    pub fn state_at(&self) -> usize {
        self.identity_at() + offset_of!(Identity, state)
    }

    /// Absent on old floppies, which have boot code in its place.
    pub fn identity(&self) -> Option<Identity> {
        Some(field::<Identity>(&self.sector, self.identity_at()))
            .filter(|_| self.dialect == Dialect::Pc)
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

/// The geometry of a floppy whose boot sector has no parameters of the PC's kind. The media byte
/// that starts its FAT must confirm it.
fn foreign_floppy(device: &dyn Device, sector: &[u8; SECTOR]) -> Option<(Geometry, Dialect)> {
    let confirm = |base: Parameters| {
        let mut sector = [0; SECTOR];
        let mut head = [0; 3];
        sector[..BASE].copy_from_slice(base.as_bytes());
        let geometry = Geometry::parse(&sector).ok().filter(|found| found.width == Width::Fat12)?;
        device.read_at(geometry.table_start, &mut head).ok()?;
        (head == [base.media, 0xff, 0xff]).then_some(geometry)
    };
    let hudson: HudsonParameters = field(sector, 0);
    let floppy = Floppy::of_size(device.size());
    let floppy =
        floppy.filter(|floppy| floppy.may_be_bare() || floppy.resembles(&field(sector, 0)));
    let bare = || confirm(floppy?.parameters());
    if hudson.branch[0] != BRANCH {
        return Some((bare()?, Dialect::Bare));
    }
    let is_japanese = floppy.is_some_and(|floppy| floppy.kibibytes == Floppy::JAPANESE);
    Some((confirm(hudson.into()).or_else(|| bare().filter(|_| is_japanese))?, Dialect::X68000))
}

/// Whether an [`Identity`] at `at` has its BS_FilSysType, which shows that it is no boot code.
fn states_type(sector: &[u8; SECTOR], at: usize) -> bool {
    let name = field::<Identity>(sector, at).type_name;
    [b"FAT12   ", b"FAT16   ", b"FAT32   "].contains(&&name)
}
