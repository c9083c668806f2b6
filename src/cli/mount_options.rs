//! The `-o` list of `mount`. Of two options that disagree, the later wins, as in mount(8).

use std::str::FromStr;

use super::args::{Which, parse_size};
use crate::allocator::Policy;
use crate::error::{Error, Result};
use crate::fs::{Atime, Options};
use crate::fuse::{Audience, MountFlags};

/// For `--help` and the man page.
pub const HELP: &str = "\
Mount options (the default is rw,nosuid,nodev,relatime):
  ro, rw, sync, noatime, relatime, strictatime, dev, suid, noexec, ...
                           as in mount(8)
  allow_other, allow_root  let other users in, or only root
  partition=N, offset=SIZE as the flags
  snapshot                 take changes, but never write the image
  fakeroot                 ext: do what root may
  cache=SIZE               the cache's size [default: 64M]
  alloc=bitmap|freelist    the allocator [default: bitmap]
  nopoll                   sleep between requests: less CPU, slower
  writeback, nowriteback   let the kernel gather writes [default: with 256M free]
  uid=, gid=, umask=, fmask=, dmask=, codepage=, tz=UTC, time_offset=
                           FAT: as in Linux's vfat";

/// Each flag of the mount, with the words that set and clear it.
const FLAGS: [(MountFlags, &str, &str); 6] = [
    (MountFlags::RDONLY, "ro", "rw"),
    (MountFlags::NOSUID, "nosuid", "suid"),
    (MountFlags::NODEV, "nodev", "dev"),
    (MountFlags::NOEXEC, "noexec", "exec"),
    (MountFlags::SYNCHRONOUS, "sync", "async"),
    (MountFlags::NOSYMFOLLOW, "nosymfollow", "symfollow"),
];

/// Options meant for mount(8) itself, hints that we may ignore, and what is always so.
const WITHOUT_EFFECT: &str = "defaults auto noauto nofail _netdev user users nouser owner noowner \
    group nogroup nousers silent loud mand nomand iversion noiversion lazytime nolazytime diratime \
    nodiratime default_permissions nonempty acl user_xattr utf8 iocharset=utf8 shortname=mixed \
    flush quiet errors=remount-ro";

const FAT_ONLY: [&str; 8] =
    ["uid", "gid", "umask", "fmask", "dmask", "codepage", "tz", "time_offset"];
const WITH_VALUE: [&str; 4] = ["partition", "offset", "cache", "alloc"];
const SWITCHES: &str = "dirsync atime noatime relatime norelatime strictatime nostrictatime \
    allow_other allow_root snapshot fakeroot poll nopoll writeback nowriteback remount";

#[derive(Debug)]
pub struct MountOptions {
    pub volume: Options,
    pub which: Which,
    pub flags: MountFlags,
    pub audience: Audience,
    pub snapshot: bool,
    pub fakeroot: bool,
    pub polls: bool,
    pub remount: bool,
    /// `None` leaves it to the volume's free space.
    pub writeback: Option<bool>,
    /// An option that was given and that only FAT takes.
    pub for_fat: Option<String>,
}

fn number<T: FromStr>(value: &str, expected: &str) -> Result<T, String> {
    value.parse().map_err(|_| format!("expected {expected}"))
}

fn id(value: &str, by_name: impl FnOnce() -> Option<u32>) -> Result<u32, String> {
    let id = value.parse().ok().or_else(by_name).filter(|id| *id != u32::MAX);
    id.ok_or_else(|| "expected a number, or a name that this system knows".into())
}

fn mask(value: &str) -> Result<u16, String> {
    let mask = u16::from_str_radix(value, 8).ok().filter(|mask| *mask <= 0o777);
    mask.ok_or_else(|| "expected an octal mask, such as 022".into())
}

fn process_umask() -> u16 {
    let mask = rustix::process::umask(rustix::fs::Mode::empty());
    rustix::process::umask(mask);
    mask.bits() as u16
}

