//! Addresses as cylinder, head and sector, which old firmware and DOS read.

/// The address that UEFI puts in a protective entry that CHS cannot describe.
pub const UNKNOWN: [u8; 3] = [0xff; 3];
const LAST_CYLINDER: u64 = 1023;

#[derive(Clone, Copy)]
pub struct Geometry {
    heads: u64,
    sectors: u64,
}

impl Geometry {
    pub const USUAL: Self = Self { heads: 255, sectors: 63 };

    /// A geometry that gives these sectors these addresses, or else the usual one.
    pub fn matching(known: [(u64, [u8; 3]); 2]) -> Self {
        let mut all = (1..=63)
            .rev()
            .flat_map(|sectors| (1..=255).rev().map(move |heads| Self { heads, sectors }));
        all.find(|geometry| known.iter().all(|(sector, chs)| geometry.encode(*sector) == *chs))
            .unwrap_or(Self::USUAL)
    }

    /// A sector beyond the last cylinder gets the last address.
    pub fn encode(self, sector: u64) -> [u8; 3] {
        let sector = sector.min((LAST_CYLINDER + 1) * self.heads * self.sectors - 1);
        let (track, within) = (sector / self.sectors, sector % self.sectors + 1);
        let (cylinder, head) = (track / self.heads, track % self.heads);
        [head as u8, (within | (cylinder >> 8) << 6) as u8, cylinder as u8]
    }
}
