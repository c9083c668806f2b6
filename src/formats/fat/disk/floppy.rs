//! The standard floppy formats.

use zerocopy::FromZeros;

use super::parameters::Parameters;

/// All have one reserved sector and two FATs.
pub struct Floppy {
    pub kibibytes: u16,
    pub sector_size: u16,
    pub cluster_sectors: u8,
    pub root_slots: u16,
    pub table_sectors: u16,
    pub media: u8,
    pub track_sectors: u16,
    pub heads: u16,
}

const fn floppy(kibibytes: u16, media: u8, track: (u16, u16), layout: (u8, u16, u16)) -> Floppy {
    let (heads, track_sectors) = track;
    let (cluster_sectors, root_slots, table_sectors) = layout;
    Floppy {
        kibibytes,
        sector_size: 512,
        cluster_sectors,
        root_slots,
        table_sectors,
        media,
        track_sectors,
        heads,
    }
}

static FLOPPIES: [Floppy; 10] = [
    floppy(160, 0xfe, (1, 8), (1, 64, 1)),
    floppy(180, 0xfc, (1, 9), (1, 64, 2)),
    floppy(320, 0xff, (2, 8), (2, 112, 1)),
    floppy(360, 0xfd, (2, 9), (2, 112, 2)),
    floppy(640, 0xfb, (2, 8), (2, 112, 2)),
    floppy(720, 0xf9, (2, 9), (2, 112, 3)),
    floppy(1200, 0xf9, (2, 15), (1, 224, 7)),
    Floppy { sector_size: 1024, ..floppy(Floppy::JAPANESE, 0xfe, (2, 8), (1, 192, 2)) },
    floppy(1440, 0xf0, (2, 18), (1, 224, 9)),
    floppy(2880, 0xf0, (2, 36), (2, 224, 9)),
];

impl Floppy {
    /// The size of the PC-98's and the X68000's floppies, in KiB.
    pub const JAPANESE: u16 = 1232;

    /// The format that has `size` bytes.
    pub fn of_size(size: u64) -> Option<&'static Self> {
        FLOPPIES.iter().find(|floppy| u64::from(floppy.kibibytes) << 10 == size)
    }

    /// Whether disks of this format exist without parameters: those of DOS 1 and of the PC-98.
    pub fn may_be_bare(&self) -> bool {
        self.kibibytes <= 360 || self.kibibytes == Self::JAPANESE
    }

    /// Whether damaged parameters were this format's: at most two of the layout fields differ.
    pub fn resembles(&self, found: &Parameters) -> bool {
        let layout = |it: &Parameters| {
            let words = [it.sector_size, it.reserved_sectors, it.root_slots, it.sectors_16];
            let bytes = [it.cluster_sectors, it.copies].map(Into::into);
            words.into_iter().chain([it.table_sectors_16]).map(|word| word.get()).chain(bytes)
        };
        layout(found).zip(layout(&self.parameters())).filter(|(a, b)| a != b).count() <= 2
    }

    pub fn parameters(&self) -> Parameters {
        Parameters {
            sector_size: self.sector_size.into(),
            cluster_sectors: self.cluster_sectors,
            reserved_sectors: 1.into(),
            copies: 2,
            root_slots: self.root_slots.into(),
            sectors_16: (self.kibibytes * (1024 / self.sector_size)).into(),
            media: self.media,
            table_sectors_16: self.table_sectors.into(),
            track_sectors: self.track_sectors.into(),
            heads: self.heads.into(),
            ..Parameters::new_zeroed()
        }
    }

    pub fn cluster_size(&self) -> u64 {
        u64::from(self.cluster_sectors) * u64::from(self.sector_size)
    }
}
