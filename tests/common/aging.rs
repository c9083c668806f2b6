//! Seeded random work on a mounted volume, which leaves it as fragmented and varied as long use.

use std::ffi::OsStr;
use std::fs::{self, File, Permissions};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, PermissionsExt, lchown, symlink};
use std::path::{Path, PathBuf};

use fastrand::Rng;
use rustix::fs::{
    AtFlags, CWD, FallocateFlags, FileType, Mode, Timespec, Timestamps, XattrFlags,
    copy_file_range, fallocate, lsetxattr, makedev, mknodat, utimensat,
};
use rustix::io::Errno;

const BLOCK: u64 = 4096;

bitflags::bitflags! {
    /// The work to do besides making, writing, truncating, renaming and removing files and
    /// directories. Start from `Work::all()`, and subtract what the volume's driver refuses.
    #[derive(Clone, Copy, Debug, PartialEq, Eq)]
    pub struct Work: u32 {
        const HARD_LINKS = 1;
        const SYMLINKS = 1 << 1;
        /// Devices, FIFOs and sockets.
        const SPECIAL_FILES = 1 << 2;
        const MODES_AND_OWNERS = 1 << 3;
        const TIMES = 1 << 4;
        const XATTRS = 1 << 5;
        /// Values up to 64 KiB, and hundreds of attributes on one file.
        const LARGE_XATTRS = 1 << 6;
        const ACLS = 1 << 7;
        const PUNCHED_HOLES = 1 << 8;
        const PREALLOCATION = 1 << 9;
        /// `copy_file_range`, which shares extents where the format can.
        const REFLINKS = 1 << 10;
        /// Names that are not UTF-8.
        const BINARY_NAMES = 1 << 11;
        /// Sparse files of over 4 GiB.
        const HUGE_FILES = 1 << 12;
        /// Directories of hundreds of names, some of which are removed again.
        const LARGE_DIRECTORIES = 1 << 13;
        /// Major and minor numbers above 255.
        const LARGE_DEVICE_NUMBERS = 1 << 14;
    }
}

type Action = fn(&mut Worker) -> io::Result<()>;

/// Each action with the work that it needs, and its weight.
const ACTIONS: &[(Work, usize, Action)] = &[
    (Work::empty(), 24, Worker::create_file),
    (Work::empty(), 6, Worker::create_directory),
    (Work::empty(), 12, Worker::overwrite),
    (Work::empty(), 1, Worker::scatter_blocks),
    (Work::empty(), 4, Worker::truncate),
    (Work::empty(), 6, Worker::rename),
    (Work::empty(), 8, Worker::remove),
    (Work::HARD_LINKS, 4, Worker::hard_link),
    (Work::SYMLINKS, 4, Worker::symlink),
    (Work::SPECIAL_FILES, 3, Worker::special_file),
    (Work::MODES_AND_OWNERS, 6, Worker::set_mode_and_owner),
    (Work::TIMES, 6, Worker::set_times),
    (Work::XATTRS, 8, Worker::small_xattr),
    (Work::XATTRS.union(Work::LARGE_XATTRS), 2, Worker::large_xattrs),
    (Work::ACLS, 4, Worker::set_acl),
    (Work::PUNCHED_HOLES, 4, Worker::punch_hole),
    (Work::PREALLOCATION, 4, Worker::preallocate),
    (Work::REFLINKS, 4, Worker::reflink),
    (Work::HUGE_FILES, 1, Worker::huge_file),
    (Work::LARGE_DIRECTORIES, 1, Worker::large_directory),
];

/// Does `steps` random actions below `root`. 300 steps leave about 1,000 names and 10 MiB.
/// A full volume is no failure, but any other error is. Call it again with another seed for more.
#[track_caller]
pub fn age(root: &Path, seed: u64, steps: usize, work: Work) {
    let allowed = ACTIONS.iter().filter(|(needed, ..)| work.contains(*needed));
    let weighted: Vec<_> = allowed.flat_map(|action| vec![action; action.1]).collect();
    let mut worker = Worker {
        rng: Rng::with_seed(seed),
        work,
        directories: vec![root.to_owned()],
        files: Vec::new(),
    };
    for step in 0..steps {
        let (needed, _, action) = weighted[worker.rng.usize(..weighted.len())];
        let action = if worker.files.is_empty() { Worker::create_file } else { *action };
        if let Err(error) = action(&mut worker) {
            let is_full =
                matches!(Errno::from_io_error(&error), Some(Errno::NOSPC | Errno::TOOBIG));
            assert!(is_full, "seed {seed}, step {step}, {needed:?}: {error}");
        }
    }
}

