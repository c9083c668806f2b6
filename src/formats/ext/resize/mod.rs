//! Growing and shrinking a volume in place.
//!
//! Each step first moves files out of the blocks and inodes that the new layout needs, with changes
//! that are valid in the old layout. One write to the first sector of the superblock then switches
//! to the new layout.

mod layout;
mod renumber;
mod route;
mod session;
mod survey;
mod switch;
mod vacate;

use std::sync::Arc;

use super::ExtFamily;
use crate::device::Device;
use crate::error::{Error, Result};
use crate::fs::{Options, Progress, ResizePlan, Resizer, SizeLimits};
use crate::text::human_size;
use layout::Layout;
use session::ResizeJob;
use survey::{Survey, has_fixed_files};

fn route(survey: &Survey, size: u64) -> Result<Vec<Layout>> {
    let blocks = size / survey.layout.geo.bytes(1);
    survey.contents.route(&survey.layout, blocks).ok_or_else(|| {
        Error::Invalid(format!(
            "resizing to {} must move data, and there is not enough free space: remove some files, \
             or choose a size nearer to the present one",
            human_size(size)
        ))
    })
}

impl Resizer for ExtFamily {
    fn limits(&self, device: Arc<dyn Device>, options: &Options) -> Result<SizeLimits> {
        let Survey { layout, contents, .. } = Survey::read(device, options)?;
        let [current, least, most] =
            [layout.blocks(), contents.least_blocks(&layout), layout.most_blocks()]
                .map(|blocks| layout.geo.bytes(blocks));
        Ok(SizeLimits { current, least, most })
    }

    fn plan(&self, device: Arc<dyn Device>, options: &Options, size: u64) -> Result<ResizePlan> {
        let survey = Survey::read(device, options)?;
        let from = &survey.layout;
        let route = route(&survey, size)?;
        let to = route.last().unwrap_or(from);
        let old = &from.geo;
        let new = &to.geo;
        let fewest_groups =
            route.iter().map(|layout| layout.geo.groups).min().unwrap_or(old.groups);
        let blocks = survey.blocks_in(&from.to_vacate(to));
        let inodes = survey.inodes_past(fewest_groups);
        let tables = from.places.iter().zip(&to.places).filter(|(old, new)| old != new).count();
        let old_table = old.descriptor_blocks();
        let new_table = new.descriptor_blocks();
        let steps = [
            (blocks > 0, format!("move {} of data", human_size(old.bytes(blocks)))),
            (inodes > 0, format!("give new inode numbers to {inodes} of the files")),
            (tables > 0, format!("move the bitmaps or inode tables of {tables} of the groups")),
            (old.groups != new.groups, format!("groups: from {} to {}", old.groups, new.groups)),
            (old_table != new_table, format!("descriptor blocks: from {old_table} to {new_table}")),
        ];
        Ok(ResizePlan {
            size: new.bytes(to.blocks()),
            steps: steps
                .into_iter()
                .filter_map(|(is_needed, step)| is_needed.then_some(step))
                .collect(),
            warning: None,
            needs_copy: survey.why_renumbering_is_unsafe(fewest_groups).map(String::from),
        })
    }

    fn resize(
        &self,
        device: Arc<dyn Device>,
        options: &Options,
        size: u64,
        progress: &dyn Progress,
        proceed: &dyn Fn() -> Result<()>,
    ) -> Result<()> {
        let survey = Survey::read(device.clone(), options)?;
        let options = Options { writable: true, use_reserve: true, ..options.clone() };
        let job = ResizeJob { device, options, progress, proceed };
        let mut from = &survey.layout;
        let route = route(&survey, size)?;
        for next in &route {
            let in_the_way = from.to_vacate(next);
            let may_move = !in_the_way.is_empty() || next.geo.groups < from.geo.groups;
            if may_move && !has_fixed_files(&from.geo) {
                progress.begin("moving", survey.blocks_in(&in_the_way));
                job.around_journal(|fs| vacate::move_busy_files(fs, &in_the_way, &job))?;
                job.through_journal(|fs| {
                    let mut mover = vacate::move_files(fs, &in_the_way, &job)?;
                    renumber::renumber(&mut mover, next.geo.groups)
                })?;
            }
            proceed()?;
            switch::switch(&job, from, next)?;
            from = next;
        }
        Ok(())
    }
}
