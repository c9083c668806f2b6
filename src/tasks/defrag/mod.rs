//! Defragments a volume, so that each file is one run of clusters.
//!
//! First every fragmented file that fits a gap moves there, which opens gaps for others. What
//! remains is packed from the start of the volume, pushing aside whatever is in the way. Packing
//! ends as soon as nothing is fragmented, and it always ends, because it only moves forward.

mod gaps;
mod mover;
#[cfg(test)]
mod tests;

use std::path::Path;

use super::layout_map::{Fragmentation, LayoutMap, Numbering};
use crate::driver::Driver;
use crate::error::{Errno, Error, Result};
use crate::files::Job;
use crate::fs::Options;
use crate::image::{self, Access, Purpose, Settings};
use mover::Mover;

#[derive(Clone, Copy, Debug)]
pub struct Outcome {
    pub before: Fragmentation,
    pub after: Fragmentation,
    /// How many clusters were copied.
    pub moved: u64,
    pub cluster_size: u64,
    pub was_interrupted: bool,
}

/// Checks and defragments the volume that `settings` choose. A dry run only measures it.
pub fn defragment(
    path: &Path,
    settings: &Settings,
    dry_run: bool,
    job: &Job<'_>,
) -> Result<Outcome> {
    let access = if dry_run { Access::Peek } else { Access::Write };
    let locked = image::lock(path, settings, access)?;
    let name = locked.image.name();
    let about = |error: Error| error.about(&name);
    // Opening the volume gives the same notices again.
    locked
        .approve(if dry_run { Purpose::Measure } else { Purpose::MoveData }, job.progress)
        .map_err(about)?;
    let volume = locked.open(&Options { use_reserve: true, ..Options::default() })?;
    volume.notices.iter().for_each(|notice| job.notice(notice));
    if dry_run {
        return measure(&volume.driver, job).map_err(about);
    }
    let outcome = run(&volume.driver, job);
    let closed = volume.driver.close();
    outcome.and_then(|outcome| closed.map(|()| outcome)).map_err(about)
}

fn measure(driver: &Driver, job: &Job<'_>) -> Result<Outcome> {
    let mut layout = LayoutMap::read(driver, job)?;
    layout.fault.take().map_or(Ok(()), Err)?;
    let before = layout.fragmentation();
    let cluster_size = driver.capabilities().cluster_size.into();
    Ok(Outcome { before, after: before, moved: 0, cluster_size, was_interrupted: false })
}

/// The volume must be sound: check it first. Fragmented files remain only if the job is stopped,
/// or if there is too little free space to move anything.
pub fn run(driver: &Driver, job: &Job<'_>) -> Result<Outcome> {
    let mut layout = LayoutMap::read(driver, job)?;
    if let Some(fault) = layout.fault.take() {
        return Err(fault);
    }
    exclude_pinned(driver, &mut layout)?;
    let before = layout.fragmentation();
    let mut mover = Mover::new(driver, layout, job)?;
    job.progress.begin("moving", mover.fragmented.iter().map(|(length, _)| length).sum());
    let was_interrupted = match run_passes(&mut mover) {
        Err(error) if error.is(Errno::INTR) => true,
        outcome => outcome.map(|()| false)?,
    };
    mover.sync()?;
    let after = mover.layout.fragmentation();
    let cluster_size = driver.capabilities().cluster_size.into();
    Ok(Outcome { before, after, moved: mover.moved, cluster_size, was_interrupted })
}

/// Makes the clusters of nodes that must not move count as fixed.
fn exclude_pinned(driver: &Driver, layout: &mut LayoutMap<'_>) -> Result<()> {
    let mut fixed = layout.numbering.fixed();
    for file in std::mem::take(&mut layout.owners) {
        match driver.is_pinned(file.node.id)? {
            true => fixed.extend(file.pieces.iter().map(|piece| piece.run)),
            false => layout.owners.push(file),
        }
    }
    layout.numbering = Numbering::new(layout.numbering.all, fixed);
    Ok(())
}

/// Repeats while it helps. The format allocates and frees index blocks on its own, which can end a
/// pass early or leave a gap in a file that was one run.
fn run_passes(mover: &mut Mover<'_>) -> Result<()> {
    const FRUITLESS_PASSES: u32 = 2;
    let mut least = mover.fragmented.len();
    let mut fruitless = 0;
    loop {
        match fit_all(mover).and_then(|()| pack(mover)) {
            Err(error) if !error.is(Errno::NOSPC) => return Err(error),
            _ => mover.sync()?,
        }
        let left = mover.fragmented.len();
        log::debug!("a pass ended with {left} nodes to go");
        if left == 0 || fruitless == FRUITLESS_PASSES {
            return Ok(());
        }
        (least, fruitless) = if left < least { (left, 0) } else { (least, fruitless + 1) };
    }
}

fn fit_all(mover: &mut Mover<'_>) -> Result<()> {
    // An index block can land in the gap that a file is moving to, so a fit may not last.
    let mut left = usize::MAX;
    while mover.fragmented.len() < left {
        left = mover.fragmented.len();
        for (_, file) in mover.fragmented.clone().into_iter().rev() {
            mover.fit(file)?;
        }
        mover.sync()?;
    }
    Ok(())
}

fn pack(mover: &mut Mover<'_>) -> Result<()> {
    let end = mover.layout.numbering.ordinal(mover.layout.numbering.all.end());
    let mut at = 0;
    while let Some(&(_, longest)) = mover.fragmented.last() {
        let here = mover.occupants(at..at + 1).next();
        let file = match here {
            Some((next, file)) if !mover.is_fragmented(file) => {
                at = next;
                continue;
            }
            Some((_, file)) => file,
            None => longest,
        };
        let length = mover.length(file);
        if at + length > end {
            return Err(Errno::NOSPC.into());
        }
        // A file that is here already may well be partly in place.
        if here.is_some() || !mover.fit(file)? || mover.is_fragmented(file) {
            mover.place(file, at)?;
            at += length;
        }
    }
    Ok(())
}
