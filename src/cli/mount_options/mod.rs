//! The `-o` list of `mount`. Of two options that disagree, the later wins, as in mount(8).
//!
//! A new option is a row in [`table::HEEDED`], and a line in [`HELP`]. An option of one format is
//! declared by that format instead.

mod table;
#[cfg(test)]
mod tests;
mod values;

use table::Action;

use super::args::VolumeArgs;
use crate::daemon::{Audience, MountFlags};
use crate::error::{Error, Result};
use crate::formats;
use crate::fs::{Atime, Options};
use crate::image::Access;

const HELP: &str = "\
Mount options (the default is rw,nosuid,nodev,relatime):
  ro, rw, sync, noatime, relatime, strictatime, dev, suid, noexec, ...
                           as in mount(8)
  allow_other, allow_root  let other users in, or only root
  volume=, partition=, offset=, as=, sector_size=, key_file=, allow_backing
                           as the flags
  inspect                  the root, with the volumes of its /etc/fstab in place
  snapshot                 take changes, but never write the image
  fakeroot                 do what root may
  noload, norecovery       leave the journal unread
  discard                  zero what is freed, and give it back to the host
  mirror=FILE              write every change to a second copy too
  cache=SIZE               the cache's size [default: 64M]
  alloc=bitmap|freelist    the allocator [default: bitmap]
  nopoll                   sleep between requests: less CPU, slower
  flush                    check at each close that the data fitted [default: below 256M free]
  nosandbox                as --no-sandbox
  writeback, nowriteback   let the kernel gather writes [default: with 64M free]
  uid=, gid=, umask=, fmask=, dmask=, codepage=, tz=UTC, time_offset=
                           for a volume that stores no owners, as in Linux";

/// The list of options, for `--help` and the man page.
pub fn help() -> String {
    let mut help = HELP.to_owned();
    for spec in formats::option_specs() {
        let value = spec.value_name.map(|name| format!("={name}")).unwrap_or_default();
        let usage = format!("{}{value}", spec.name);
        let (first, rest) = spec.help.split_at(1);
        help += &format!("\n  {usage:<24} {}{rest}", first.to_lowercase());
    }
    help
}

#[derive(Debug)]
pub struct MountOptions {
    pub volume: Options,
    pub which: VolumeArgs,
    pub flags: MountFlags,
    pub audience: Audience,
    pub snapshot: bool,
    pub fakeroot: bool,
    pub polls: bool,
    pub sandbox: bool,
    pub flush: bool,
    pub remount: bool,
    /// `None` leaves it to the volume's free space.
    pub writeback: Option<bool>,
    /// The volume must not be larger than this.
    pub size_limit: Option<u64>,
    /// An option that was given, and that only a volume without owners takes.
    pub fallback_given: Option<&'static str>,
    /// One for each option that is accepted but does not do what it does in Linux.
    pub notices: Vec<String>,
}

fn process_umask() -> u16 {
    let mask = rustix::process::umask(rustix::fs::Mode::empty());
    rustix::process::umask(mask);
    mask.bits() as u16
}

/// Splits at the commas that are not within double quotes.
fn split(list: &str) -> impl Iterator<Item = &str> {
    let mut is_quoted = false;
    let is_separator = move |c| {
        is_quoted ^= c == '"';
        c == ',' && !is_quoted
    };
    list.split(is_separator).map(str::trim).filter(|option| !option.is_empty())
}

/// Why no row takes an option with this key.
fn unknown(key: &str) -> String {
    let key_of = |spelling: &'static str| spelling.split('=').next().unwrap_or(spelling);
    let same: Vec<_> = table::spellings().filter(|spelling| key_of(spelling) == key).collect();
    match same[..] {
        [] => {}
        [only] if only == key => return "it takes no value".into(),
        _ => {
            let values: Vec<_> = same.iter().filter_map(|it| Some(it.split_once('=')?.1)).collect();
            return match values.contains(&"") {
                true => format!("it needs a value: write `{key}=VALUE`"),
                false => format!("expected `{}`", values.join("` or `")),
            };
        }
    }
    let typed = key.to_lowercase().replace('-', "_");
    let nearest = table::spellings()
        .map(|spelling| (strsim::damerau_levenshtein(&typed, key_of(spelling)), spelling))
        // Adding or dropping `no` would suggest the opposite.
        .filter(|(_, spelling)| spelling.starts_with("no") == typed.starts_with("no"))
        .min_by_key(|(distance, _)| *distance);
    match nearest {
        Some((distance, spelling)) if distance <= (typed.len() / 4).min(2) => {
            format!(
                "unknown; did you mean `{}`?",
                spelling.split_inclusive('=').next().unwrap_or("")
            )
        }
        _ => "unknown; `platterfs mount --help` lists the options".into(),
    }
}

