//! Measures what goes into each partition, and decides where each lies. Nothing is written.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::path::{Path, PathBuf};

use uuid::Uuid;

use super::layout::{Content, Layout, Part, Size, TypeChoice, Volume};
use super::text::{Given, Line};
use crate::error::{Error, Result};
use crate::files::Job;
use crate::files::copy::Source;
use crate::formats;
use crate::fs::{Clock, Recipe};
use crate::layers::partition::Scheme;
use crate::layers::partition::new::{BOOT_CODE, NewPartition, Type};
use crate::tasks::mkfs::{Draft, MkfsContext, Seed, Spec};
use crate::text::{human_size, printable_path};

/// The content of a partition.
pub enum Input<'a> {
    Empty,
    Raw(File, u64),
    Volume(&'a Volume, Option<Source>),
}

pub struct Placed {
    pub entry: NewPartition,
    pub recipe: Option<Recipe>,
}

pub struct DiskPlan {
    pub size: u64,
    pub id: Uuid,
    pub partitions: Vec<Placed>,
}

fn open(path: &Given<PathBuf>) -> Result<(File, u64)> {
    let attempt = || {
        // Opening a FIFO would wait for ever.
        if !path.value.metadata()?.is_file() {
            return Err(std::io::Error::other("it is not a regular file"));
        }
        let mut file = File::open(&path.value)?;
        let len = file.seek(SeekFrom::End(0))?;
        file.rewind().map(|()| (file, len))
    };
    attempt().map_err(|error| {
        path.line.blame(Error::io(format!("cannot read {}", printable_path(&path.value)), error))
    })
}

/// Reads the boot code. Of a whole boot sector, only the part before the disk's id is used.
pub fn boot_code(path: &Given<PathBuf>) -> Result<Vec<u8>> {
    const SECTOR: usize = 512;
    let (file, len) = open(path)?;
    let mut code = Vec::new();
    file.take(SECTOR as u64)
        .read_to_end(&mut code)
        .map_err(|error| path.line.blame(Error::io("cannot read it", error)))?;
    let rest = code.split_off(code.len().min(BOOT_CODE));
    match len as usize {
        ..=SECTOR if rest.iter().all(|byte| *byte == 0) => Ok(code),
        SECTOR if rest.ends_with(&[0x55, 0xaa]) => Ok(code),
        _ => Err(path.line.error(format!(
            "{} has {len} bytes, and boot code may have {BOOT_CODE} or be one boot sector: put a larger loader in a partition with `raw`",
            printable_path(&path.value)
        ))),
    }
}

impl<'a> Input<'a> {
    /// `old` is the file that `image` will replace.
    pub fn read(
        part: &'a Part,
        clock: Clock,
        image: &Path,
        old: Option<&File>,
        job: &Job<'_>,
    ) -> Result<Self> {
        Ok(match &part.content {
            Content::Empty => Self::Empty,
            Content::Raw(path) => open(path).map(|(file, len)| Self::Raw(file, len))?,
            Content::Volume(volume) => {
                volume
                    .spec
                    .check_owner()
                    .map_err(|error| volume.line_of("owner").unwrap_or(part.line).blame(error))?;
                let scan = |from: &Given<PathBuf>| {
                    volume
                        .spec
                        .scan(&from.value, clock, image, old, job)
                        .map_err(|error| from.line.blame(error))
                };
                Self::Volume(volume, volume.from.as_ref().map(scan).transpose()?)
            }
        })
    }
}

impl Volume {
    pub fn line_of(&self, key: &str) -> Option<Line> {
        self.lines.iter().find(|(known, _)| *known == key).map(|(_, line)| *line)
    }

