//! Opens the volume for one stage of a resize, and closes it afterwards.

use std::sync::Arc;

use crate::device::Device;
use crate::error::{Errno, Error, Result};
use crate::formats::ext::{Ext, open};
use crate::fs::{Options, Progress, State, Writable};

pub struct ResizeJob<'a> {
    pub device: Arc<dyn Device>,
    pub options: Options,
    pub progress: &'a dyn Progress,
    pub proceed: &'a dyn Fn() -> Result<()>,
}

impl ResizeJob<'_> {
    /// Runs `stage` through the journal, if there is one, as a mount would write.
    pub fn through_journal(&self, stage: impl FnOnce(&mut Ext) -> Result<()>) -> Result<()> {
        let fs = open::open(self.device.clone(), &self.options)?;
        match &fs.vol.health.read_only {
            Some(why) => Err(Error::Unsupported(format!("cannot write: {why}"))),
            None => run(fs, stage),
        }
    }

    /// Runs `stage` without the journal. Only the order of the writes protects the volume, which is
    /// marked unclean meanwhile.
    pub fn around_journal(&self, stage: impl FnOnce(&mut Ext) -> Result<()>) -> Result<()> {
        run(Ext::read(self.device.clone(), &self.options)?.0, stage)
    }
}

/// Runs a stage, and commits it if it succeeds or is interrupted, since it stops only where the
/// volume is consistent. After any other failure the open batch may hold half a change, and is
/// discarded.
fn run(mut fs: Ext, stage: impl FnOnce(&mut Ext) -> Result<()>) -> Result<()> {
    fs.mark(State::InUse)?;
    let outcome = stage(&mut fs);
    if outcome.as_ref().err().is_none_or(|error| error.is(Errno::INTR)) {
        fs.prepare_commit()?;
        fs.mark(State::Clean)?;
    }
    outcome
}
