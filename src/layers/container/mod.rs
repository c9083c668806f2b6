//! The registry of containers: files that hold a disk in some other form than its plain bytes.
//!
//! Each container is a device on a device, so they nest. They are told by their bytes alone, and
//! know nothing of partitions or file systems.

mod blocks;
mod gzip;
mod output;
mod qcow2;
mod simg;
mod stack;
mod stream;
mod support;
mod vdi;
mod vhd;
mod vhdx;
mod vmdk;
mod xz;
mod zstd;

use std::io;
use std::sync::Arc;

pub use output::{DeviceSink, Output, RAW, Sink};
pub use stack::{Context, Host, Link, Meter, NoHost, Stack};

use crate::device::Device;

/// The first that recognises a file gets it.
pub static CONTAINERS: &[&dyn Container] = &[
    &qcow2::Qcow2Container,
    &vmdk::Vmdk,
    &vhdx::Vhdx,
    &vdi::Vdi,
    &simg::AndroidSparse,
    &xz::Xz,
    &zstd::Zstd,
    &gzip::Gzip,
    &vhd::Vhd,
];

pub trait Container: Sync {
    /// The word for scripts, such as `qcow2`.
    fn name(&self) -> &'static str;

    /// As a message names it, such as `a VMDK file`.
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
    device: Arc<dyn Device>,
    /// Why it cannot be written. `None` if it can.
    read_only: Option<String>,
    /// A few words each, for people.
    details: Vec<String>,
    /// That of the disk inside, if the container records it.
    sector_size: Option<u64>,
}

pub fn probe(file: &dyn Device) -> Option<&'static dyn Container> {
    CONTAINERS.iter().copied().find(|container| container.probe(file))
}

/// Every form in which a disk can be written.
pub fn outputs() -> impl Iterator<Item = &'static Output> {
    [&RAW].into_iter().chain(CONTAINERS.iter().filter_map(|container| container.output()))
}

/// The output with this name or alias, in any case.
pub fn output(name: &str) -> Option<&'static Output> {
    let is_named = |known: &&str| known.eq_ignore_ascii_case(name);
    outputs().find(|output| is_named(&output.name) || output.aliases.iter().any(is_named))
}
