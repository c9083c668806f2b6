//! The ioctls of `chattr`, `lsattr` and `fatattr`.
//!
//! The kernel checks the caller only for the commands that it knows, and before Linux 5.13 for
//! none. Any other number reaches us from whoever can open the file. So command numbers are
//! matched in all their bits, and every change is checked here.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use fuser::IoctlFlags;

use super::kernel::Kernel;
use super::nodes::Nodes;
use super::permissions::Permissions;
use super::rights::Caller;
use crate::driver::Driver;
use crate::error::{Errno, Result};
use crate::fs::{Attr, DosAttributes, Kind, NodeFlags, NodeId, SetAttr, Stores};

/// Pairs of a bit in `fsx_xflags` and the same flag's bit in `FS_IOC_GETFLAGS`.
const XFLAGS: [(u32, u32); 6] =
    [(0x8, 0x10), (0x10, 0x20), (0x20, 0x8), (0x40, 0x80), (0x80, 0x40), (0x200, 0x2000_0000)];
/// The index of `fsx_projid` among the words of `struct fsxattr`.
const PROJECT_WORD: usize = 3;
/// `FS_JOURNAL_DATA_FL`, or `chattr +j`.
const JOURNAL_DATA: NodeFlags = NodeFlags::from_bits_retain(0x4000);
/// `FS_EXTENT_FL`, or `chattr +e`.
const EXTENTS: NodeFlags = NodeFlags::from_bits_retain(0x8_0000);

/// `ATTR_DIR`, which the ioctls report beside the [`DosAttributes`].
const DOS_DIRECTORY: u32 = 0x10;

#[derive(Clone, Copy)]
enum Command {
    GetFlags,
    SetFlags,
    GetXflags,
    SetXflags,
    GetDosAttributes,
    SetDosAttributes,
    GetVolumeId,
}

impl Command {
    fn decode(number: u32, flags: IoctlFlags) -> Option<Self> {
        use rustix::ioctl::opcode::{read, write};
        type Fsxattr = [u32; 7];
        let has_short_long = flags.contains(IoctlFlags::FUSE_IOCTL_32BIT);
        let commands = [
            (read::<u64>(b'f', 1), Some(Self::GetFlags)),
            (write::<u64>(b'f', 2), Some(Self::SetFlags)),
            (read::<u32>(b'f', 1), has_short_long.then_some(Self::GetFlags)),
            (write::<u32>(b'f', 2), has_short_long.then_some(Self::SetFlags)),
            (read::<Fsxattr>(b'X', 31), Some(Self::GetXflags)),
            (write::<Fsxattr>(b'X', 32), Some(Self::SetXflags)),
            (read::<u32>(b'r', 0x10), Some(Self::GetDosAttributes)),
            (write::<u32>(b'r', 0x11), Some(Self::SetDosAttributes)),
            (read::<u32>(b'r', 0x13), Some(Self::GetVolumeId)),
        ];
        commands.into_iter().find(|(known, _)| *known == number)?.1
    }

    fn needs(self) -> Stores {
        match self {
            Self::GetFlags | Self::SetFlags | Self::GetXflags | Self::SetXflags => Stores::FLAGS,
            // The format answers ENOTTY.
            Self::GetDosAttributes | Self::SetDosAttributes | Self::GetVolumeId => Stores::empty(),
        }
    }
}

fn to_xflags(flags: NodeFlags) -> u32 {
    XFLAGS.iter().filter(|(_, flag)| flags.bits() & flag != 0).map(|(xflag, _)| xflag).sum()
}

fn with_xflags(flags: NodeFlags, xflags: u32) -> Result<u32> {
    if xflags & !to_xflags(NodeFlags::all()) != 0 {
        return Err(Errno::OPNOTSUPP.into());
    }
    Ok(XFLAGS.iter().fold(flags.bits(), |flags, (xflag, flag)| {
        if xflags & xflag == 0 { flags & !flag } else { flags | flag }
    }))
}

/// The rest of an ioctl that has been permitted.
pub enum Outcome {
    /// The reply, which starts with these words.
    Done([u32; 4]),
    /// The reply, which starts with these bytes.
    Bytes(Vec<u8>),
    /// A call of [`Ioctls::store`] that makes an open file immutable. The file's dirty pages must
    /// arrive first, because they would be refused afterwards.
    StoreAfterPages(SetAttr),
}

pub struct Ioctls {
    pub driver: Arc<Driver>,
    pub kernel: Arc<Kernel>,
    pub nodes: Arc<Nodes>,
    pub permissions: Arc<Permissions>,
}