    /// Runs `step` with the spec. On failure, each key is left out in turn to find the line to blame.
    fn attempt<T>(&self, otherwise: Line, step: impl Fn(&Spec) -> Result<T>) -> Result<T> {
        step(&self.spec).map_err(|error| {
            let spec = || self.spec.clone();
            let text = error.to_string();
            let without = [
                ("label", Spec { label: String::new(), ..spec() }),
                ("uuid", Spec { uuid: None, ..spec() }),
                ("features", Spec { features: None, ..spec() }),
                ("inodes", Spec { inodes: None, ..spec() }),
                ("cluster-size", Spec { cluster_size: None, ..spec() }),
            ];
            let is_cause =
                |spec: &Spec| step(spec).err().is_none_or(|other| other.to_string() != text);
            let cause =
                without.iter().find_map(|(key, spec)| self.line_of(key).filter(|_| is_cause(spec)));
            // The formats' messages name flags of mkfs. In a layout these are keys, without dashes.
            cause.unwrap_or(otherwise).error(text.replace(" --", " "))
        })
    }
}

impl Part {
    pub fn size_line(&self) -> Line {
        self.size.map_or(self.line, |size| size.line)
    }

    fn kind(&self, recipe: Option<&Recipe>) -> Type {
        let usual = recipe
            .map_or(Type::LINUX, |recipe| Type::usual(formats::partition_type(recipe.format)));
        match self.kind {
            TypeChoice::Fixed(kind) => kind,
            TypeChoice::BasicData if usual == Type::LINUX => Type::BASIC_DATA,
            _ => usual,
        }
    }
}

pub struct Planner<'a> {
    pub layout: &'a Layout,
    pub inputs: Vec<Input<'a>>,
    pub clock: Clock,
    /// For each partition that is fitted to its content, a size below which that is known to fail.
    pub floors: Vec<u64>,
}

