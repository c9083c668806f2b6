//! Telling lost directories from lost files, and saving both.

use std::ops::ControlFlow;

use super::survey::Survey;
use super::tree::read_head;
use crate::error::Result;
use crate::formats::fat::dir::slots::Directory;
use crate::formats::fat::disk::entry::{DOT, DOT_DOT};
use crate::formats::fat::volume::MAX_FILE_SIZE;
use crate::formats::fat_shared::chain::Chain;
use crate::formats::fat_shared::lost::{self, LostDirectory};

pub fn save(survey: &mut Survey) -> Result<()> {
    let limit = MAX_FILE_SIZE / survey.volume.geometry.cluster_size;
    let chains = lost::chains(&survey.volume.table, &survey.work.lost, limit, |_| true)?;
    let mut directories = Vec::new();
    for chain in &chains {
        directories.extend(as_directory(survey, chain)?);
    }
    lost::save(&mut survey.volume, chains, &directories)
}

/// `None` if the chain is no directory, or is an old copy that lists files which are in use.
fn as_directory(survey: &Survey, chain: &Chain) -> Result<Option<LostDirectory>> {
    let volume = &survey.volume;
    let first = chain.first().unwrap_or_default();
    let head = read_head(volume, first)?;
    if head[0].name != DOT || head[1].name != DOT_DOT || volume.first(&head[0]) != first {
        return Ok(None);
    }
    let directory = Directory::new(volume.geometry, chain.runs().collect());
    let mut children = Vec::new();
    directory.list(&volume.cache, 0, |listed| {
        children.push(volume.first(listed.entry));
        ControlFlow::Continue(())
    })?;
    let is_old_copy = children.iter().any(|child| survey.census.is_used(*child));
    Ok((!is_old_copy).then_some(LostDirectory { chain: directory.chain, children }))
}