struct Worker {
    rng: Rng,
    work: Work,
    directories: Vec<PathBuf>,
    /// Regular files. There is at least one when any action but `create_file` starts.
    files: Vec<PathBuf>,
}

impl Worker {
    /// A number below `2^bits`, of which each order of magnitude is equally likely.
    fn size(&mut self, bits: u32) -> u64 {
        let bits = self.rng.u32(..=bits);
        self.rng.u64(..1 << bits)
    }

    /// Noise, text that compresses well, or now and then zeros.
    fn bytes(&mut self, len: u64) -> Vec<u8> {
        let len = len as usize;
        let period = match self.rng.u8(..8) {
            0 => return vec![0; len],
            1..4 => self.rng.usize(1..200),
            _ => len.max(1),
        };
        let mut pattern = vec![0; period];
        self.rng.fill(&mut pattern);
        let mut bytes = pattern.repeat(len.div_ceil(period));
        bytes.truncate(len);
        bytes
    }

    /// A name that is unique even if case is ignored, and at most 250 bytes long.
    fn name(&mut self) -> PathBuf {
        let mut name = format!("{:08x}", self.rng.u32(..)).into_bytes();
        match self.rng.u8(..12) {
            0 => name.extend(b"Long".repeat(self.rng.usize(..=60))),
            1 => name.extend(" số 日本語 ü.txt".bytes()),
            2 if self.work.contains(Work::BINARY_NAMES) => name.extend(b"\xff\x80\n\x01"),
            _ => name.extend((0..self.rng.u8(..12)).map(|_| self.rng.alphanumeric() as u8)),
        }
        OsStr::from_bytes(&name).into()
    }

    fn directory(&mut self) -> PathBuf {
        self.directories[self.rng.usize(..self.directories.len())].clone()
    }

    fn new_path(&mut self) -> PathBuf {
        self.directory().join(self.name())
    }

    fn file(&mut self) -> PathBuf {
        self.files[self.rng.usize(..self.files.len())].clone()
    }

    fn file_or_directory(&mut self) -> PathBuf {
        if self.rng.u8(..4) == 0 { self.directory() } else { self.file() }
    }

    fn open_file(&mut self) -> io::Result<File> {
        File::options().read(true).write(true).open(self.file())
    }

    fn new_file(&mut self) -> io::Result<File> {
        let path = self.new_path();
        let file = File::create_new(&path)?;
        self.files.push(path);
        Ok(file)
    }

    fn create_file(&mut self) -> io::Result<()> {
        let len = self.size(19);
        self.new_file()?.write_all_at(&self.bytes(len), 0)
    }

    fn create_directory(&mut self) -> io::Result<()> {
        let path = self.new_path();
        fs::create_dir(&path)?;
        self.directories.extend(Some(path).filter(|path| path.as_os_str().len() < 2000));
        Ok(())
    }

    fn overwrite(&mut self) -> io::Result<()> {
        let file = self.open_file()?;
        let len = self.size(17);
        file.write_all_at(&self.bytes(len), self.size(20))?;
        if self.rng.u8(..8) == 0 { file.sync_data() } else { Ok(()) }
    }

    /// Makes a file of hundreds of extents.
    fn scatter_blocks(&mut self) -> io::Result<()> {
        let file = self.new_file()?;
        (0..self.rng.u64(20..400))
            .try_for_each(|index| file.write_all_at(&self.bytes(700), index * 2 * BLOCK))
    }

    fn huge_file(&mut self) -> io::Result<()> {
        let path = self.new_path();
        File::create_new(path)?.write_all_at(&self.bytes(9000), self.rng.u64(4 << 30..6 << 30))
    }

    fn truncate(&mut self) -> io::Result<()> {
        self.open_file()?.set_len(self.size(20))
    }

    fn rename(&mut self) -> io::Result<()> {
        let index = self.rng.usize(..self.files.len());
        let path = self.new_path();
        fs::rename(&self.files[index], &path)?;
        self.files[index] = path;
        Ok(())
    }

    fn remove(&mut self) -> io::Result<()> {
        fs::remove_file(self.files.swap_remove(self.rng.usize(..self.files.len())))
    }

    fn hard_link(&mut self) -> io::Result<()> {
        let path = self.new_path();
        fs::hard_link(self.file(), &path)?;
        self.files.push(path);
        Ok(())
    }

    fn symlink(&mut self) -> io::Result<()> {
        let steps = if self.rng.bool() { self.rng.usize(..150) } else { 0 };
        symlink(format!("{}target{}", "step/".repeat(steps), self.rng.u16(..)), self.new_path())
    }

