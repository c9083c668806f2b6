//! One row of the table: where a header lies, its magic numbers, and the check that confirms it.

use std::ops::Range;

use super::probe::{Header, Probe};
use super::{Found, Kind, Signature};

pub const KIB: u64 = 1 << 10;
pub const MIB: u64 = 1 << 20;

/// Where a header starts in its region.
#[derive(Clone, Copy)]
pub enum Place {
    Start(u64),
    /// `back` bytes before the end, after the region's size is rounded down to `align`.
    End {
        back: u64,
        align: u64,
    },
}

impl Place {
    pub fn resolve(self, size: u64) -> Option<u64> {
        match self {
            Self::Start(at) => (at < size).then_some(at),
            Self::End { back, align } => (size - size % align).checked_sub(back),
        }
    }
}

pub const fn sectors_before_end(sectors: u64) -> Place {
    Place::End { back: sectors * 512, align: 512 }
}

/// A magic number and its offset in the header.
pub type Magic = (u64, &'static [u8]);

/// Confirms a header whose magic number matches, and reads its fields.
pub type Check = fn(Header<'_>) -> Option<Details>;

/// The fields that a check read from a header.
#[derive(Default)]
pub struct Details {
    pub size: Option<u64>,
    pub label: Vec<u8>,
    pub uuid: String,
    /// The bytes to erase, counted from the header, if they are not the row's magic number.
    pub magic: Option<Range<u64>>,
}

impl Details {
    pub fn named(label: Vec<u8>, uuid: String) -> Self {
        Self { label, uuid, ..Self::default() }
    }

    pub fn with_label(label: Vec<u8>) -> Self {
        Self { label, ..Self::default() }
    }

    pub fn with_uuid(uuid: String) -> Self {
        Self { uuid, ..Self::default() }
    }

    /// Sets the size. A size of zero, or one that overflows, stays unknown.
    pub fn sized(self, blocks: u64, block_size: u64) -> Self {
        Self { size: blocks.checked_mul(block_size).filter(|size| *size > 0), ..self }
    }
}

/// The result of a check that reads no fields.
pub fn confirm(is_valid: bool) -> Option<Details> {
    is_valid.then(Details::default)
}

/// Whether `size` is a power of two from 512 bytes to 64 KiB.
pub fn is_block_size(size: u64) -> bool {
    size.is_power_of_two() && (512..=64 * KIB).contains(&size)
}

pub struct Row {
    pub signature: Signature,
    pub places: &'static [Place],
    /// Alternatives. A row that has none is decided by its check alone.
    pub magics: &'static [Magic],
    check: Check,
    /// Whether the row is so selective that it can be tried at every sector of a disk.
    pub is_strong: bool,
}

impl Row {
    /// A row whose header is at byte 0, and whose magic number needs no confirmation.
    pub const fn new(
        kind: Kind,
        name: &'static str,
        what: &'static str,
        advice: &'static str,
    ) -> Self {
        Self {
            signature: Signature { name, what, kind, advice },
            places: &[Place::Start(0)],
            magics: &[],
            check: |_| confirm(true),
            is_strong: false,
        }
    }

    pub const fn at(self, places: &'static [Place]) -> Self {
        Self { places, ..self }
    }

    pub const fn magic(self, magics: &'static [Magic]) -> Self {
        Self { magics, ..self }
    }

    pub const fn check(self, check: Check) -> Self {
        Self { check, ..self }
    }

    pub const fn strong(self) -> Self {
        Self { is_strong: true, ..self }
    }

    /// The signature, if the header at `at` has it.
    pub fn examine(&'static self, probe: &Probe<'_>, at: u64) -> Option<Found> {
        let header = probe.header(at);
        let extent = |(offset, magic): &Magic| *offset..offset + magic.len() as u64;
        let is_present = |magic: &&Magic| {
            extent(magic).end <= probe.size() - at && header.holds(magic.0, magic.1)
        };
        let matched = self.magics.iter().find(is_present).map(extent);
        if matched.is_none() && !self.magics.is_empty() {
            return None;
        }
        let Details { size, label, uuid, magic } = (self.check)(header)?;
        let magic = magic.or(matched)?;
        let on_device = |offset: u64| probe.start() + at.saturating_add(offset).min(probe.size());
        let magic = on_device(magic.start)..on_device(magic.end);
        Some(Found { signature: &self.signature, magic, size, label, uuid })
    }
}
