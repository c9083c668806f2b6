//! The registry of containers: files that hold a disk in some other form than its plain bytes.
//!
//! A container is a layer with one child. It is detected by its bytes, never by its name.

mod backing;
mod block_sink;
mod blocks;
mod bzip2;
mod gzip;
mod gzip_output;
mod layer;
mod output;
mod qcow2;
mod simg;
mod stream;
pub(super) mod support;
mod vdi;
mod vhd;
mod vhdx;
mod vmdk;
mod xz;
mod zstd;

use std::io;
use std::path::Path;
use std::sync::Arc;

pub use backing::BackingChain;
pub(super) use blocks::{ReadOnly, Span, Spans, at_most};
pub use layer::ContainerLayer;
pub(super) use layer::is_raw_disk;
use layer::{compression, virtual_disk};
pub use output::{DeviceSink, Output, RAW, Sink};
pub(super) use vmdk::listed_extents;

use super::{Context, Host, Layer, Meter, RelatedFiles};
use crate::device::{Device, FileDevice};
use crate::error::{Error, Result};

/// The first that recognises a file gets it.
pub static CONTAINERS: &[ContainerLayer] = &[
    virtual_disk(&qcow2::Qcow2Container),
    virtual_disk(&vmdk::Vmdk),
    virtual_disk(&vhdx::Vhdx),
    virtual_disk(&vdi::Vdi),
    virtual_disk(&simg::AndroidSparse),
    compression(&xz::Xz),
    compression(&zstd::Zstd),
    compression(&gzip::Gzip),
    compression(&bzip2::Bzip2),
    virtual_disk(&vhd::Vhd),
];

/// How many containers may lie one inside the other.
pub const MAX_NESTING: usize = 4;

pub fn nested_too_deep() -> Error {
    Error::Unsupported(format!(
        "containers are nested more than {MAX_NESTING} deep: unpack the outer ones first"
    ))
}

pub trait Container: Sync {
    /// The word for scripts, such as `qcow2`.
    fn name(&self) -> &'static str;

    /// The name in a message, such as `a VMDK file`.
    fn what(&self) -> &'static str;

    /// The command of another program that examines such a file.
    fn examiner(&self) -> &'static str;

    fn probe(&self, file: &dyn Device) -> bool;

    /// Writes nothing. Damage is `InvalidData`, and a feature that we lack is `Unsupported`.
    fn open(&self, file: Arc<dyn Device>, context: &mut Context<'_>) -> io::Result<InnerDisk>;

    /// How to make a new file. `None` if we do not.
    fn output(&self) -> Option<&'static Output> {
        None
    }
}

/// An open container.
pub struct InnerDisk {
    pub device: Arc<dyn Device>,
    /// Why it cannot be written. `None` if it can.
    pub read_only: Option<String>,
    /// A few words each, for people.
    details: Vec<String>,
    /// The sector size of the disk inside, if the container records it.
    sector_size: Option<u64>,
    /// Messages for the user whenever the image is opened.
    notices: Vec<String>,
    /// The places in which the container keeps old data of the disk after it is overwritten.
    remnants: Vec<&'static str>,
}

impl InnerDisk {
    /// A disk that can be written.
    fn new(device: Arc<dyn Device>, details: Vec<String>) -> Self {
        Self {
            device,
            read_only: None,
            details,
            sector_size: None,
            notices: Vec::new(),
            remnants: Vec::new(),
        }
    }

    fn with_notice(mut self, notice: Option<String>) -> Self {
        self.notices.extend(notice);
        self
    }
}

fn probe(file: &dyn Device) -> io::Result<Option<&'static ContainerLayer>> {
    for row in CONTAINERS {
        if row.probe(file)?.is_some() {
            return Ok(Some(row));
        }
    }
    Ok(None)
}

/// Opens a file that is known to be a container, for writing and outside any image tree. `shared`
/// and `files` are as in [`Context`].
pub fn open_alone(
    file: Arc<dyn Device>,
    shared: Option<Arc<FileDevice>>,
    files: Option<&dyn RelatedFiles>,
) -> Result<InnerDisk> {
    struct NoHost;
    impl Host for NoHost {}
    let origin = files.map(|files| (files, Path::new("")));
    let mut context = Context { origin, shared, writable: true, ..Context::new(&NoHost) };
    let row = probe(&*file).map_err(|error| Error::io("cannot read the container", error))?;
    row.ok_or_else(|| Error::Invalid("the file is no container".into()))?
        .open_disk(file, &mut context)
}

/// Opens the compressed data of an archive's member, with the container called `name`.
pub(super) fn decompress(
    name: &str,
    file: Arc<dyn Device>,
    meter: &Meter,
) -> io::Result<Arc<dyn Device>> {
    struct MeterHost(Meter);
    impl Host for MeterHost {
        fn meter(&self) -> Meter {
            self.0.clone()
        }
    }
    let row = CONTAINERS.iter().find(|row| row.name() == name && row.container.probe(&*file));
    let row = row.ok_or_else(|| support::damaged(format_args!("it is not {name} data")))?;
    Ok(row.container.open(file, &mut Context::new(&MeterHost(meter.clone())))?.device)
}

/// Every form in which a disk can be written.
pub fn outputs() -> impl Iterator<Item = &'static Output> {
    let containers = CONTAINERS.iter().filter_map(|row| row.container.output());
    [&RAW].into_iter().chain(containers).chain([&gzip_output::OUTPUT])
}

/// The output with this name or alias, in any case.
pub fn output(name: &str) -> Option<&'static Output> {
    let is_named = |known: &&str| known.eq_ignore_ascii_case(name);
    outputs().find(|output| is_named(&output.name) || output.aliases.iter().any(is_named))
}