    fn special_file(&mut self) -> io::Result<()> {
        let kinds =
            [FileType::CharacterDevice, FileType::BlockDevice, FileType::Fifo, FileType::Socket];
        let kind = kinds[self.rng.usize(..kinds.len())];
        let mask = if self.work.contains(Work::LARGE_DEVICE_NUMBERS) { u32::MAX } else { 0xff };
        let device = makedev((1 + self.size(8) as u32) & mask, self.size(18) as u32 & mask);
        Ok(mknodat(CWD, self.new_path(), kind, Mode::from_raw_mode(0o640), device)?)
    }

    fn set_mode_and_owner(&mut self) -> io::Result<()> {
        let path = self.file_or_directory();
        lchown(&path, Some(self.size(31) as u32), Some(self.size(31) as u32))?;
        fs::set_permissions(path, Permissions::from_mode(self.rng.u32(..0o10000)))
    }

    /// Times from 1906 to 2223. A driver clamps those that its format cannot store.
    fn set_times(&mut self) -> io::Result<()> {
        let [last_access, last_modification] = [(); 2].map(|()| Timespec {
            tv_sec: self.rng.i64(-2_000_000_000..8_000_000_000),
            tv_nsec: self.rng.i64(0..1_000_000_000),
        });
        let times = Timestamps { last_access, last_modification };
        Ok(utimensat(CWD, self.file_or_directory(), &times, AtFlags::empty())?)
    }

    fn set_xattr(&mut self, path: &Path, space: &str, len: u64) -> io::Result<()> {
        let name = format!("{space}.key{}", self.rng.u16(..2000));
        Ok(lsetxattr(path, name, &self.bytes(len), XattrFlags::empty())?)
    }

    fn small_xattr(&mut self) -> io::Result<()> {
        let path = self.file_or_directory();
        let space = ["user", "user", "trusted", "security"][self.rng.usize(..4)];
        let len = self.size(8);
        self.set_xattr(&path, space, len)
    }

    fn large_xattrs(&mut self) -> io::Result<()> {
        let path = self.file_or_directory();
        let (count, most) = if self.rng.bool() { (2, 65536) } else { (self.rng.u16(..300), 100) };
        (0..count).try_for_each(|_| {
            let len = self.rng.u64(..=most);
            self.set_xattr(&path, "user", len)
        })
    }

    fn set_acl(&mut self) -> io::Result<()> {
        const NO_ID: u32 = u32::MAX;
        let is_default = self.rng.u8(..4) == 0;
        let path = if is_default { self.directory() } else { self.file_or_directory() };
        // The tags are those of the owner, named users, the group, a named group, the mask, others.
        let mut rules: Vec<(u16, u32)> = vec![(1, NO_ID)];
        rules.extend((0..self.rng.u32(..20)).map(|index| (2, 1000 + index)));
        rules.extend([(4, NO_ID), (8, self.rng.u32(..70_000)), (0x10, NO_ID), (0x20, NO_ID)]);
        let mut value = 2u32.to_le_bytes().to_vec();
        for (tag, id) in rules {
            value.extend(tag.to_le_bytes());
            value.extend(self.rng.u16(..8).to_le_bytes());
            value.extend(id.to_le_bytes());
        }
        let name = if is_default { "system.posix_acl_default" } else { "system.posix_acl_access" };
        Ok(lsetxattr(path, name, &value, XattrFlags::empty())?)
    }

    fn punch_hole(&mut self) -> io::Result<()> {
        let flags = FallocateFlags::PUNCH_HOLE | FallocateFlags::KEEP_SIZE;
        Ok(fallocate(self.open_file()?, flags, self.size(17), 1 + self.size(17))?)
    }

    fn preallocate(&mut self) -> io::Result<()> {
        let flags =
            if self.rng.bool() { FallocateFlags::KEEP_SIZE } else { FallocateFlags::empty() };
        Ok(fallocate(self.open_file()?, flags, self.size(19), 1 + self.size(19))?)
    }

    fn reflink(&mut self) -> io::Result<()> {
        let source = self.open_file()?;
        let copy = self.new_file()?;
        let mut from = self.size(3) * BLOCK;
        let mut to = self.size(3) * BLOCK;
        copy_file_range(source, Some(&mut from), copy, Some(&mut to), 1 << 20)?;
        Ok(())
    }

    fn large_directory(&mut self) -> io::Result<()> {
        let dir = self.new_path();
        fs::create_dir(&dir)?;
        let paths: Vec<_> = (0..self.rng.u16(30..900)).map(|_| dir.join(self.name())).collect();
        paths.iter().try_for_each(|path| File::create(path).map(drop))?;
        paths.iter().filter(|_| self.rng.u8(..3) == 0).try_for_each(fs::remove_file)?;
        self.directories.push(dir);
        Ok(())
    }
}
