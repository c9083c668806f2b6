//! Finds the volumes of a disk, and picks the one that the user means.

use std::fmt::Write;
use std::sync::Arc;

use super::foreign::{self, Foreign};
use super::survey::{self, Doubt};
use super::{Remedy, Settings};
use crate::device::{ByteOffset, Device, Window, is_zero};
use crate::error::{Error, Result};
use crate::formats;
use crate::fs::{Description, Match, Options, Rank};
use crate::layers::partition::{self, Partition, Table};
use crate::text::{human_size, printable, shortfall};

/// How far into a volume the probes look first.
const PROBED: u64 = 64 << 10;

/// A partition of a hybrid disc that starts before this is laid over the disc's own descriptors.
const DISC_HEAD: u64 = 64 << 10;

/// Which volume of an image to use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Selector {
    /// The only one of the highest [`Rank`].
    #[default]
    Only,
    Partition(u32),
    Offset(ByteOffset),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contents {
    Volume(Match),
    Foreign(Foreign),
    Unknown,
}

/// A range of a disk that may hold a volume.
#[derive(Clone, Debug)]
pub struct Place {
    pub start: ByteOffset,
    /// A truncated image may end sooner.
    pub size: u64,
    pub partition: Option<Partition>,
    pub contents: Contents,
    pub(super) rank: Rank,
}

pub struct Disk {
    pub(super) device: Arc<dyn Device>,
    pub(super) settings: Settings,
    pub table: Option<Table>,
    /// The partitions, or else the whole disk.
    pub places: Vec<Place>,
    /// What starts at byte 0, whether or not there is a table.
    whole: Place,
    doubt: Option<Doubt>,
}

impl Place {
    fn blank(start: ByteOffset, size: u64) -> Self {
        Self { start, size, partition: None, contents: Contents::Unknown, rank: Rank::Ordinary }
    }

    pub fn end(&self) -> ByteOffset {
        self.start.saturating_add(self.size)
    }

    pub fn is_volume(&self) -> bool {
        matches!(self.contents, Contents::Volume(_))
    }

    pub fn number(&self) -> Option<u32> {
        self.partition.as_ref().map(|partition| partition.number)
    }

    pub fn is_container(&self) -> bool {
        self.partition.as_ref().is_some_and(|partition| partition.is_container)
    }
}

impl Disk {
    /// `native` is the sector size of a block device.
    pub fn survey(device: Arc<dyn Device>, settings: &Settings, native: Option<u64>) -> Self {
        let (settings, whole) = (settings.clone(), Place::blank(0, device.size()));
        let mut disk =
            Self { device, settings, table: None, places: Vec::new(), whole, doubt: None };
        disk.whole = disk.examine(0, disk.device.size());
        match survey::table(&disk, &disk.whole, native) {
            Some(found) => {
                (disk.table, disk.places, disk.doubt) =
                    (Some(found.table), found.places, found.doubt);
            }
            None => disk.places.push(disk.whole.clone()),
        }
        disk
    }

    fn examine(&self, start: ByteOffset, size: u64) -> Place {
        let device = Window::new(self.device.clone(), start, size);
        let found = formats::identify(&device, &self.settings.apply(&Options::default()));
        // A backup superblock may be a leftover under something newer of another kind.
        let contents = match found {
            Some((_, Match::Primary)) => Contents::Volume(Match::Primary),
            backup => foreign::recognise(&device)
                .filter(|it| {
                    !backup.is_some_and(|(own, _)| own.name().eq_ignore_ascii_case(it.name))
                })
                .map(Contents::Foreign)
                .or(backup.map(|(_, found)| Contents::Volume(found)))
                .unwrap_or(Contents::Unknown),
        };
        let rank = found.map_or(Rank::Ordinary, |(family, _)| family.rank());
        Place { contents, rank, ..Place::blank(start, size) }
    }

    pub(super) fn examine_partition(&self, partition: &Partition) -> Place {
        let size = if partition.is_container { 0 } else { partition.size };
        let place = self.examine(partition.start, size);
        Place { size: partition.size, partition: Some(partition.clone()), ..place }
    }

    fn advise(&self, remedy: Remedy<'_>) -> String {
        (self.settings.advise)(remedy)
    }

    /// Whether the disk starts with zeros, and holds nothing that we know.
    pub fn is_blank(&self) -> bool {
        let mut head = vec![0; self.device.size().min(PROBED) as usize];
        self.whole.contents == Contents::Unknown
            && self.device.read_at(0, &mut head).is_ok()
            && is_zero(&head)
    }