fn unknown(key: &str) -> String {
    let flags = FLAGS.iter().flat_map(|(_, set, clear)| [*set, *clear]);
    let words = SWITCHES.split(' ').chain(WITHOUT_EFFECT.split(' '));
    let known = flags.chain(WITH_VALUE).chain(FAT_ONLY).chain(words);
    let lower = key.to_lowercase();
    let (distance, nearest) = known
        .map(|word| (strsim::damerau_levenshtein(&lower, word), word))
        .min()
        .unwrap_or((0, ""));
    let takes_value = WITH_VALUE.contains(&nearest) || FAT_ONLY.contains(&nearest);
    match distance {
        _ if nearest == key && takes_value => format!("it needs a value: write `{key}=VALUE`"),
        _ if nearest == key => "it takes no value".into(),
        _ if distance <= 1 + key.len() / 3 => {
            format!("unknown; did you mean `{nearest}{}`?", if takes_value { "=" } else { "" })
        }
        _ => "unknown; `platterfs mount --help` lists the options".into(),
    }
}

impl MountOptions {
    /// `which` is what the flags say. With `sloppy`, unknown options are passed over.
    pub fn parse(lists: &[String], which: Which, sloppy: bool) -> Result<Self> {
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
            remount: false,
            writeback: None,
            for_fat: None,
        };
        for option in lists.iter().flat_map(|list| list.split(',')).map(str::trim) {
            let (key, outcome) = match option.split_once('=') {
                _ if is_without_effect(option) => continue,
                Some((key, value)) => (key, options.assign(key, value)),
                None => (option, Ok(options.switch(option))),
            };
            let problem = match outcome {
                Ok(known) if known || sloppy => continue,
                Ok(_) => unknown(key),
                Err(problem) => problem,
            };
            let option = option.escape_debug();
            return Err(Error::Invalid(format!("mount option `{option}`: {problem}")));
        }
        options.reconcile()
    }

    /// Returns whether the option is known.
    fn switch(&mut self, word: &str) -> bool {
        if let Some((flag, set, _)) = FLAGS.iter().find(|(_, on, off)| [*on, *off].contains(&word))
        {
            self.flags.set(*flag, word == *set);
            return true;
        }
        match word {
            "dirsync" => self.flags |= MountFlags::DIRSYNC,
            "noatime" => self.volume.atime = Atime::Never,
            "atime" | "relatime" | "norelatime" | "nostrictatime" => {
                self.volume.atime = Atime::Relative;
            }
            "strictatime" => self.volume.atime = Atime::Always,
            "allow_other" => self.audience = Audience::Everyone,
            "allow_root" => self.audience = Audience::OwnerAndRoot,
            "remount" => self.remount = true,
            "snapshot" => self.snapshot = true,
            "fakeroot" => self.fakeroot = true,
            "poll" | "nopoll" => self.polls = word == "poll",
            "writeback" | "nowriteback" => self.writeback = Some(word == "writeback"),
            _ => return false,
        }
        true
    }

    /// Returns whether the option is known.
    fn assign(&mut self, key: &str, value: &str) -> Result<bool, String> {
        use nix::unistd::{Group, User};
        const DAY: i32 = 24 * 60;
        let fat = &mut self.volume.fallbacks;
        match (key, value) {
            ("partition", _) => self.which.partition = Some(number(value, "a partition's number")?),
            ("offset", _) => self.which.offset = Some(parse_size(value)?),
            ("cache", _) => self.volume.cache_bytes = parse_size(value)?,
            ("alloc", "bitmap") => self.volume.policy = Policy::Bitmap,
            ("alloc", "freelist") => self.volume.policy = Policy::FreeList,
            ("alloc", _) => return Err("expected `bitmap` or `freelist`".into()),
            ("uid", _) => fat.uid = id(value, || Some(User::from_name(value).ok()??.uid.into()))?,
            ("gid", _) => fat.gid = id(value, || Some(Group::from_name(value).ok()??.gid.into()))?,
            ("umask", _) => (fat.file_mask, fat.dir_mask) = [mask(value)?; 2].into(),
            ("fmask", _) => fat.file_mask = mask(value)?,
            ("dmask", _) => fat.dir_mask = mask(value)?,
            ("codepage", _) => {
                fat.codepage = number(value.trim_start_matches("cp"), "a number, such as 850")?;
            }
            ("tz", "UTC" | "utc") => fat.time_offset = Some(0),
            ("tz", _) => return Err("expected `UTC`; for another zone, set TZ".into()),
            ("time_offset", _) => match value.parse() {
                Ok(minutes) if (-DAY..=DAY).contains(&minutes) => fat.time_offset = Some(minutes),
                _ => return Err(format!("expected minutes, from -{DAY} to {DAY}")),
            },
            _ => return Ok(false),
        }
        if FAT_ONLY.contains(&key) {
            self.for_fat = Some(key.to_owned());
        }
        Ok(true)
    }

    fn reconcile(mut self) -> Result<Self> {
        if self.fakeroot && self.audience == Audience::Everyone {
            return Err(Error::Invalid(
                "`fakeroot` with `allow_other` would give every user root's rights over the \
                 volume: drop one of them"
                    .into(),
            ));
        } else if self.which.partition.is_some() && self.which.offset.is_some() {
            return Err(Error::Invalid("give a partition or an offset, not both".into()));
        }
        self.flags.set(MountFlags::NOATIME, self.volume.atime == Atime::Never);
        self.flags.set(MountFlags::STRICTATIME, self.volume.atime == Atime::Always);
        self.volume.sync = self.flags.intersects(MountFlags::SYNCHRONOUS | MountFlags::DIRSYNC);
        self.volume.use_reserve = self.fakeroot
            || self.audience != Audience::Everyone && rustix::process::getuid().is_root();
        Ok(self)
    }
}

