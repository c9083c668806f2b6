//! Counts the files of a volume whose format has no [layout map](crate::tasks::layout_map).

use rustc_hash::FxHashSet;

use super::walk::{Step, Walk};
use super::{Job, Node};
use crate::driver::Driver;
use crate::error::{Error, Result};

#[derive(Default)]
pub struct Tally {
    /// Not directories, and each counted once however many names it has.
    pub files: u64,
    pub directories: u64,
    /// The first node that could not be read, and so is missing.
    pub fault: Option<Error>,
}

impl Tally {
    pub fn read(driver: &Driver, job: &Job<'_>) -> Result<Self> {
        let (mut tally, mut linked) = (Self::default(), FxHashSet::default());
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
