//! Growing and shrinking a volume in place.
//!
//! Each step first clears the blocks and inodes that the new shape needs, with changes that are
//! sound in the old one. One sector of the superblock then switches to the new shape.

mod renumber;
mod route;
mod session;
mod shape;
mod survey;
mod switch;
mod vacate;

use std::sync::Arc;

use super::ExtFamily;
use crate::device::Device;
use crate::error::{Error, Result};
use crate::fs::{Options, Progress, ResizePlan, Resizer, SizeLimits};
use crate::text::human_size;
use session::Work;
use shape::Shape;
use survey::{Survey, has_fixed_files};

fn route(survey: &Survey, size: u64) -> Result<Vec<Shape>> {
    let blocks = size / survey.shape.geo.bytes(1);
    survey.load.route(&survey.shape, blocks).ok_or_else(|| {
        Error::Invalid(format!(
            "there is no room to move what is in the way of a volume of {}: remove some files, \
             or choose a size nearer to the present one",
            human_size(size)
        ))
    })
}

impl Resizer for ExtFamily {
    fn limits(&self, device: Arc<dyn Device>, options: &Options) -> Result<SizeLimits> {
        let Survey { shape, load, .. } = Survey::read(device, options)?;
        let [current, least, most] =
            [shape.blocks(), load.least_blocks(&shape), shape.most_blocks()]
                .map(|blocks| shape.geo.bytes(blocks));
        Ok(SizeLimits { current, least, most })
    }

    fn plan(&self, device: Arc<dyn Device>, options: &Options, size: u64) -> Result<ResizePlan> {
        let survey = Survey::read(device, options)?;
        let (from, route) = (&survey.shape, route(&survey, size)?);
        let to = route.last().unwrap_or(from);
        let (old, new) = (&from.geo, &to.geo);
        let fewest_groups = route.iter().map(|shape| shape.geo.groups).min().unwrap_or(old.groups);
        let (blocks, inodes) =
            (survey.blocks_in(&from.to_vacate(to)), survey.inodes_past(fewest_groups));
        let tables = from.places.iter().zip(&to.places).filter(|(old, new)| old != new).count();
        let (old_table, new_table) = (old.descriptor_blocks(), new.descriptor_blocks());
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
        let work = Work { device, options, progress, proceed };
        let (mut from, route) = (&survey.shape, route(&survey, size)?);
        for next in &route {
            let in_the_way = from.to_vacate(next);
            let may_move = !in_the_way.is_empty() || next.geo.groups < from.geo.groups;
            if may_move && !has_fixed_files(&from.geo) {
                progress.begin("moving", survey.blocks_in(&in_the_way));
                work.around_journal(|fs| vacate::move_busy_files(fs, &in_the_way, &work))?;
                work.through_journal(|fs| {
                    let mut mover = vacate::move_files(fs, &in_the_way, &work)?;
                    renumber::renumber(&mut mover, next.geo.groups)
                })?;
            }
            proceed()?;
            switch::switch(&work, from, next)?;
            from = next;
        }
        Ok(())
    }
}
