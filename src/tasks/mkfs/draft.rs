//! Turns the user's options into a format's recipe: the format, the size and the ids.

use std::fs::File;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use uuid::Uuid;

use crate::device::ByteOffset;
use crate::error::{Error, Result};
use crate::files::Job;
use crate::files::copy::{self, Overrides, Scan, Source};
use crate::formats;
use crate::fs::{Clock, Content, Format, Kind, Recipe};
use crate::text::printable;

/// The options of a volume, wherever it goes.
#[derive(Clone)]
pub struct Spec {
    /// Formats of one family. The first that suits the size is used.
    pub formats: &'static [Format],
    pub label: String,
    pub cluster_size: Option<u64>,
    /// The owner of the root directory and of every copied file.
    pub owner: Option<(u32, u32)>,
    pub uuid: Option<String>,
    pub inodes: Option<u64>,
    pub features: Option<String>,
}

impl Spec {
    pub fn new(formats: &'static [Format]) -> Self {
        Self {
            formats,
            label: String::new(),
            cluster_size: None,
            owner: None,
            uuid: None,
            inodes: None,
            features: None,
        }
    }

    pub fn check_owner(&self) -> Result<()> {
        let overrides = Overrides { owner: self.owner, mode: None };
        overrides.check(formats::maker(self.formats[0])?.stores(), "this format")
    }

    /// Lists a directory or a tar archive. `image` is where the volume will go, and `old` the file
    /// that is there now.
    pub fn scan(
        &self,
        from: &Path,
        clock: Clock,
        image: &Path,
        old: Option<&File>,
        job: &Job<'_>,
    ) -> Result<Source> {
        self.scan_without(from, &|_, _| false, clock, image, old, job)
    }

    /// As [`Spec::scan`]. `is_excluded` is given each path in the volume, and whether it is known to
    /// be a directory.
    pub fn scan_without(
        &self,
        from: &Path,
        is_excluded: &dyn Fn(&[u8], bool) -> bool,
        clock: Clock,
        image: &Path,
        old: Option<&File>,
        job: &Job<'_>,
    ) -> Result<Source> {
        let epoch = if let Clock::Fixed(epoch) = clock { Some(epoch) } else { None };
        let scan = Scan { stores: formats::maker(self.formats[0])?.stores(), epoch, image: old };
        let mut source = if from != "-" && from.is_dir() {
            // With a slash at its end, the path leads through a symlink.
            Source::scan_without(&from.join(""), &|path| is_excluded(path, false), scan, job)?
        } else {
            let name = if from == "-" { b"standard input" } else { from.as_os_str().as_bytes() };
            let listed = copy::open_input(from)
                .and_then(|file| Source::archive(name, file, scan, image, job));
            listed.map_err(|error| error.about(printable(name)))?
        };
        source.retain(|path, kind| !is_excluded(path, kind == Kind::Directory));
        self.owner.inspect(|owner| source.set_owner(*owner));
        all_copied(job).map(|()| source)
    }
}

pub fn all_copied(job: &Job<'_>) -> Result<()> {
    match job.failures() {
        0 => Ok(()),
        count => Err(Error::Invalid(format!(
            "no volume was made, because {count} of the files could not be copied"
        ))),
    }
}

/// Where, when and by whom a volume is made.
#[derive(Clone, Copy)]
pub struct MkfsContext {
    pub start: ByteOffset,
    pub sector_size: Option<u64>,
    pub clock: Clock,
    /// The owner of the root directory, unless the spec or the source says otherwise.
    pub owner: (u32, u32),
}

/// A recipe that still lacks its size.
pub struct Draft<'a> {
    formats: &'static [Format],
    sources: Vec<&'a Source>,
    base: Recipe,
}

impl<'a> Draft<'a> {
    pub fn new(spec: &Spec, source: Option<&'a Source>, context: MkfsContext) -> Self {
        Self::layered(spec, Vec::from_iter(source), context)
    }

    /// A draft for sources that each lie over those before them.
    pub fn layered(spec: &Spec, sources: Vec<&'a Source>, context: MkfsContext) -> Self {
        let base = Recipe {
            label: spec.label.clone(),
            cluster_size: spec.cluster_size,
            uuid: spec.uuid.clone(),
            inodes: spec.inodes,
            features: spec.features.clone(),
            clock: context.clock,
            owner: spec.owner.or(sources.first().map(|it| it.owner())).unwrap_or(context.owner),
            start: context.start,
            sector_size: context.sector_size,
            content: sources.iter().map(|it| it.content()).reduce(joined).unwrap_or_default(),
            ..Recipe::new(spec.formats[0])
        };
        Self { formats: spec.formats, sources, base }
    }

    fn recipes(&self) -> impl DoubleEndedIterator<Item = Recipe> {
        self.formats.iter().map(|format| Recipe { format: *format, ..self.base.clone() })
    }

    /// A size at which the content fits, by the format's estimate.
    pub fn fitted_size(&self) -> Result<u64> {
        let least = self.recipes().filter_map(|recipe| formats::size_for(&recipe).ok()).min();
        least.map_or_else(|| formats::size_for(&self.base), Ok)
    }

    pub fn recipe(&self, size: u64) -> Result<Recipe> {
        // If no format suits the size, the error comes from the one that is closest.
        let nearest =
            || if size < 1 << 30 { self.recipes().next_back() } else { self.recipes().next() };
        let recipe = self.recipes().find(|recipe| formats::validate(recipe, size).is_ok());
        let recipe = recipe.or_else(nearest).unwrap_or_else(|| self.base.clone());
        formats::validate(&recipe, size)?;
        let Recipe { format, label, start, clock, .. } = &recipe;
        let mut seed = Seed::new(*clock)?;
        seed.feed(format!("{format} {size} {start} {} {label}", clock.now().secs).as_bytes());
        self.sources.iter().for_each(|source| source.summarise(|bytes| seed.feed(bytes)));
        Ok(Recipe { seed: seed.bytes(), ..recipe })
    }
}

/// The measure of two trees in one volume. A directory that both have counts twice, except the root.
fn joined(mut lower: Content, upper: Content) -> Content {
    let mut directories = upper.directories.into_iter();
    if let Some((root, names)) = lower.directories.first_mut().zip(directories.next()) {
        root.extend(names);
    }
    lower.directories.extend(directories);
    lower.files.extend(upper.files);
    lower.with_xattrs += upper.with_xattrs;
    lower.largest_indivisible = lower.largest_indivisible.max(upper.largest_indivisible);
    lower
}

/// The source of ids: random, or with a fixed clock a digest of what it is fed (128-bit FNV-1a).
#[derive(Clone, Copy)]
pub struct Seed(u128);

impl Seed {
    pub fn new(clock: Clock) -> Result<Self> {
        let mut start = 0x6c62272e_07bb0142_62b82175_6295c58d_u128.to_le_bytes();
        if matches!(clock, Clock::System) {
            rustix::rand::getrandom(&mut start, rustix::rand::GetRandomFlags::empty())?;
        }
        Ok(Self(u128::from_le_bytes(start)))
    }

    pub fn feed(&mut self, bytes: &[u8]) {
        for byte in bytes {
            self.0 = (self.0 ^ u128::from(*byte)).wrapping_mul((1 << 88) + 0x13b);
        }
    }

    fn bytes(self) -> [u8; 16] {
        (self.0 ^ (self.0 >> 64)).to_le_bytes()
    }

    /// A different UUID for each `number`.
    pub fn uuid(mut self, number: usize) -> Uuid {
        self.feed(&(number as u128).to_le_bytes());
        uuid::Builder::from_random_bytes(self.bytes()).into_uuid()
    }
}