impl Planner<'_> {
    pub fn plan(&self) -> Result<DiskPlan> {
        let layout = self.layout;
        let mut placed = Vec::new();
        for index in 0..layout.parts.len() {
            placed.push(self.place(index, &placed)?);
        }
        let end = placed.iter().map(|placed| placed.entry.end()).max().unwrap_or(0);
        let least = end + layout.scheme.margins(layout.sector_size).1;
        let size = match layout.size {
            Some(size) if size.value < least => {
                let (has, needs) =
                    (human_size(size.value), human_size(least.next_multiple_of(1 << 20)));
                return Err(size.line.error(format!(
                    "the partitions and their table do not fit in {has}: make `size` {needs} or more, or leave it out"
                )));
            }
            Some(size) => size.value,
            None => least.next_multiple_of(layout.align),
        };
        let mut seed = Seed::new(self.clock)?;
        seed.feed(format!("{:?} {size} {:?}", layout.scheme, layout.id).as_bytes());
        for Placed { entry, recipe } in &placed {
            seed.feed(format!("{} {} {}", entry.start, entry.size, entry.name).as_bytes());
            recipe.as_ref().inspect(|recipe| seed.feed(&recipe.seed));
        }
        for (placed, part) in placed.iter_mut().zip(&layout.parts) {
            placed.entry.id = part.id.map_or_else(|| seed.uuid(part.number), |id| id.value);
        }
        Ok(DiskPlan { size, id: layout.id.unwrap_or_else(|| seed.uuid(0)), partitions: placed })
    }

    fn place(&self, index: usize, before: &[Placed]) -> Result<Placed> {
        let layout = self.layout;
        let part = &layout.parts[index];
        let start = self.start(index, before)?;
        let context = MkfsContext {
            start,
            sector_size: Some(layout.sector_size),
            clock: self.clock,
            owner: (0, 0),
        };
        let fixed = match part.size.map(|size| size.value) {
            Some(Size::Bytes(bytes)) => Some(bytes),
            Some(Size::Max) => Some(self.max_size(index, start)?),
            None => None,
        };
        let (size, recipe) = match &self.inputs[index] {
            Input::Empty => (fixed.ok_or_else(|| part.line.error("this partition has no content to fit: give it a `size`, a `format` or a `raw` file"))?, None),
            Input::Raw(_, len) => match fixed {
                Some(size) if size < *len => {
                    return Err(part.size_line().error(format!(
                        "the raw file has {len} bytes, and does not fit in {}: give a larger `size`, or leave it out",
                        human_size(size)
                    )));
                }
                _ => (fixed.unwrap_or(len.max(&1).next_multiple_of(layout.sector_size)), None),
            },
            Input::Volume(volume, source) => volume.attempt(part.size_line(), |spec| {
                let draft = Draft::new(spec, source.as_ref(), context);
                let fitted = || draft.fitted_size().map(|size| size.max(self.floors[index]).next_multiple_of(layout.sector_size));
                let size = fixed.map_or_else(fitted, Ok)?;
                Ok((size, Some(draft.recipe(size)?)))
            })?,
        };
        let kind = part.kind(recipe.as_ref());
        let name = part.name.clone();
        let entry = NewPartition {
            start,
            size,
            kind,
            is_bootable: part.is_bootable,
            id: Uuid::nil(),
            name,
        };
        self.check_placement(part, &entry, before).map(|()| Placed { entry, recipe })
    }

    fn start(&self, index: usize, before: &[Placed]) -> Result<u64> {
        let Layout { scheme, sector_size, ref parts, .. } = *self.layout;
        let table_end = scheme.margins(sector_size).0;
        let end = before.iter().map(|placed| placed.entry.end()).fold(table_end, u64::max);
        let is_logical = index >= scheme.primaries(parts.len());
        let first_free = end + if is_logical { sector_size } else { 0 };
        let usual = first_free.next_multiple_of(parts[index].align);
        match parts[index].start {
            Some(start) if start.value < table_end => Err(start.line.error(format!(
                "the partition overlaps the table, which takes the first {}: start it there or later",
                human_size(table_end)
            ))),
            Some(start) if is_logical && start.value < first_free => Err(start.line.error(format!(
                "this logical partition overlaps those before it, or its own record: start it at {}, or leave out `start`",
                human_size(usual)
            ))),
            Some(start) => Ok(start.value),
            None => Ok(usual),
        }
    }

    /// The size of a partition with `size = "max"`.
    fn max_size(&self, index: usize, start: u64) -> Result<u64> {
        let Layout { scheme, sector_size, ref parts, size, .. } = *self.layout;
        let line = parts[index].size_line();
        let align = parts[index].align;
        let record = if index + 1 >= scheme.primaries(parts.len()) { sector_size } else { 0 };
        let end = match parts.get(index + 1) {
            Some(next) => next.start.map(|next| next.value - record),
            None => size.map(|size| size.value.saturating_sub(scheme.margins(sector_size).1)),
        };
        let end = end.ok_or_else(|| line.error("\"max\" needs an end: give the next partition a `start`, or for the last give the disk a `size`"))?;
        let size =
            [end - end % align, end].into_iter().find(|end| *end > start).map(|end| end - start);
        size.ok_or_else(|| {
            line.error(
                "no space is left for this partition: make the disk larger, or the others smaller",
            )
        })
    }

    fn check_placement(&self, part: &Part, entry: &NewPartition, before: &[Placed]) -> Result<()> {
        let Layout { scheme, sector_size, ref parts, .. } = *self.layout;
        let reach = scheme.reach(sector_size);
        if entry.end() > reach {
            let advice =
                if scheme == Scheme::Mbr { "write table = \"gpt\"" } else { "make it smaller" };
            return Err(part.size_line().error(format!(
                "the partition ends beyond {}, which is this table's limit: {advice}",
                human_size(reach)
            )));
        }
        let overlaps = |(other, _): &(&Placed, &Part)| {
            other.entry.start < entry.end() && entry.start < other.entry.end()
        };
        let Some((other, its_part)) = before.iter().zip(parts).find(overlaps) else {
            return Ok(());
        };
        Err(part.start.map_or(part.line, |start| start.line).error(format!(
            "partition {} overlaps partition {} (line {}), which lies from {} to {}: move its `start`, or leave that out",
            part.number,
            its_part.number,
            its_part.line.0,
            human_size(other.entry.start),
            human_size(other.entry.end())
        )))
    }
}