impl Ioctls {
    pub fn run(
        &self,
        caller: Caller,
        node: NodeId,
        number: u32,
        flags: IoctlFlags,
        input: &[u8],
    ) -> Result<Outcome> {
        if let Some(reply) = self.run_on_volume(caller, number, input) {
            return reply.map(Outcome::Bytes);
        }
        let is_supported =
            |command: &Command| self.driver.capabilities_at(node).has(command.needs());
        let command = Command::decode(number, flags).filter(is_supported).ok_or(Errno::NOTTY)?;
        let attr = self.driver.getattr(node)?;
        let word = |index: usize| {
            let bytes = input.get(index * 4..).and_then(<[u8]>::first_chunk);
            bytes.map(|bytes| u32::from_ne_bytes(*bytes)).ok_or(Errno::INVAL)
        };
        let project = || self.driver.view(|fs| fs.project(node));
        let first_word = match command {
            Command::SetFlags => return self.set_flags(caller, &attr, word(0)?, None),
            Command::SetXflags => {
                let old_project = project()?;
                let new_project = Some(word(PROJECT_WORD)?).filter(|id| *id != old_project);
                let flags = with_xflags(attr.flags, word(0)?)?;
                return self.set_flags(caller, &attr, flags, new_project);
            }
            Command::GetFlags => attr.flags.bits(),
            Command::GetXflags => {
                return Ok(Outcome::Done([to_xflags(attr.flags), 0, 0, project()?]));
            }
            Command::GetDosAttributes => self.dos_attributes(&attr)?,
            Command::SetDosAttributes => {
                self.set_dos_attributes(caller, &attr, word(0)?).map(|()| 0)?
            }
            Command::GetVolumeId => self.dos_attributes(&attr).and(self.volume_id())?,
        };
        Ok(Outcome::Done([first_word, 0, 0, 0]))
    }

    /// The kernel does not expect an ioctl to change a node's mode or times.
    fn expire(&self, attr: &Attr) {
        self.kernel.expire_attr(attr.id);
        if self.kernel.has_writeback && attr.kind == Kind::File {
            self.nodes.update(attr.id, |state| state.has_old_times = true);
        }
    }

    fn dos_attributes(&self, attr: &Attr) -> Result<u32> {
        let stored = self.driver.view(|fs| fs.dos_attributes(attr.id))?;
        Ok(u32::from(stored.bits()) | if attr.kind == Kind::Directory { DOS_DIRECTORY } else { 0 })
    }

    /// As in Linux's vfat, other bits are ignored, and the root has no attributes.
    fn set_dos_attributes(&self, caller: Caller, attr: &Attr, wanted: u32) -> Result<()> {
        self.dos_attributes(attr)?;
        let wanted = DosAttributes::from_bits_truncate(wanted as u8);
        if self.nodes.is_remounted_read_only.load(Relaxed) {
            Err(Errno::ROFS.into())
        } else if attr.id == self.driver.capabilities().root && !wanted.is_empty() {
            Err(Errno::INVAL.into())
        } else if !self.permissions.owns(caller, attr) {
            Err(Errno::PERM.into())
        } else {
            self.driver
                .change(|fs| fs.set_dos_attributes(attr.id, wanted))
                .map(|()| self.expire(attr))
        }
    }

    fn volume_id(&self) -> Result<u32> {
        let serial = self.driver.view(|fs| fs.describe())?.serial;
        // An old boot sector has no volume id, and Linux then answers 0.
        Ok(u32::from_str_radix(&serial.replace('-', ""), 16).unwrap_or(0))
    }

    /// Follows the rules of Linux's ext4. `project` is given only if it changes.
    fn set_flags(
        &self,
        caller: Caller,
        attr: &Attr,
        wanted: u32,
        project: Option<u32>,
    ) -> Result<Outcome> {
        let wanted = NodeFlags::from_bits_retain(wanted);
        let changed = wanted ^ attr.flags;
        let needs_root =
            changed.intersects(NodeFlags::IMMUTABLE | NodeFlags::APPEND | JOURNAL_DATA);
        let stays_immutable = (wanted & attr.flags).contains(NodeFlags::IMMUTABLE);
        if !self.permissions.owns(caller, attr)
            || needs_root && !self.permissions.is_root(caller)
            || stays_immutable && (!changed.is_empty() || project.is_some())
        {
            return Err(Errno::PERM.into());
        } else if changed.contains(EXTENTS) {
            // Linux would convert the file between a block map and extents.
            return Err(Errno::OPNOTSUPP.into());
        }
        let change = SetAttr { flags: Some(wanted), project, ..SetAttr::default() };
        if (changed & wanted).contains(NodeFlags::IMMUTABLE) && self.nodes.has_writers(attr.id) {
            return Ok(Outcome::StoreAfterPages(change));
        }
        self.store(attr.id, &change).map(|()| Outcome::Done([0; 4]))
    }

    pub fn store(&self, node: NodeId, change: &SetAttr) -> Result<()> {
        self.driver.setattr(node, change).map(|attr| self.expire(&attr))
    }
}