    /// The volumes in the partitions, or else the one at byte 0.
    pub fn volumes(&self) -> Vec<&Place> {
        let mut volumes: Vec<&Place> =
            self.places.iter().filter(|place| place.is_volume()).collect();
        let is_blank = |place: &Place| place.contents == Contents::Unknown;
        if self.whole.contents == Contents::Volume(Match::Primary)
            && self.places.iter().all(is_blank)
        {
            volumes.push(&self.whole);
        } else if self.is_hybrid() && volumes.iter().all(|it| it.start > 0) {
            // Such a partition is a second view of the disc, without its boot images.
            volumes.retain(|it| it.rank != Rank::LastChoice || it.start >= DISC_HEAD);
            volumes.insert(0, &self.whole);
        }
        volumes
    }

    /// Whether a disc starts at byte 0, and the partitions are parts of it or follow it. One that
    /// lies across the disc's end was made later, over it.
    fn is_hybrid(&self) -> bool {
        let cuts = |end: u64| {
            self.places.iter().any(|it| (DISC_HEAD..end).contains(&it.start) && it.end() > end)
        };
        self.table.is_some()
            && self.whole.rank == Rank::LastChoice
            && self.describe(&self.whole).is_ok_and(|disc| !cuts(disc.size))
    }

    /// Why the volume at `place`, which `selector` led to, must not be written: finding it took a
    /// guess.
    pub fn guess_behind(&self, place: &Place, selector: Selector) -> Option<String> {
        match (self.doubt?, selector) {
            (_, Selector::Offset(_)) => None,
            _ if place.rank == Rank::LastChoice && self.is_hybrid() => None,
            (_, Selector::Only) if place.partition.is_none() => Some(format!(
                "a partition table lies over this volume, and either may be a leftover: {}",
                self.advise(Remedy::ChooseVolumeOrPartition)
            )),
            (Doubt::SectorSize, _) => self.guess_in_table(),
            (Doubt::SectorSizeFromVolumes | Doubt::Liveness, _) => None,
        }
    }

    /// Why no partition must be formatted or moved: where they lie is a guess.
    pub fn guess_in_table(&self) -> Option<String> {
        matches!(self.doubt?, Doubt::SectorSize | Doubt::SectorSizeFromVolumes).then(|| {
            format!(
                "the partition table may count in sectors of 512 or of 4096 bytes: {}",
                self.advise(Remedy::StateSectorSize)
            )
        })
    }