fn is_without_effect(option: &str) -> bool {
    option.is_empty()
        || WITHOUT_EFFECT.split(' ').any(|word| word == option)
        || ["x-", "X-", "comment=", "user=", "user_id=", "group_id=", "helper=", "uhelper="]
            .iter()
            .any(|start| option.starts_with(start))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(list: &str) -> Result<MountOptions> {
        MountOptions::parse(&[list.into()], Which::default(), false)
    }

    #[test]
    fn the_later_option_wins() {
        let options = parse("ro,dev,umask=077,noatime,rw,fmask=133,relatime,cache=1.5M").unwrap();
        assert_eq!(options.flags, MountFlags::NOSUID);
        assert_eq!(
            (options.volume.fallbacks.file_mask, options.volume.fallbacks.dir_mask),
            (0o133, 0o077)
        );
        assert_eq!((options.volume.atime, options.volume.cache_bytes), (Atime::Relative, 3 << 19));
    }

    #[test]
    fn every_listed_word_is_taken() {
        for word in SWITCHES.split(' ').chain(WITHOUT_EFFECT.split(' ')) {
            parse(word).unwrap();
        }
    }

    #[test]
    fn mistakes_name_the_way_out() {
        for (list, advice) in [
            ("alow_other", "did you mean `allow_other`"),
            ("cahce=1M", "did you mean `cache=`"),
            ("partition", "needs a value"),
            ("ro=1", "takes no value"),
            ("zebra_crossing", "--help"),
            ("umask=9", "octal"),
            ("alloc=best", "`freelist`"),
            ("time_offset=-2147483648", "minutes"),
            ("fakeroot,allow_other", "drop one"),
            ("partition=1,offset=1M", "not both"),
        ] {
            let error = parse(list).unwrap_err().to_string();
            assert!(error.contains(advice), "{list}: {error}");
        }
    }
}
