//! Finds the volumes of a disk, and picks the one that the user means.

use std::fmt::Write;
use std::sync::Arc;

use super::foreign::{self, Foreign};
use crate::device::{ByteOffset, Device, Window};
use crate::error::{Error, Result};
use crate::formats;
use crate::fs::{Description, Match, Options};
use crate::partition::{self, Partition, Table};
use crate::text::{human_size, printable};

/// Which volume of an image to use.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Selector {
    /// The only one of a format that we know.
    #[default]
    Only,
    Partition(u32),
    Offset(ByteOffset),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Contents {
    Volume(Match),
    Foreign(&'static Foreign),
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
}

pub struct Disk {
    device: Arc<dyn Device>,
    pub table: Option<Table>,
    /// The partitions, or else the whole disk.
    pub places: Vec<Place>,
}

impl Place {
    fn examine(disk: &Arc<dyn Device>, start: ByteOffset, size: u64) -> Self {
        let device = Window::new(disk.clone(), start, size);
        // A backup superblock may be a leftover under something newer.
        let contents = match formats::probe(&device) {
            Some((_, Match::Primary)) => Contents::Volume(Match::Primary),
            backup => foreign::recognise(&device)
                .map(Contents::Foreign)
                .or(backup.map(|(_, found)| Contents::Volume(found)))
                .unwrap_or(Contents::Unknown),
        };
        Self { start, size, partition: None, contents }
    }

    fn of(disk: &Arc<dyn Device>, partition: &Partition) -> Self {
        let size = if partition.is_container { 0 } else { partition.size };
        let contents = Self::examine(disk, partition.start, size).contents;
        let (start, size) = (partition.start, partition.size);
        Self { start, size, partition: Some(partition.clone()), contents }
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
    /// Sector 0 can be a boot sector and a partition table at once, and either may be stale. The
    /// table wins if it leads to anything that we recognise.
    pub fn survey(device: Arc<dyn Device>) -> Self {
        let whole = Place::examine(&device, 0, device.size());
        let stands_alone =
            matches!(whole.contents, Contents::Volume(Match::Primary) | Contents::Foreign(_));
        let mut fallback = None;
        for table in partition::readings(&*device) {
            let places: Vec<Place> =
                table.partitions.iter().map(|partition| Place::of(&device, partition)).collect();
            let is_borne_out =
                places.iter().any(|place| place.start > 0 && place.contents != Contents::Unknown);
            // Formatting a whole disk leaves the backup of its GPT behind.
            let is_leftover = stands_alone && table.from_backup && !table.is_convincing;
            if is_borne_out && !is_leftover {
                return Self { device, table: Some(table), places };
            }
            if table.is_convincing && !stands_alone && fallback.is_none() {
                fallback = Some((Some(table), places));
            }
        }
        let (table, places) = fallback.unwrap_or((None, vec![whole]));
        Self { device, table, places }
    }

    /// The bytes of a place.
    pub fn device(&self, place: &Place) -> Arc<dyn Device> {
        Arc::new(Window::new(self.device.clone(), place.start, place.size))
    }

    pub fn describe(&self, place: &Place) -> Result<Description> {
        formats::open(self.device(place), &Options::default())?.describe()
    }

    /// The place that `selector` names, whatever it holds. If it is left to us and there is no
    /// volume, that is the whole disk.
    pub fn place(&self, selector: Selector) -> Result<Place> {
        match selector {
            Selector::Partition(number) => self.partition(number),
            Selector::Offset(start) => self.at(start),
            Selector::Only => {
                let mut volumes = self.places.iter().filter(|place| place.is_volume());
                match (volumes.next(), volumes.next()) {
                    (Some(only), None) => Ok(only.clone()),
                    (None, _) => Ok(Place::examine(&self.device, 0, self.device.size())),
                    _ => Err(self.listing(
                        "there are several volumes: choose one with --partition N (in fstab, partition=N)",
                    )),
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
                "partition {number} starts past the end of the image, which is truncated: copy it again"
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
                "there is no partition table, and so no partition {number}: leave out --partition"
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
            None => Place::examine(&self.device, start, size - start),
        })
    }

    /// The volume that `selector` names, or an error that says what is there instead.
    pub fn volume(&self, selector: Selector) -> Result<Place> {
        let mut place = self.place(selector)?;
        let subject = match selector {
            Selector::Only if self.table.is_some() && place.partition.is_none() => {
                return Err(
                    self.listing(&format!("no partition holds a {} volume", formats::names()))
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
            Contents::Unknown if self.device.size() == 0 => Err(Error::Unsupported(
                "the file is empty: make a volume in it with `platterfs mkfs --type TYPE --size SIZE`"
                    .into(),
            )),
            Contents::Unknown => Err(Error::Unsupported(format!(
                "{subject} is not a {} volume: `file -s` may tell what it is, \
                 --offset BYTES finds one further in, and `platterfs mkfs` makes one", formats::names()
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
