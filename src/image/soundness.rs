//! The one table of how sound a volume must be for each purpose.
//!
//! [`ImageTree::approve`] is also the only way to have a volume's bytes granted for writing.
//! [`ImageTree::grant_raw`] grants a whole region to the user's own tools, whatever it holds.

use super::{ImageTree, Region, Remedy};
use crate::error::{Error, Result};
use crate::fs::{Family, Health, Options, Progress, Severity};

/// What a command is about to do with a volume.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Purpose {
    Read,
    /// Change files, or the label.
    Write,
    /// Report how fragmented the files are.
    Measure,
    /// Move the data of files, as `defrag` does.
    MoveData,
    Resize,
    /// Leave the free space out of a copy.
    SkipFreeSpace,
    /// Zero the free space.
    EraseFreeSpace,
    Repair,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Check {
    Never,
    IfUnclean,
    Always,
}

/// How certain it must be that the volume's bytes are its own.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Ownership {
    Any,
    /// No other signature and no other live volume claims them.
    Uncontested,
    /// Nor does a leftover, an empty partition or another reading of the table.
    Sole,
}

struct Demands {
    /// Completes "cannot".
    verb: &'static str,
    writes: bool,
    ownership: Ownership,
    /// The volume must have been unmounted cleanly, with no journal to replay.
    clean: bool,
    check: Check,
    /// The mildest finding that stops the work.
    stops_at: Severity,
}

impl Purpose {
    #[rustfmt::skip]
    fn demands(self) -> Demands {
        use {Check::*, Ownership::*, Severity::*};
        let (verb, writes, ownership, clean, check, stops_at) = match self {
            Self::Read           => ("read",            false, Any,         false, IfUnclean, Unsafe),
            Self::Write          => ("write",           true,  Uncontested, false, IfUnclean, Unsafe),
            Self::Measure        => ("measure",         false, Any,         false, Always,    Harmless),
            Self::MoveData       => ("defragment",      true,  Uncontested, false, Always,    Harmless),
            Self::Resize         => ("resize",          true,  Sole,        true,  Always,    Harmless),
            Self::SkipFreeSpace  => ("skip free space", false, Sole,        true,  Always,    Unsafe),
            Self::EraseFreeSpace => ("trim",            true,  Sole,        true,  Always,    Bookkeeping),
            Self::Repair         => ("repair",          true,  Uncontested, false, Never,     Unsafe),
        };
        Demands { verb, writes, ownership, clean, check, stops_at }
    }
}

/// The verdict on a volume.
pub enum Verdict {
    /// The volume is fit for the purpose. The user is to be told the notices.
    Fit(Vec<String>),
    /// The text gives the cause and the way out.
    Unfit(String),
}

impl ImageTree {
    /// Judges the volume, and fails if it is unfit. If the purpose writes and the image is open for
    /// writing, the volume's bytes are granted. Returns notices for the user.
    pub fn approve(
        &self,
        region: &Region,
        purpose: Purpose,
        options: &Options,
        progress: &dyn Progress,
    ) -> Result<Vec<String>> {
        match self.judge(region, purpose, options, progress)? {
            Verdict::Fit(notices) => Ok(notices),
            Verdict::Unfit(why) => {
                Err(Error::Unsupported(format!("cannot {}: {why}", purpose.demands().verb)))
            }
        }
    }

    /// As [`ImageTree::approve`], for a caller that can do without the purpose.
    pub fn judge(
        &self,
        region: &Region,
        purpose: Purpose,
        options: &Options,
        progress: &dyn Progress,
    ) -> Result<Verdict> {
        let demands = purpose.demands();
        let family = self.require_family(region)?;
        if let Some(why) = self.obstacle(region, family, &demands) {
            return Ok(Verdict::Unfit(why));
        }
        // A repair must also start on a volume that is too damaged to open.
        let (verdict, size) = match purpose {
            Purpose::Repair => (Verdict::Fit(Vec::new()), region.size),
            _ => {
                let fs = self.file_system(region, options)?;
                let health = fs.health();
                // A description that cannot be read is for the check to judge.
                let size = fs.describe().map_or(region.size, |volume| volume.size);
                drop(fs);
                (self.judge_health(region, &demands, &health, options, progress)?, size)
            }
        };
        if matches!(verdict, Verdict::Fit(_)) && demands.writes && self.root.is_writable {
            region.to_disk(0..size).into_iter().for_each(|range| self.guard.grant(range));
        }
        Ok(verdict)
    }

