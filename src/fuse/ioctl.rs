//! The ioctls of `chattr`, `lsattr` and `fatattr`.
//!
//! The kernel checks the caller only for the commands that it knows, and before Linux 5.13 for
//! none. Any other number reaches us from whoever can open the file. So commands are matched
//! whole, and every change is checked here.

use std::sync::atomic::Ordering::Relaxed;

use fuser::{IoctlFlags, Request};

use super::server::Server;
use crate::error::{Errno, Result};
use crate::fs::{Attr, DosAttributes, Kind, NodeFlags, NodeId, SetAttr, Stores};

/// The flags that `struct fsxattr` has too: its bit, and that of `FS_IOC_GETFLAGS`.
const XFLAGS: [(u32, u32); 5] =
    [(0x8, 0x10), (0x10, 0x20), (0x20, 0x8), (0x40, 0x80), (0x80, 0x40)];

/// Beside the [`DosAttributes`], in the word of their ioctls.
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

/// What is left of an ioctl that has been permitted.
pub enum Outcome {
    /// Nothing but the reply, which starts with this word.
    Done(u32),
    /// [`Server::freeze`] with these flags.
    Freeze(NodeFlags),
}

impl Server {
    /// Every argument starts with a word of flags.
    pub fn ioctl(
        &self,
        caller: &Request,
        node: NodeId,
        number: u32,
        flags: IoctlFlags,
        input: &[u8],
    ) -> Result<Outcome> {
        let command = Command::decode(number, flags);
        let command = command.filter(|it| self.capabilities.has(it.needs())).ok_or(Errno::NOTTY)?;
        let attr = self.driver.getattr(node)?;
        let word = input.first_chunk().map(|word| u32::from_ne_bytes(*word)).ok_or(Errno::INVAL);
        let answer = match command {
            Command::SetFlags => return self.set_flags(caller, &attr, word?),
            Command::SetXflags => {
                return self.set_flags(caller, &attr, with_xflags(attr.flags, word?)?);
            }
            Command::GetFlags => attr.flags.bits(),
            Command::GetXflags => to_xflags(attr.flags),
            Command::GetDosAttributes => self.dos_attributes(&attr)?,
            Command::SetDosAttributes => {
                self.set_dos_attributes(caller, &attr, word?)?;
                self.note_new_flags(&attr);
                0
            }
            Command::GetVolumeId => self.dos_attributes(&attr).and(self.volume_id())?,
        };
        Ok(Outcome::Done(answer))
    }

    /// Makes a file immutable that is open for writing. Its dirty pages would be refused afterwards,
    /// so this waits for them.
    pub fn freeze(&self, caller: u32, node: NodeId, flags: NodeFlags) -> Result<()> {
        self.fetch_pages(caller, node)?;
        self.store_flags(node, flags)
    }

    fn note_new_flags(&self, attr: &Attr) {
        self.expire_attr(attr.id);
        if self.settings.writeback && attr.kind == Kind::File {
            self.nodes.update(attr.id, |state| state.has_old_times = true);
        }
    }

    fn dos_attributes(&self, attr: &Attr) -> Result<u32> {
        let stored = self.driver.view(|fs| fs.dos_attributes(attr.id))?;
        Ok(u32::from(stored.bits()) | if attr.kind == Kind::Directory { DOS_DIRECTORY } else { 0 })
    }

    /// As in Linux's vfat, other bits are ignored, and the root has no attributes.
    fn set_dos_attributes(&self, caller: &Request, attr: &Attr, wanted: u32) -> Result<()> {
        self.dos_attributes(attr)?;
        let wanted = DosAttributes::from_bits_truncate(wanted as u8);
        if self.is_remounted_read_only.load(Relaxed) {
            Err(Errno::ROFS.into())
        } else if attr.id == self.capabilities.root && !wanted.is_empty() {
            Err(Errno::INVAL.into())
        } else if !self.is_owner_or_root(caller, attr) {
            Err(Errno::PERM.into())
        } else {
            self.driver.change(|fs| fs.set_dos_attributes(attr.id, wanted))
        }
    }

    fn volume_id(&self) -> Result<u32> {
        let serial = self.driver.view(|fs| fs.describe())?.serial;
        Ok(u32::from_str_radix(&serial.replace('-', ""), 16).unwrap_or(0))
    }

    fn set_flags(&self, caller: &Request, attr: &Attr, wanted: u32) -> Result<Outcome> {
        let wanted = NodeFlags::from_bits_retain(wanted);
        let needs_root = (wanted ^ attr.flags).intersects(NodeFlags::IMMUTABLE | NodeFlags::APPEND);
        if !self.is_owner_or_root(caller, attr) || needs_root && !self.is_root(caller) {
            return Err(Errno::PERM.into());
        }
        if (wanted - attr.flags).contains(NodeFlags::IMMUTABLE) && self.has_writers(attr.id) {
            return Ok(Outcome::Freeze(wanted));
        }
        self.store_flags(attr.id, wanted).map(|()| Outcome::Done(0))
    }

    fn store_flags(&self, node: NodeId, flags: NodeFlags) -> Result<()> {
        let change = SetAttr { flags: Some(flags), ..SetAttr::default() };
        self.driver.setattr(node, &change).map(|attr| self.note_new_flags(&attr))
    }
}
