//! The ioctls of `chattr` and `lsattr`.
//!
//! The kernel checks the caller only for the commands that it knows, and before Linux 5.13 for
//! none. Any other number reaches us from whoever can open the file. So commands are matched
//! whole, and every change is checked here.

use fuser::{IoctlFlags, Request};

use super::server::Server;
use crate::error::{Errno, Result};
use crate::fs::{Attr, NodeFlags, NodeId, SetAttr, Stores};

/// The flags that `struct fsxattr` has too: its bit, and that of `FS_IOC_GETFLAGS`.
const XFLAGS: [(u32, u32); 5] =
    [(0x8, 0x10), (0x10, 0x20), (0x20, 0x8), (0x40, 0x80), (0x80, 0x40)];

#[derive(Clone, Copy)]
enum Command {
    GetFlags,
    SetFlags,
    GetXflags,
    SetXflags,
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
        ];
        commands.into_iter().find(|(known, _)| *known == number)?.1
    }

    fn needs(self) -> Stores {
        Stores::FLAGS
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

impl Server {
    /// Every argument starts with a word of flags. Returns that word, for a command that reads.
    pub fn ioctl(
        &self,
        caller: &Request,
        node: NodeId,
        number: u32,
        flags: IoctlFlags,
        input: &[u8],
    ) -> Result<u32> {
        let command = Command::decode(number, flags);
        let command = command.filter(|it| self.capabilities.has(it.needs())).ok_or(Errno::NOTTY)?;
        let attr = self.driver.getattr(node)?;
        let word = input.first_chunk().map(|word| u32::from_ne_bytes(*word)).ok_or(Errno::INVAL);
        match command {
            Command::GetFlags => return Ok(attr.flags.bits()),
            Command::GetXflags => return Ok(to_xflags(attr.flags)),
            Command::SetFlags => self.set_flags(caller, &attr, word?)?,
            Command::SetXflags => self.set_flags(caller, &attr, with_xflags(attr.flags, word?)?)?,
        }
        self.expire_attr(node);
        Ok(0)
    }

    fn set_flags(&self, caller: &Request, attr: &Attr, wanted: u32) -> Result<()> {
        let wanted = NodeFlags::from_bits_retain(wanted);
        let needs_root = (wanted ^ attr.flags).intersects(NodeFlags::IMMUTABLE | NodeFlags::APPEND);
        if !self.is_owner_or_root(caller, attr) || needs_root && !self.is_root(caller) {
            return Err(Errno::PERM.into());
        }
        let change = SetAttr { flags: Some(wanted), ..SetAttr::default() };
        self.driver.setattr(attr.id, &change).map(drop)
    }
}
