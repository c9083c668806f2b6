//! Decides how large each partition is, and where it lies. Nothing is written.

use uuid::Uuid;

use super::blobs::Blobs;
use super::content::{Content, Volume};
use super::layout::{Layout, Part, Size};
use super::sources::Input;
use super::swap;
use super::text::Line;
use super::types::TypeChoice;
use crate::error::Result;
use crate::formats;
use crate::fs::{Clock, Recipe};
use crate::layers::partition::Scheme;
use crate::layers::partition::new::{NewPartition, Type};
use crate::tasks::mkfs::{Draft, MkfsContext, Seed, Spec};
use crate::text::human_size;

/// A volume with free space gets a multiple of this size.
const SIZE_STEP: u64 = 1 << 20;

pub struct Placed {
    pub entry: NewPartition,
    pub recipe: Option<Recipe>,
    /// The id for swap space that the layout gives none.
    pub swap_id: Uuid,
}

pub struct DiskPlan {
    pub size: u64,
    pub id: Uuid,
    pub partitions: Vec<Placed>,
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

    fn wanted_free_space(&self) -> Option<u64> {
        match self.size?.value {
            Size::Plus(free) => Some(free),
            Size::Bytes(_) | Size::Max => None,
        }
    }

    /// Whether its size follows from its content.
    pub fn is_fitted(&self) -> bool {
        self.size.is_none() || self.wanted_free_space().is_some()
    }

    fn kind(&self, recipe: Option<&Recipe>) -> Type {
        let usual = recipe
            .map_or(Type::LINUX, |recipe| Type::usual(formats::partition_type(recipe.format)));
        match self.kind {
            TypeChoice::ByFormat if matches!(self.content, Content::Swap(_)) => Type::SWAP,
            TypeChoice::Fixed(kind) => kind,
            TypeChoice::BasicData if usual == Type::LINUX => Type::BASIC_DATA,
            _ => usual,
        }
    }
}

pub struct Planner<'a> {
    pub layout: &'a Layout,
    pub inputs: Vec<Input<'a>>,
    pub blobs: Blobs,
    pub clock: Clock,
    /// For each partition that is fitted to its content, a size below which that is known to fail.
    pub floors: Vec<u64>,
    /// For each volume with a size such as `+200M`, the size that a trial has suggested.
    pub measured: Vec<Option<u64>>,
}

