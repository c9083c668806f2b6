//! Counts the files of a volume whose format has no [layout map](crate::tasks::layout_map).

use rustc_hash::FxHashSet;

use super::walk::{Step, Walk};
use super::{Job, Node};
use crate::driver::Driver;
use crate::error::{Error, Result};

#[derive(Default)]
pub struct Tally {
    /// Everything but directories. A file with several hard links counts once.
    pub files: u64,
    pub directories: u64,
    /// The error of the first node that could not be read. Such nodes are not counted.
    pub fault: Option<Error>,
}

impl Tally {
    pub fn read(driver: &Driver, job: &Job<'_>) -> Result<Self> {
        let mut tally = Self::default();
        let mut linked = FxHashSet::default();
        let mut walk = Walk::new(Node::root(driver)?, b"", b"/");
        while let Some(step) = walk.next() {
            job.proceed()?;
            let counted = step.and_then(|step| {
                match step {
                    Step::Entry { name, node } if node.is_dir() => {
                        walk.admit(&node)?;
                        walk.enter(name, node);
                    }
                    Step::Entry { node, .. } if node.links > 1 && !linked.insert(node.id) => {}
                    Step::Entry { .. } => tally.files += 1,
                    Step::Leave { .. } => tally.directories += 1,
                }
                Ok(())
            });
            if let Err(error) = counted {
                tally.fault.get_or_insert_with(|| error.about(walk.path()));
            }
        }
        Ok(tally)
    }
}
