//! Growing and shrinking. A FAT keeps its width.
//!
//! While the tables can list the new number of clusters, the work is done in place: clusters leave
//! the part that goes, and then one write of the boot sector changes the size. Larger tables, or
//! another cluster size, renumber every cluster. No single write can do that, so the volume is
//! then rebuilt in a copy of the image.

mod plan;
mod rebuild;

use std::sync::Arc;

use zerocopy::IntoBytes;

use self::plan::{Method, Planner, Shape};
use super::disk::geometry::FIRST_CLUSTER;
use super::disk::parameters::FsInfo;
use super::table::{Table, read_info};
use super::volume::Volume;
use crate::allocator::Run;
use crate::device::Device;
use crate::error::{Error, Result};
use crate::formats::fat_shared::evacuate::evacuate;
use crate::fs::{Options, Progress, ResizePlan, Resizer, SizeLimits};

pub struct FatResizer;

impl Resizer for FatResizer {
    fn limits(&self, device: Arc<dyn Device>, options: &Options) -> Result<SizeLimits> {
        Ok(Planner::new(&Volume::open(device, options)?)?.limits())
    }

    fn plan(&self, device: Arc<dyn Device>, options: &Options, size: u64) -> Result<ResizePlan> {
        Planner::new(&Volume::open(device, options)?)?.describe(size)
    }

    fn resize(
        &self,
        device: Arc<dyn Device>,
        options: &Options,
        size: u64,
        progress: &dyn Progress,
        proceed: &dyn Fn() -> Result<()>,
    ) -> Result<()> {
        let mut volume = Volume::open(device, options)?;
        let (Method::InPlace, shape) = Planner::new(&volume)?.choose(size)? else {
            return Err(Error::Unsupported("this size cannot be reached in place".into()));
        };
        let old_end = volume.geometry.clusters.end();
        let new_end = shape.geometry.clusters.end();
        if new_end < old_end {
            evacuate(&mut volume, new_end, progress, proceed)?;
        }
        proceed()?;
        let table = Table::new(volume.cache.clone(), shape.geometry, None);
        if new_end > old_end {
            table.clear(Run::between(old_end, new_end))?;
        }
        switch(&volume, &table, &shape)
    }

    fn resize_into(
        &self,
        original: Arc<dyn Device>,
        copy: Arc<dyn Device>,
        options: &Options,
        size: u64,
        progress: &dyn Progress,
        proceed: &dyn Fn() -> Result<()>,
    ) -> Result<()> {
        let volume = Volume::open(original, options)?;
        let planner = Planner::new(&volume)?;
        progress.begin("copying files", planner.content());
        rebuild::rebuild(&volume, &planner.choose(size)?.1, &*copy, progress, proceed)
    }

    fn copy_needs_content(&self) -> bool {
        false
    }
}

/// Writes the new boot sector. The FAT is valid at both sizes, and the free count is unknown
/// meanwhile.
fn switch(volume: &Volume, table: &Table, shape: &Shape) -> Result<()> {
    let cache = &volume.cache;
    let geometry = &shape.geometry;
    let set_free_count = |free: u32| {
        let Some((mut info, at)) = read_info(table, cache).zip(geometry.info_at) else {
            return Ok(());
        };
        (info.free, info.next_free) = (free.into(), (FIRST_CLUSTER.0 as u32).into());
        cache.write_through(at, info.as_bytes())
    };
    set_free_count(FsInfo::UNKNOWN)?;
    let mut places = [0].into_iter().chain(geometry.backup_at);
    places.try_for_each(|at| cache.write_through(at, &shape.sector))?;
    set_free_count(table.count_free()? as u32)
}