    /// Why the free space of the volume at `place` may hold something else's data.
    pub fn why_not_alone(&self, place: &Place) -> Option<&'static str> {
        let overlaps = |other: &Place| {
            !other.is_container()
                && other.number() != place.number()
                && other.start < place.end()
                && place.start < other.end()
        };
        let reaches_it = |volume: Description| volume.size > place.start;
        let lies_within_another = place.start > 0
            && match self.whole.contents {
                Contents::Volume(Match::Primary) => {
                    self.describe(&self.whole).map_or(true, reaches_it)
                }
                other => matches!(other, Contents::Foreign(_)),
            };
        if lies_within_another || self.places.iter().any(overlaps) {
            Some("it overlaps another volume or partition")
        } else {
            matches!(self.doubt, Some(Doubt::SectorSize | Doubt::Liveness))
                .then_some("the partition table is in doubt")
        }
    }

    /// Names the volumes that were passed over when `chosen` was opened by default.
    pub fn others(&self, chosen: &Place) -> Option<String> {
        let mut others = self.volumes();
        let starts_at_zero = others.iter().any(|place| place.start == 0);
        if self.whole.is_volume() && self.whole.rank < chosen.rank && !starts_at_zero {
            others.push(&self.whole);
        }
        others.retain(|place| place.start != chosen.start);
        let name = |place: &Place| match place.number() {
            Some(number) => format!("partition {number} ({})", self.summary(place)),
            None => format!("offset {} ({})", place.start, self.summary(place)),
        };
        let names: Vec<String> = others.into_iter().map(name).collect();
        (!names.is_empty())
            .then(|| format!("using {}; there is also {}", name(chosen), names.join(", ")))
    }

    /// The bytes of a place.
    pub fn device(&self, place: &Place) -> Arc<dyn Device> {
        Arc::new(Window::new(self.device.clone(), place.start, place.size))
    }

    pub fn describe(&self, place: &Place) -> Result<Description> {
        formats::open(self.device(place), &self.settings.apply(&Options::default()))?.describe()
    }

    /// The place that `selector` names, whatever it holds. If it is left to us and there is no
    /// volume, that is the whole disk.
    pub fn place(&self, selector: Selector) -> Result<Place> {
        match selector {
            Selector::Partition(number) => self.partition(number),
            Selector::Offset(start) => self.at(start),
            Selector::Only => {
                let mut volumes = self.volumes();
                let best = volumes.iter().map(|place| place.rank).max();
                volumes.retain(|place| Some(place.rank) == best);
                match volumes[..] {
                    [only] => Ok(only.clone()),
                    [] => Ok(self.whole.clone()),
                    _ => Err(self.listing(&format!(
                        "there are several volumes: {}",
                        self.advise(Remedy::ChoosePartition)
                    ))),
                }
            }
        }
    }

    fn partition(&self, number: u32) -> Result<Place> {
        match self.places.iter().find(|place| place.number() == Some(number)) {
            Some(place) if place.is_container() => Err(self.listing(&format!(
                "partition {number} is an extended partition: choose a logical one within it"
            ))),
            Some(place) if place.start >= self.device.size() => Err(Error::Invalid(format!(
                "partition {number} starts past the end of the image, which is truncated: {}; copy it again",
                shortfall(self.device.size(), place.end(), "a disk")
            ))),
            Some(place) => Ok(place.clone()),
            None if self.table.is_some() => {
                Err(self.listing(&format!("there is no partition {number}")))
            }
            // Some formatters add a table whose one entry is the whole volume.
            None if partition::readings(&*self.device)
                .iter()
                .flat_map(|table| &table.partitions)
                .any(|partition| partition.number == number && partition.start == 0) =>
            {
                self.at(0)
            }
            None => Err(Error::Invalid(format!(
                "there is no partition table, and so no partition {number}: {}",
                self.advise(Remedy::OmitPartition)
            ))),
        }
    }

    fn at(&self, start: ByteOffset) -> Result<Place> {
        let size = self.device.size();
        if start > 0 && start >= size {
            return Err(Error::Invalid(format!(
                "offset {start} is past the end of the image, which has {size} bytes"
            )));
        }
        let usable = || self.places.iter().filter(|place| !place.is_container());
        Ok(match usable().find(|place| place.start == start) {
            Some(place) => place.clone(),
            None => self.examine(start, size - start),
        })
    }

    /// The volume that `selector` names, or an error that says what is there instead.
    pub fn volume(&self, selector: Selector) -> Result<Place> {
        let mut place = self.place(selector)?;
        if !place.is_volume() {
            // A probe takes a read that fails for a mismatch, so the cause must come out here.
            let is_meant =
                |other: &&Place| selector == Selector::Only || other.start == place.start;
            for device in
                self.places.iter().filter(is_meant).chain([&place]).map(|place| self.device(place))
            {
                let mut head = vec![0; device.size().min(PROBED) as usize];
                device
                    .read_at(0, &mut head)
                    .map_err(|error| Error::io("cannot read the image", error))?;
            }
        }
        let subject = match selector {
            Selector::Only if self.table.is_some() && self.volumes().is_empty() => {
                return Err(
                    self.listing(&format!("no partition holds a {}", formats::any_volume()))
                );
            }
            Selector::Only => "this".to_owned(),
            Selector::Partition(number) => format!("partition {number}"),
            Selector::Offset(start) => format!("the data at offset {start}"),
        };
        match place.contents {
            Contents::Volume(found) => {
                // Another volume may follow, and must stay free to be locked.
                let is_bare = matches!(selector, Selector::Offset(_)) && place.partition.is_none();
                if is_bare && found == Match::Primary {
                    place.size = self.describe(&place).map_or(place.size, |volume| volume.size);
                }
                Ok(place)
            }
            Contents::Foreign(thing) => Err(Error::Unsupported(format!(
                "{subject} is {}, which platterfs does not open: {}",
                thing.what, thing.next_step
            ))),
            Contents::Unknown if self.device.size() == 0 => Err(Error::Unsupported(format!(
                "the file is empty: {}",
                self.advise(Remedy::MakeVolume)
            ))),
            Contents::Unknown => Err(Error::Unsupported(format!(
                "{subject} is not a {}: {}",
                formats::any_volume(),
                self.advise(Remedy::Identify)
            ))),
        }
    }

    /// What a place holds, in a few words.
    pub fn summary(&self, place: &Place) -> String {
        match place.contents {
            Contents::Volume(_) => match self.describe(place) {
                Ok(volume) if volume.label.is_empty() => volume.format.to_string(),
                Ok(volume) => format!("{} \"{}\"", volume.format, printable(&volume.label)),
                Err(error) => format!("a volume that cannot be opened ({error})"),
            },
            Contents::Foreign(thing) => format!("{} ({})", thing.what, thing.next_step),
            Contents::Unknown if place.is_container() => "extended".into(),
            Contents::Unknown if place.start >= self.device.size() => {
                "past the end of the image".into()
            }
            Contents::Unknown => "nothing that we recognise".into(),
        }
    }

    /// An error that goes on to list the partitions.
    pub fn listing(&self, problem: &str) -> Error {
        let mut text = problem.to_owned();
        for place in &self.places {
            let (number, size) = (place.number().unwrap_or(0), human_size(place.size));
            let _ = write!(text, "\n  partition {number}: {size}, {}", self.summary(place));
        }
        Error::Invalid(text)
    }
}
