//! Every mount option, with what it does: ours, and those of mount(8) and of Linux's drivers.
//!
//! A row lists spellings. `key=` stands for any value, and a final `*` for any ending. The first
//! row that fits is taken.

use std::sync::LazyLock;

use Action::*;

use super::MountOptions;
use super::values::{self, Parsed, mask};
use crate::allocator::Policy;
use crate::cli::args::{parse_format, parse_sector_size, parse_size};
use crate::daemon::{Audience, MountFlags};
use crate::formats;
use crate::fs::{Atime, Fallbacks, OptionSpec, ShortCase};

#[derive(Clone, Copy)]
pub enum Action {
    Set(MountFlags),
    Clear(MountFlags),
    Switch(fn(&mut MountOptions)),
    Value(fn(&mut MountOptions, &str) -> Parsed<()>),
    /// As `Value`, for what a volume that stores owners refuses.
    Fallback(fn(&mut Fallbacks, &str) -> Parsed<()>),
    /// An option that a format declares and parses.
    Format(&'static OptionSpec),
    /// Nothing that a user could see depends on it.
    Nothing,
    /// The mount differs from Linux's with this option, in the way given, but harmlessly.
    Notice(&'static str),
    /// Going on without it could do harm.
    Refuse(&'static str),
}

type Row = (&'static str, Action);

#[rustfmt::skip]
pub const HEEDED: &[Row] = &[
    ("ro", Set(MountFlags::RDONLY)), ("rw", Clear(MountFlags::RDONLY)),
    ("nosuid", Set(MountFlags::NOSUID)), ("suid", Clear(MountFlags::NOSUID)),
    ("nodev", Set(MountFlags::NODEV)), ("dev", Clear(MountFlags::NODEV)),
    ("noexec", Set(MountFlags::NOEXEC)), ("exec", Clear(MountFlags::NOEXEC)),
    ("sync", Set(MountFlags::SYNCHRONOUS)), ("async", Clear(MountFlags::SYNCHRONOUS)),
    ("nosymfollow", Set(MountFlags::NOSYMFOLLOW)), ("symfollow", Clear(MountFlags::NOSYMFOLLOW)),
    ("dirsync", Set(MountFlags::DIRSYNC)),
    ("noatime", Switch(|it| it.volume.atime = Atime::Never)),
    ("atime relatime norelatime nostrictatime", Switch(|it| it.volume.atime = Atime::Relative)),
    ("strictatime", Switch(|it| it.volume.atime = Atime::Always)),
    ("allow_other", Switch(|it| it.audience = Audience::Everyone)),
    ("allow_root", Switch(|it| it.audience = Audience::OwnerAndRoot)),
    ("remount", Switch(|it| it.remount = true)),
    ("inspect", Switch(|it| it.which.inspect = true)),
    ("snapshot", Switch(|it| it.snapshot = true)),
    ("fakeroot", Switch(|it| it.fakeroot = true)),
    ("noload norecovery", Switch(|it| it.volume.skip_journal = true)),
    ("discard", Switch(|it| it.volume.discard = true)),
    ("nodiscard", Switch(|it| it.volume.discard = false)),
    ("poll", Switch(|it| it.polls = true)),
    ("nopoll", Switch(|it| it.polls = false)),
    ("flush", Switch(|it| it.flush = true)),
    ("sandbox", Switch(|it| it.sandbox = true)),
    ("nosandbox no_sandbox no-sandbox", Switch(|it| it.sandbox = false)),
    ("writeback", Switch(|it| it.writeback = Some(true))),
    ("nowriteback", Switch(|it| it.writeback = Some(false))),
    ("alloc=bitmap", Switch(|it| it.volume.policy = Policy::Bitmap)),
    ("alloc=freelist", Switch(|it| it.volume.policy = Policy::FreeList)),
    ("cache=", Value(|it, value| parse_size(value).map(|size| it.volume.cache_bytes = size))),
    ("partition=", Value(|it, value| values::text(value).map(|name| it.which.partition = Some(name)))),
    ("volume=", Value(|it, value| values::text(value).map(|name| it.which.volume = Some(name)))),
    ("as=", Value(|it, value| parse_format(value).map(|name| it.which.format = Some(name)))),
    ("offset=", Value(|it, value| parse_size(value).map(|at| it.which.offset = Some(at)))),
    ("sector_size=", Value(|it, value| parse_sector_size(value).map(|size| it.which.sector_size = Some(size)))),
    ("allow_backing", Switch(|it| it.which.allow_backing = true)),
    ("key_file=", Value(|it, value| values::text(value).map(|path| it.which.key_file = Some(path.into())))),
    ("mirror=", Value(|it, value| values::text(value).map(|path| it.which.mirror = Some(path.into())))),
    ("sizelimit=", Value(|it, value| parse_size(value).map(|size| it.size_limit = Some(size).filter(|size| *size > 0)))),
    ("uid=", Fallback(|it, value| values::user(value).map(|id| (it.uid, it.is_owner_given) = (id, true)))),
    ("gid=", Fallback(|it, value| values::group(value).map(|id| (it.gid, it.is_owner_given) = (id, true)))),
    ("umask=", Fallback(|it, value| mask(value).map(|mask| (it.file_mask, it.dir_mask) = (mask, mask)))),
    ("fmask=", Fallback(|it, value| mask(value).map(|mask| it.file_mask = mask))),
    ("dmask=", Fallback(|it, value| mask(value).map(|mask| it.dir_mask = mask))),
    ("mode=", Fallback(|it, value| mask(value).map(|mode| it.file_mask = 0o777 & !mode))),
    ("dmode=", Fallback(|it, value| mask(value).map(|mode| it.dir_mask = 0o777 & !mode))),
    ("codepage=", Fallback(|it, value| values::codepage(value).map(|page| it.codepage = page))),
    ("showexec", Switch(|it| it.volume.fallbacks.show_exec = true)),
    ("shortname=mixed shortname=winnt", Switch(|it| it.volume.fallbacks.short_case = ShortCase::AsStored)),
    ("shortname=lower", Switch(|it| it.volume.fallbacks.short_case = ShortCase::Lower)),
    ("shortname=win95", Switch(|it| it.volume.fallbacks.short_case = ShortCase::Upper)),
    ("tz=", Fallback(|it, value| values::zone(value).map(|zone| it.time_offset = Some(zone)))),
    ("time_offset=", Fallback(|it, value| values::minutes(value).map(|zone| it.time_offset = Some(zone)))),
    ("sys_tz", Switch(|it| (it.volume.fallbacks.time_offset, it.volume.fallbacks.system_zone) = (None, true))),
    ("keep_last_dots", Switch(|it| it.volume.fallbacks.keep_last_dots = true)),
    ("zero_size_dir", Switch(|it| it.volume.fallbacks.zero_size_dir = true)),
];

#[rustfmt::skip]
const UNHEEDED: &[Row] = &[
    // Meant for mount(8) itself, or for libfuse.
    ("defaults auto noauto nofail _netdev user users nouser nousers owner noowner group nogroup \
      silent loud loop loop= x-* X-* comment= user= user_id= group_id= helper= uhelper= seclabel \
      default_permissions nonempty big_writes kernel_cache use_ino", Nothing),
    // What is always so.
    ("acl user_xattr utf8 utf8=1 utf8=yes utf8=true iocharset=utf8 iocharset=utf-8 iocharset=UTF-8 \
      errors=remount-ro quiet barrier barrier=1 data=ordered bsddf nogrpid \
      sysvgroups check=n check=normal check=none nocheck nodots dotsOK=no dos1xfloppy \
      data_err=ignore dax=never dax=inode namecase=0 unhide", Nothing),
    // Hints about speed, and permissions to be less careful.
    ("mand nomand iversion noiversion i_version lazytime nolazytime diratime nodiratime debug \
      nobarrier barrier=0 data=writeback delalloc nodelalloc auto_da_alloc \
      auto_da_alloc= noauto_da_alloc init_itable init_itable= noinit_itable block_validity \
      noblock_validity dioread_lock dioread_nolock nodioread_nolock journal_checksum \
      nojournal_checksum journal_async_commit journal_ioprio= max_batch_time= min_batch_time= \
      inode_readahead_blks= stripe= mb_optimize_scan= prefetch_block_bitmaps \
      no_prefetch_block_bitmaps nombcache no_mbcache oldalloc orlov bh nobh reservation \
      noreservation inlinecrypt usefree fat=12 fat=16 fat=32 blocksize= block= conv=b conv=binary \
      allow_utime= noquota nfs nfs=stale_rw", Nothing),
    ("commit=", Notice("changes reach the image within five seconds, or at once with `sync`")),
    ("data=journal data_err=abort", Notice("file data is written in place, before what points at it")),
    ("errors=continue errors=panic", Notice("damage always stops writing, and nothing else")),
    ("iocharset= nls= utf8=0 utf8=no utf8=false uni_xlate uni_xlate=", Notice("names are always UTF-8")),
    ("nonumtail nonumtail= nocase dots dotsOK=yes \
      check=r check=relaxed check=s check=strict posix",
     Notice("names are stored and compared as Linux does by default")),
    ("rodir sys_immutable", Notice("modes follow `fmask=` and `dmask=`")),
    ("noacl nouser_xattr nouid32 minixdf max_dir_size_kb= resuid= resgid= grpid bsdgroups",
     Notice("the volume is used as Linux does by default")),
    ("quota usrquota grpquota prjquota usrjquota= grpjquota= jqfmt=", Notice("no quota is enforced")),
    ("map= hide showassoc cruft nocompress overriderockperm", Notice("a disc's files are shown as it stores them")),
    ("session= sbsector=", Refuse("only a disc's last session is read")),
    ("sb=", Notice("a backup superblock is looked for whenever the first is bad")),
    ("dax dax=always", Notice("files go through the page cache")),
    ("context= fscontext= defcontext= rootcontext=", Notice("the mount has the SELinux label of any FUSE mount")),
    ("auto_unmount", Notice("`platterfs unmount` clears a mount whose daemon has died")),
    ("nfs=nostale_ro", Set(MountFlags::RDONLY)),
    ("journal_dev= journal_path=", Refuse("a journal on another device is not supported; `ro,noload` reads the volume without it")),
    ("bind rbind move", Refuse("it is for mount(8) on a folder that is already mounted")),
];

fn rows() -> impl Iterator<Item = (&'static str, Action)> {
    static ROWS: LazyLock<Vec<Row>> = LazyLock::new(all_rows);
    ROWS.iter().copied()
}

/// One row for each spelling: the tables above, and the options that the formats declare.
fn all_rows() -> Vec<Row> {
    let spell_out = |(list, action): &'static Row| list.split(' ').map(|word| (word, *action));
    let declared = formats::option_specs().into_iter().map(|spec| match spec.value_name {
        Some(_) => (&*format!("{}=", spec.name).leak(), Format(spec)),
        None => (spec.name, Format(spec)),
    });
    let ignored = formats::FAMILIES.iter().flat_map(|family| family.ignored_options());
    let mut rows: Vec<Row> = HEEDED.iter().flat_map(spell_out).chain(declared).collect();
    for row in UNHEEDED.iter().flat_map(spell_out).chain(ignored.map(|word| (*word, Nothing))) {
        if rows.iter().all(|(spelling, _)| *spelling != row.0) {
            rows.push(row);
        }
    }
    rows
}

pub fn spellings() -> impl Iterator<Item = &'static str> {
    rows().map(|(spelling, _)| spelling)
}

/// The spelling that fits an option as it was typed, and its action.
pub fn find(option: &str) -> Option<(&'static str, Action)> {
    rows().find(|(spelling, _)| match spelling.strip_suffix('*') {
        Some(start) => option.starts_with(start),
        None if spelling.ends_with('=') => option.starts_with(spelling),
        None => option == *spelling,
    })
}
