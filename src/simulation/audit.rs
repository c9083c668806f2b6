//! Whether a volume's records of space are right: the allocator's, and those on disk.

use std::collections::BTreeSet;
use std::sync::Arc;

use super::compare::entries;
use super::runner::{Context, Verdict};
use super::setup::Case;
use crate::device::Device;
use crate::driver::Driver;
use crate::formats::{Census, Fault};
use crate::fs::{Kind, NodeId, Report, Stores};

/// Holds the allocator's free list against the clusters of every node, named or among `open`.
pub fn census(driver: &Driver, open: impl Iterator<Item = NodeId>) -> Verdict {
    let free = driver.free_runs()?;
    let data_area = driver.data_area()?;
    let mut census = Census::new(data_area.all);
    free.iter().for_each(|run| census.add_free(*run));
    data_area.fixed.iter().for_each(|run| _ = census.add_use(*run));

    let root = driver.capabilities().root;
    let (mut nodes, mut held, mut dirs) = (BTreeSet::from([root]), Vec::new(), vec![root]);
    while let Some(dir) = dirs.pop() {
        for (name, _, kind) in &entries(driver, dir)?[2..] {
            let id = driver.lookup(dir, name)?.id;
            held.push(id);
            if nodes.insert(id) && *kind == Kind::Directory {
                dirs.push(id);
            }
        }
    }
    nodes.extend(open);
    // A format without holes cannot record room past the end of a file, and keeps it in memory.
    let (capabilities, mut set_aside) = (driver.capabilities(), 0);
    for node in nodes {
        let (pieces, attr) = (driver.layout(node)?, driver.getattr(node)?);
        pieces.iter().for_each(|piece| _ = census.add_use(piece.run));
        if !capabilities.has(Stores::HOLES) && attr.kind == Kind::File {
            let owned: u64 = pieces.iter().map(|piece| piece.run.len).sum();
            set_aside += attr.sectors * 512 / u64::from(capabilities.cluster_size) - owned;
        }
    }
    held.into_iter().try_for_each(|id| driver.forget(id, 1))?;

    for fault in [Fault::CrossLinked, Fault::UsedButFree, Fault::FreeTwice, Fault::Leaked] {
        let runs = census.find(fault);
        let expected = if fault == Fault::Leaked { set_aside } else { 0 };
        ensure!(
            runs.iter().map(|run| run.len).sum::<u64>() == expected,
            "the census finds {fault:?}: {:?}",
            &runs[..runs.len().min(5)]
        );
    }
    let (counted, told) =
        (free.iter().map(|run| run.len).sum::<u64>(), driver.view(|fs| fs.usage())?);
    ensure!(counted == told.free, "{counted} clusters are free, but statfs says {}", told.free);
    Ok(())
}

pub fn findings(report: &Report) -> String {
    let lines = report.findings.iter().take(8).map(|finding| {
        let path = finding.path.as_deref().unwrap_or_default();
        format!("\n    {} ({:?}) {path:.60}: {}", finding.kind, finding.severity, finding.message)
    });
    lines.collect()
}

pub fn is_clean_by_us(case: &Case, device: Arc<dyn Device>) -> Verdict {
    let report = case.check(device).during("our check")?;
    ensure!(report.is_clean(), "our check finds:{}", findings(&report));
    Ok(())
}

/// Neither the outside checker nor ours may have anything to say.
pub fn is_clean(case: &Case, device: Arc<dyn Device>) -> Verdict {
    case.setup.judge(&*device)?;
    is_clean_by_us(case, device)
}