    /// Grants a region of an image that is open for writing. The error says why it is not granted.
    pub(super) fn grant_raw(&self, region: &Region) -> Result<(), String> {
        if let Some(why) = region.read_only.clone().or_else(|| self.obstacle_to_raw_writing(region))
        {
            return Err(why);
        }
        region.to_disk(0..region.size).into_iter().for_each(|range| self.guard.grant(range));
        Ok(())
    }

    /// Any reason against the purpose that lies outside the volume.
    fn obstacle(&self, region: &Region, family: &dyn Family, demands: &Demands) -> Option<String> {
        if demands.writes && !family.is_writable() {
            let way_out = self.settings.advice(Remedy::UseRawFile);
            return Some(format!("platterfs only reads {} volumes; {way_out}", family.name()));
        } else if demands.writes && self.root.access.wants_to_write() && region.read_only.is_some()
        {
            return region.read_only.clone();
        }
        match demands.ownership {
            Ownership::Any => None,
            Ownership::Uncontested => self.obstacle_to_writing(region),
            Ownership::Sole => self.obstacle_to_trusting_free_space(region),
        }
    }

    fn judge_health(
        &self,
        region: &Region,
        demands: &Demands,
        health: &Health,
        options: &Options,
        progress: &dyn Progress,
    ) -> Result<Verdict> {
        let family = self.require_family(region)?;
        let repair = self.repair_advice(region);
        if let Some(why) = health.read_only.clone().filter(|_| demands.writes) {
            return Ok(Verdict::Unfit(why));
        }
        let is_checked = family.has_check()
            && (demands.check == Check::Always
                || demands.check == Check::IfUnclean && health.unclean);
        let mut damage = None;
        if is_checked {
            let reading = Options { writable: false, ..self.settings.apply(options) };
            damage = match family.check(region.device.clone(), &reading, progress) {
                Ok(report) => report.first(demands.stops_at),
                Err(error) if demands.check == Check::Always => return Err(error),
                Err(error) => Some(format!("the check failed: {error}")),
            };
        }
        let unclean = "the volume was not cleanly unmounted";
        Ok(match damage {
            Some(fault) if health.unclean => {
                Verdict::Unfit(format!("{unclean} and is damaged ({fault}); {repair}"))
            }
            Some(fault) => {
                Verdict::Unfit(format!("the volume is damaged ({fault}); {repair} first"))
            }
            None if demands.clean && (health.unclean || health.needs_recovery) => {
                Verdict::Unfit(format!("{unclean}; {repair} first"))
            }
            None if health.unclean && is_checked => Verdict::Fit(vec![format!(
                "{unclean}, but is safe to use; to clear that mark, {repair}"
            )]),
            None => Verdict::Fit(Vec::new()),
        })
    }

    /// As [`ImageTree::judge`] for writing, where the changes are kept apart from the image.
    pub(super) fn judge_for_snapshot(
        &self,
        region: &Region,
        options: &Options,
        progress: &dyn Progress,
    ) -> Result<Verdict> {
        let health = self.file_system(region, options)?.health();
        self.judge_health(region, &Purpose::Write.demands(), &health, options, progress)
    }

    /// How to repair this volume, such as "run `...`".
    pub fn repair_advice(&self, region: &Region) -> String {
        match region.family().and_then(|family| family.repair_advice()) {
            Some(advice) => advice.into(),
            None => self.settings.advice(Remedy::Repair {
                image: self.name(),
                volume: &match region.role {
                    super::region::Role::UnderTable => self.settings.selector.clone(),
                    _ => self.selector_of(region),
                },
            }),
        }
    }
}
