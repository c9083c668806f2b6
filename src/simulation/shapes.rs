//! Trees 10,000 deep and directory cycles overflow no stack and trap no walk.

use std::sync::Arc;

use super::audit;
use super::runner::{self, Context, Verdict};
use super::setup::Case;
use super::stress::{Walk, modify};
use super::suite::{Access, DeepTree};
use crate::device::Overlay;
use crate::fs::{Kind, NewNode};

const DEPTH: usize = 10_000;

/// Too small for one frame of 16 bytes and its return address for each level.
const STACK: usize = 200 << 10;

#[test]
fn deep_and_cyclic() {
    runner::for_each_writable(|suite| {
        let Access::Writable { roomy } = &suite.access else { unreachable!() };
        let thread = std::thread::Builder::new().stack_size(STACK);
        thread.spawn(|| run(&Case::on(roomy, 3)).unwrap()).unwrap().join().unwrap();
    });
}

fn run(case: &Case) -> Verdict {
    let disk = case.setup.volume()?;
    let driver = case.open(disk.clone())?;
    let mut chain = vec![driver.capabilities().root];
    for level in 1..=DEPTH {
        let name: &[u8] = if level == DEPTH {
            b"BOTTOM"
        } else if level == 1 {
            b"TOP"
        } else {
            b"D"
        };
        let new = NewNode::new(Kind::Directory, 0o755);
        chain.push(driver.create(chain[level - 1], Some(name), &new)?.id);
    }
    driver.close()?;
    drop(driver);
    audit::is_clean_by_us(case, disk.clone()).during("a deep tree")?;
    let walk = Walk::of(&case.open_read_only(disk.clone())?);
    ensure!(walk.errors.is_empty() && walk.found.len() >= DEPTH, "a walk: {:?}", walk.errors);

    let tree = DeepTree { disk: &disk, top: chain[1], above_bottom: chain[DEPTH - 1] };
    let cycles = case.setup.tools.cycles(&tree)?;
    for (disk, what) in cycles.into_iter().zip(["a cycle", "a detached cycle"]) {
        Walk::of(&case.open_read_only(disk.clone())?);
        modify(&case.open(Arc::new(Overlay::new(disk.clone())))?, case.rng());
        let report = case.repair(disk.clone()).during(what)?;
        ensure!(!report.is_clean() && report.mended, "{what}:{}", audit::findings(&report));
        audit::is_clean_by_us(case, disk.clone()).during(what)?;
        let walk = Walk::of(&case.open_read_only(disk)?);
        ensure!(walk.errors.is_empty(), "{what}, after repair: {:?}", walk.errors);
    }
    Ok(())
}