impl MountOptions {
    /// `which` is what the flags say. With `sloppy`, unknown options are skipped.
    pub fn parse(lists: &[String], which: VolumeArgs, sloppy: bool) -> Result<Self> {
        let mut volume = Options { atime: Atime::Relative, ..Options::default() };
        (volume.fallbacks.file_mask, volume.fallbacks.dir_mask) = [process_umask(); 2].into();
        let mut options = Self {
            volume,
            which,
            flags: MountFlags::NOSUID | MountFlags::NODEV,
            audience: Audience::Owner,
            snapshot: false,
            fakeroot: false,
            polls: true,
            sandbox: true,
            flush: false,
            remount: false,
            writeback: None,
            size_limit: None,
            fallback_given: None,
            notices: Vec::new(),
        };
        for option in lists.iter().flat_map(|list| split(list)) {
            let outcome = match table::find(option) {
                Some((spelling, action)) => options.apply(option, spelling, action),
                None if sloppy => Ok(()),
                None => Err(unknown(option.split_once('=').map_or(option, |(key, _)| key))),
            };
            outcome.map_err(|problem| {
                Error::Invalid(format!("mount option `{}`: {problem}", option.escape_debug()))
            })?;
        }
        options.reconcile()
    }

    pub fn access(&self) -> Access {
        match () {
            () if self.flags.contains(MountFlags::RDONLY) => Access::Read,
            () if self.snapshot => Access::Snapshot,
            () => Access::WriteIfPossible,
        }
    }

    fn apply(
        &mut self,
        option: &str,
        spelling: &'static str,
        action: Action,
    ) -> values::Parsed<()> {
        let value = option.split_once('=').map_or("", |(_, value)| value);
        match action {
            Action::Set(flag) => self.flags.insert(flag),
            Action::Clear(flag) => self.flags.remove(flag),
            Action::Switch(switch) => switch(self),
            Action::Value(assign) => assign(self, value)?,
            Action::Fallback(assign) => {
                assign(&mut self.volume.fallbacks, value)?;
                self.fallback_given = Some(spelling);
            }
            Action::Format(spec) => {
                let value = spec.value_name.map(|_| values::text(value)).transpose()?;
                self.which.format_flags.0.set(spec.name, &value.unwrap_or_default());
            }
            Action::Nothing => {}
            Action::Notice(why) => {
                let option = option.escape_debug();
                self.notices.push(format!("mount option `{option}` has no effect: {why}"));
            }
            Action::Refuse(why) => return Err(why.into()),
        }
        Ok(())
    }

    fn reconcile(mut self) -> Result<Self> {
        if self.fakeroot && self.audience == Audience::Everyone {
            return Err(Error::Invalid(
                "`fakeroot` with `allow_other` would give every user root's rights over the \
                 volume: drop one of them"
                    .into(),
            ));
        } else if self.which.selectors_given() > 1 {
            return Err(Error::Invalid(
                "give one of `volume=`, `partition=` and `offset=`, not both".into(),
            ));
        }
        self.flags.set(MountFlags::NOATIME, self.volume.atime == Atime::Never);
        self.flags.set(MountFlags::STRICTATIME, self.volume.atime == Atime::Always);
        self.volume.sync = self.flags.intersects(MountFlags::SYNCHRONOUS | MountFlags::DIRSYNC);
        self.volume.use_reserve = self.fakeroot
            || self.audience != Audience::Everyone && rustix::process::getuid().is_root();
        Ok(self)
    }
}
