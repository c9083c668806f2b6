//! The El Torito catalog of boot images.

use zerocopy::little_endian::{U16, U32};
use zerocopy::{FromBytes, Immutable, KnownLayout};

use super::disk::SECTOR;
use super::volume::Volume;
use crate::error::{Error, Result};
use crate::fs::BootImage;

/// An entry of the catalog. In a section header, only the first two fields are read.
#[derive(FromBytes, Immutable, KnownLayout)]
#[repr(C)]
struct Entry {
    kind: u8,
    /// The boot media type, or in a section header the platform.
    medium: u8,
    load_segment: U16,
    system_type: u8,
    unused: u8,
    /// The length to load, in units of 512 bytes.
    load_sectors: U16,
    sector: U32,
    criteria: [u8; 18],
    /// The key bytes of the validation entry, which comes first.
    signature: [u8; 2],
}

const FIRST_HEADING: u8 = 0x01;
const HEADING: u8 = 0x90;
const LAST_HEADING: u8 = 0x91;
const BOOTABLE: u8 = 0x88;
const NOT_BOOTABLE: u8 = 0x00;
const EXTENSION: u8 = 0x44;

impl Volume {
    pub fn read_boot_catalog(&self) -> Result<Vec<BootImage>> {
        let Some(sector) = self.session.boot_catalog else { return Ok(Vec::new()) };
        let catalog = self.cache.unit(u64::from(sector) * SECTOR)?;
        let entries = <[Entry]>::ref_from_bytes(&catalog).unwrap_or_default();
        if !matches!(entries, [Entry { kind: FIRST_HEADING, signature: [0x55, 0xaa], .. }, ..]) {
            let place = format!("the boot catalog at sector {sector}");
            return Err(Error::damage(place, "it has no signature"));
        }
        let mut images = Vec::new();
        let mut platform = 0;
        for entry in entries {
            match entry.kind {
                FIRST_HEADING | HEADING | LAST_HEADING => platform = entry.medium,
                EXTENSION => {}
                BOOTABLE | NOT_BOOTABLE if entry.sector != 0 => images.push(entry.image(platform)),
                _ => break,
            }
        }
        Ok(images)
    }
}

impl Entry {
    fn image(&self, platform: u8) -> BootImage {
        BootImage {
            platform: match platform {
                0 => "bios",
                1 => "powerpc",
                2 => "mac",
                0xef => "efi",
                _ => "unknown",
            },
            emulation: match self.medium & 0x0f {
                0 => "none",
                1..=3 => "floppy",
                4 => "hard-disk",
                _ => "unknown",
            },
            is_bootable: self.kind == BOOTABLE,
            start: u64::from(self.sector.get()) * SECTOR,
            load_size: u64::from(self.load_sectors.get()) * 512,
        }
    }
}