impl Planner<'_> {
    pub fn plan(&self) -> Result<DiskPlan> {
        let layout = self.layout;
        let mut placed = Vec::new();
        for index in 0..layout.parts.len() {
            placed.push(self.place(index, &placed)?);
        }
        self.check_extended_partition(&placed)?;
        let blob_ends =
            self.blobs.0.iter().map(|it| it.range.end.next_multiple_of(layout.sector_size));
        let end =
            placed.iter().map(|placed| placed.entry.end()).chain(blob_ends).max().unwrap_or(0);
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
        for Placed { entry, recipe, .. } in &placed {
            seed.feed(format!("{} {} {}", entry.start, entry.size, entry.name).as_bytes());
            recipe.as_ref().inspect(|recipe| seed.feed(&recipe.seed));
        }
        for (placed, part) in placed.iter_mut().zip(&layout.parts) {
            placed.entry.id = part.id.map_or_else(|| seed.uuid(part.number), |id| id.value);
            placed.swap_id = seed.uuid(part.number + layout.scheme.most_partitions() + 1);
        }
        Ok(DiskPlan { size, id: layout.id.unwrap_or_else(|| seed.uuid(0)), partitions: placed })
    }

    /// A partition without a `start` moves past the blobs that are in its way.
    fn place(&self, index: usize, before: &[Placed]) -> Result<Placed> {
        let part = &self.layout.parts[index];
        let mut earliest = 0;
        loop {
            let start = self.start(index, before, earliest)?;
            let placed = self.place_at(index, start)?;
            let record = if self.is_logical(index) { self.layout.sector_size } else { 0 };
            match self.blobs.first_in(&(start - record..placed.entry.end())) {
                Some(blob) if part.start.is_none() => earliest = blob.range.end,
                Some(blob) => return Err(blob.clash(&format!("partition {}", part.number))),
                None => return self.check_placement(part, &placed.entry, before).map(|()| placed),
            }
        }
    }

    fn is_logical(&self, index: usize) -> bool {
        index >= self.layout.scheme.primaries(self.layout.parts.len())
    }

    /// The records of logical partitions may lie anywhere after the primary ones.
    fn check_extended_partition(&self, placed: &[Placed]) -> Result<()> {
        let (primary, logical) = placed.split_at(self.layout.scheme.primaries(placed.len()));
        let end = |placed: &[Placed]| placed.iter().map(|it| it.entry.end()).max();
        let blob = end(primary).zip(end(logical)).and_then(|(a, b)| self.blobs.first_in(&(a..b)));
        blob.map_or(Ok(()), |blob| Err(blob.clash("the extended partition")))
    }

    fn place_at(&self, index: usize, start: u64) -> Result<Placed> {
        let layout = self.layout;
        let part = &layout.parts[index];
        let in_sectors = |bytes: u64| bytes.max(1).next_multiple_of(layout.sector_size);
        let context = MkfsContext {
            start,
            sector_size: Some(layout.sector_size),
            clock: self.clock,
            owner: (0, 0),
        };
        let fixed = match part.size.map(|size| size.value) {
            Some(Size::Bytes(bytes)) => Some(bytes),
            Some(Size::Max) => Some(self.max_size(index, start)?),
            Some(Size::Plus(_)) | None => None,
        };
        let free = part.wanted_free_space();
        let needs_size = || {
            part.line.error(
                "this partition has no content to fit: give it a `size`, a `format` or a `raw` file",
            )
        };
        let (size, recipe) = match &self.inputs[index] {
            Input::Empty => (fixed.or(free.map(in_sectors)).ok_or_else(needs_size)?, None),
            Input::Swap(_) => {
                let size = fixed.or(free.map(in_sectors)).filter(|size| *size >= swap::MIN_SIZE);
                let advice = "swap space needs a `size` of 40K or more";
                (size.ok_or_else(|| part.size_line().error(advice))?, None)
            }
            Input::Raw(_, len) => match fixed {
                Some(size) if size < *len => {
                    return Err(part.size_line().error(format!(
                        "the raw file has {len} bytes, and does not fit in {}: give a larger `size`, or leave it out",
                        human_size(size)
                    )));
                }
                _ => (fixed.unwrap_or(in_sectors(len + free.unwrap_or(0))), None),
            },
            Input::Volume(volume, sources) => volume.attempt(part.size_line(), |spec| {
                let draft = Draft::layered(spec, sources.iter().collect(), context);
                let size = match fixed {
                    Some(size) => size,
                    None => in_sectors(self.fitted_size(index, &draft)?),
                };
                Ok((size, Some(draft.recipe(size)?)))
            })?,
        };
        let kind = part.kind(recipe.as_ref());
        let name = part.name.clone();
        let entry = NewPartition {
            number: part.number,
            attributes: part.attributes,
            start,
            size,
            kind,
            is_bootable: part.is_bootable,
            id: Uuid::nil(),
            name,
        };
        Ok(Placed { entry, recipe, swap_id: Uuid::nil() })
    }

    fn fitted_size(&self, index: usize, draft: &Draft<'_>) -> Result<u64> {
        let floor = self.floors[index];
        let content = draft.fitted_size()?;
        let Some(free) = self.layout.parts[index].wanted_free_space() else {
            return Ok(content.max(floor));
        };
        // A format has a smallest size, whatever its content.
        let is_valid = |size: &u64| draft.recipe(*size).is_ok();
        let measured = self.measured[index].map(|size| size.max(floor));
        let mut candidates = measured.into_iter().chain(measured.map(|size| size.max(content)));
        let estimate = (content + free + free / 8).next_multiple_of(SIZE_STEP).max(floor);
        Ok(candidates.find(is_valid).unwrap_or(estimate))
    }

    /// Takes note that the volume at `index` had `available` bytes free at `size`. Returns whether
    /// it is worth another trial. Only the first trial may lead to a smaller size.
    pub fn correct_size(&mut self, index: usize, size: u64, available: u64) -> bool {
        let Some(wanted) = self.layout.parts[index].wanted_free_space() else { return false };
        let is_first = self.measured[index].is_none();
        let surplus = available.saturating_sub(wanted);
        let better = if available < wanted {
            self.floors[index] = (size + (wanted - available) * 9 / 8).next_multiple_of(SIZE_STEP);
            self.floors[index]
        } else if is_first && surplus > wanted / 8 + 2 * SIZE_STEP {
            size.saturating_sub(surplus).next_multiple_of(SIZE_STEP) + SIZE_STEP
        } else {
            size
        };
        self.measured[index] = Some(better);
        better != size
    }

    /// `earliest` applies to a partition without a `start`.
    fn start(&self, index: usize, before: &[Placed], earliest: u64) -> Result<u64> {
        let Layout { sector_size, ref parts, .. } = *self.layout;
        let table_end = self.blobs.table_place(self.layout).end;
        let end =
            before.iter().map(|placed| placed.entry.end()).fold(table_end.max(earliest), u64::max);
        let is_logical = self.is_logical(index);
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
        let mut blob_starts = self.blobs.0.iter().map(|blob| blob.range.start);
        let next_blob = blob_starts.find(|at| *at >= start + align).map(|at| at - at % sector_size);
        let end = end.into_iter().chain(next_blob).min().ok_or_else(|| line.error("\"max\" needs an end: give the next partition a `start`, or for the last give the disk a `size`"))?;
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
