//! Emptying the end of a volume, with the moves that defragmenting makes.

use crate::allocator::{Cluster, Run};
use crate::error::{Errno, Error, Result};
use crate::fs::{Cookie, Kind, NodeId, Progress, Relocatable, State, Writable};

/// Moves all clusters from `limit` on to free ones before it. The volume has been checked, and is
/// left clean if `proceed` ends the work.
pub fn evacuate(
    fs: &mut dyn Writable,
    limit: Cluster,
    progress: &dyn Progress,
    proceed: &dyn Fn() -> Result<()>,
) -> Result<()> {
    let all = mover(fs)?.data_area()?.all;
    let (kept, lost) = all.split(limit - all.start);
    let mut free = mover(fs)?.free_runs()?;
    let free_past: u64 = free.iter().filter_map(|run| run.overlap(lost)).map(|run| run.len).sum();
    if free_past == lost.len {
        return Ok(());
    }
    progress.begin("moving data", lost.len - free_past);
    free = free.into_iter().rev().filter_map(|run| run.overlap(kept)).collect();

    fs.mark(State::InUse)?;
    let moved = bottom_up(fs)?.into_iter().try_for_each(|node| {
        proceed()?;
        let mut moves = Vec::new();
        for mut rest in mover(fs)?.layout(node)?.iter().filter_map(|it| it.run.overlap(lost)) {
            while rest.len > 0 {
                let (to, left) = free.pop().ok_or(Errno::NOSPC)?.split(rest.len);
                free.extend((left.len > 0).then_some(left));
                let from;
                (from, rest) = rest.split(to.len);
                moves.push((from, to.start));
            }
        }
        if !moves.is_empty() {
            relocate(fs, node, &moves)?;
            progress.advance(moves.iter().map(|(from, _)| from.len).sum());
        }
        Ok(())
    });
    if moved.as_ref().is_err_and(|error: &Error| !error.is(Errno::INTR)) {
        return moved;
    }
    flush(fs)?;
    fs.mark(State::Clean).and(moved)
}

fn mover(fs: &mut dyn Writable) -> Result<&mut dyn Relocatable> {
    Ok(fs.relocatable_mut().ok_or(Errno::OPNOTSUPP)?)
}

fn flush(fs: &mut dyn Writable) -> Result<()> {
    fs.prepare_commit()?;
    fs.cache().flush()
}

fn relocate(fs: &mut dyn Writable, node: NodeId, moves: &[(Run, Cluster)]) -> Result<()> {
    match mover(fs)?.relocate(node, moves) {
        // An earlier move borrowed a free cluster, which comes back with a flush.
        Err(error) if error.is(Errno::NOSPC) => {
            flush(fs)?;
            mover(fs)?.relocate(node, moves)?;
        }
        moved => moved?,
    }
    if fs.cache().is_batch_full() || fs.cache().is_congested() { flush(fs) } else { Ok(()) }
}

/// Every node, and each before its directory. Moving a directory changes the ids of its entries.
fn bottom_up(fs: &dyn Writable) -> Result<Vec<NodeId>> {
    let mut nodes = vec![fs.capabilities().root];
    let mut unread = nodes.clone();
    while let Some(dir) = unread.pop() {
        fs.read_dir(dir, Cookie::default(), &mut |entry| {
            if !entry.is_dot() {
                nodes.push(entry.id);
                unread.extend((entry.kind == Kind::Directory).then_some(entry.id));
            }
            true
        })?;
    }
    nodes.reverse();
    Ok(nodes)
}
