//! The ioctls that concern a whole volume: its label, `fstrim` and the shutdown.
//!
//! They are defined in Linux's `include/uapi/linux/fs.h`. The kernel checks no caller for them.

use std::sync::atomic::Ordering::Relaxed;

use rustix::ioctl::opcode::{read, read_write, write};
use zerocopy::{FromBytes, Immutable, IntoBytes};

use super::ioctl::Ioctls;
use super::rights::{Caller, Rights};
use crate::error::{Errno, Result};

const FSLABEL_MAX: usize = 256;
const FS_IOC_GETFSLABEL: u32 = read::<[u8; FSLABEL_MAX]>(0x94, 49);
const FS_IOC_SETFSLABEL: u32 = write::<[u8; FSLABEL_MAX]>(0x94, 50);
const FITRIM: u32 = read_write::<TrimRange>(b'X', 121);
/// Its number says that it only reads, so FUSE does not pass on its flags.
const FS_IOC_SHUTDOWN: u32 = read::<u32>(b'X', 125);

/// `struct fstrim_range`, in bytes.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct TrimRange {
    start: u64,
    len: u64,
    minlen: u64,
}

impl Ioctls {
    /// Returns the start of the reply, or `None` if the command is not one of these.
    pub fn run_on_volume(
        &self,
        caller: Caller,
        number: u32,
        input: &[u8],
    ) -> Option<Result<Vec<u8>>> {
        Some(match number {
            FS_IOC_GETFSLABEL => self.label(),
            FS_IOC_SETFSLABEL => self.check_change(caller).and_then(|()| self.set_label(input)),
            FITRIM => self.check_change(caller).and_then(|()| self.trim(input)),
            FS_IOC_SHUTDOWN => self
                .check_caller(caller)
                .and_then(|()| self.driver.shut_down())
                .map(|()| Vec::new()),
            _ => return None,
        })
    }

    /// Linux asks for CAP_SYS_ADMIN. We also accept a mount's only user, who opened the image.
    fn check_caller(&self, caller: Caller) -> Result<()> {
        let is_only_user = self.permissions.rights != Rights::Checked;
        if is_only_user || self.permissions.is_root(caller) {
            Ok(())
        } else {
            Err(Errno::PERM.into())
        }
    }

    fn check_change(&self, caller: Caller) -> Result<()> {
        self.check_caller(caller)?;
        if self.nodes.is_remounted_read_only.load(Relaxed) || !self.driver.is_writable() {
            return Err(Errno::ROFS.into());
        }
        Ok(())
    }

    fn label(&self) -> Result<Vec<u8>> {
        let mut label = self.driver.view(|fs| fs.describe())?.label;
        // The reply is padded with zeros, and must end with one.
        label.truncate(FSLABEL_MAX - 1);
        Ok(label)
    }

    fn set_label(&self, input: &[u8]) -> Result<Vec<u8>> {
        let len = input.iter().position(|byte| *byte == 0).ok_or(Errno::INVAL)?;
        self.driver.change(|fs| fs.set_label(&input[..len]))?;
        self.driver.sync().map(|()| Vec::new())
    }

    fn trim(&self, input: &[u8]) -> Result<Vec<u8>> {
        let asked = TrimRange::read_from_bytes(input).map_err(|_| Errno::INVAL)?;
        let size = self.driver.view(|fs| fs.describe())?.size;
        if asked.start >= size || asked.len < self.driver.capabilities().cluster_size.into() {
            return Err(Errno::INVAL.into());
        }
        self.kernel.dispatcher.release_lead();
        let range = asked.start..asked.start.saturating_add(asked.len);
        let len = self.driver.trim(range, asked.minlen)?;
        Ok(TrimRange { len, ..asked }.as_bytes().to_vec())
    }
}
