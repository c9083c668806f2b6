//! Other owners than root, for a user who has no subordinate ids.
//!
//! The kernel then knows only the id 0, and refuses any other. So a seccomp filter hands the calls
//! that carry ids to the supervisor, which answers them. A file's true owner is stored by the
//! server, and a process's ids are in [`crate::host::emulated_ids`]. This enforces nothing: every
//! process keeps root's rights, so the filter need not guard against a process that races it.

mod caller;
mod filter;

use std::io;
use std::os::fd::OwnedFd;

use rustix::fs::{AtFlags, Gid, StatxFlags, Uid, chownat, fstat, statx};
use rustix::io::Result;

use super::channel::{Channel, OwnerRequest};
use crate::error::Errno;
use crate::host::emulated_ids::{IdKind, Ids};
use caller::Caller;
pub use filter::Listener;
use filter::{Answer, Call, Naming, Notification};

/// Starts to hand this process's calls, and its children's, to whoever holds the listener.
pub fn begin() -> io::Result<Listener> {
    IdKind::User.set(0, Ids::default())?;
    IdKind::Group.set(0, Ids::default())?;
    Listener::install()
}

/// An id in an argument. -1 leaves the id as it is.
fn given(argument: u64) -> Option<u32> {
    Some(argument as u32).filter(|id| *id != u32::MAX)
}

fn errno_of(error: io::Error) -> Errno {
    Errno::from_io_error(&error).unwrap_or(Errno::IO)
}

#[expect(unsafe_code, reason = "the kernel's structures have no safe view as bytes")]
fn bytes_of<T: Copy>(filled_by_kernel: &T) -> &[u8] {
    // SAFETY: it is only called for `stat` and `statx`, whose padding is in named fields.
    unsafe {
        std::slice::from_raw_parts(std::ptr::from_ref(filled_by_kernel).cast(), size_of::<T>())
    }
}

pub struct Emulator<'a> {
    pub listener: Listener,
    pub server: &'a Channel,
    /// The `st_dev` of each volume that stores owners, in the server's order.
    pub devices: Vec<Option<u64>>,
}

impl Emulator<'_> {
    /// Answers one call. The listener must be readable.
    pub fn answer_next(&self) {
        if let Some(notification) = self.listener.receive() {
            self.listener.answer(&notification, self.emulate(&notification));
        }
    }

    fn emulate(&self, &Notification { pid, call, ref args, .. }: &Notification) -> Result<Answer> {
        let ids = |kind: IdKind| kind.get(pid).map_err(errno_of);
        match call {
            Call::GetReal(kind) => return Ok(Answer::Value(ids(kind)?.real)),
            Call::GetEffective(kind) => return Ok(Answer::Value(ids(kind)?.effective)),
            Call::GetAll(kind) => {
                let Ids { real, effective } = ids(kind)?;
                let saved = if real == 0 { 0 } else { effective };
                let caller = Caller::new(pid)?;
                for (address, id) in args.iter().zip([real, effective, saved]) {
                    caller.write(*address, &id.to_ne_bytes())?;
                }
            }
            Call::SetAll(kind) => {
                let id = given(args[0]).ok_or(Errno::INVAL)?;
                kind.set(pid, Ids { real: id, effective: id }).map_err(errno_of)?;
            }
            Call::SetEach(kind) => {
                let old = ids(kind)?;
                let real = given(args[0]).unwrap_or(old.real);
                let effective = given(args[1]).unwrap_or(old.effective);
                kind.set(pid, Ids { real, effective }).map_err(errno_of)?;
            }
            Call::SetGroups => {}
            Call::Chown(naming) => return self.chown(pid, naming, args),
            // If we cannot answer, the kernel gives the right error, or shows the file as root's.
            Call::Stat(naming) => return self.stat(pid, naming, args).or(Ok(Answer::Continue)),
            Call::Statx => return self.statx(pid, args).or(Ok(Answer::Continue)),
        }
        Ok(Answer::Value(0))
    }

    /// Sets the ids that are given, and returns the stored ones. `None` for a file whose volume
    /// stores no owners, or is not the image's.
    fn owner(
        &self,
        file: &OwnedFd,
        uid: Option<u32>,
        gid: Option<u32>,
    ) -> Result<Option<(u32, u32)>> {
        let found = fstat(file)?;
        let Some(volume) = self.devices.iter().rposition(|it| *it == Some(found.st_dev)) else {
            return Ok(None);
        };
        let request = OwnerRequest { volume, inode: found.st_ino, uid, gid };
        self.server.send(&request, None).map_err(errno_of)?;
        let (reply, _) =
            self.server.receive::<std::result::Result<(u32, u32), i32>>().ok_or(Errno::IO)?;
        reply.map(Some).map_err(Errno::from_raw_os_error)
    }

    fn chown(&self, pid: u32, naming: Naming, args: &[u64; 6]) -> Result<Answer> {
        let first_id = if matches!(naming, Naming::At { .. }) { 2 } else { 1 };
        let uid = given(args[first_id]);
        let gid = given(args[first_id + 1]);
        if uid.unwrap_or(0) == 0 && gid.unwrap_or(0) == 0 {
            return Ok(Answer::Continue);
        }
        let (file, _) = Caller::new(pid)?.open(naming, args)?;
        // The kernel makes its checks, and clears setuid bits and capabilities.
        chownat(&file, "", uid.map(|_| Uid::ROOT), gid.map(|_| Gid::ROOT), AtFlags::EMPTY_PATH)?;
        self.owner(&file, uid, gid).map(|_| Answer::Value(0))
    }

    /// The owner of a file, unless the kernel shows it correctly.
    fn hidden_owner(&self, file: &OwnedFd) -> Result<Option<(u32, u32)>> {
        Ok(self.owner(file, None, None)?.filter(|owner| *owner != (0, 0)))
    }

    fn stat(&self, pid: u32, naming: Naming, args: &[u64; 6]) -> Result<Answer> {
        let caller = Caller::new(pid)?;
        let (file, rest) = caller.open(naming, args)?;
        let Some((uid, gid)) = self.hidden_owner(&file)? else { return Ok(Answer::Continue) };
        let mut found = fstat(&file)?;
        found.st_uid = uid;
        found.st_gid = gid;
        caller.write(rest[0], bytes_of(&found)).map(|()| Answer::Value(0))
    }

    fn statx(&self, pid: u32, args: &[u64; 6]) -> Result<Answer> {
        let caller = Caller::new(pid)?;
        let (file, _) = caller.open(Naming::At { flags: 2 }, args)?;
        let Some((uid, gid)) = self.hidden_owner(&file)? else { return Ok(Answer::Continue) };
        let wanted = StatxFlags::from_bits_retain(args[3] as u32);
        let mut found = statx(&file, "", AtFlags::EMPTY_PATH, wanted)?;
        found.stx_uid = uid;
        found.stx_gid = gid;
        caller.write(args[4], bytes_of(&found)).map(|()| Answer::Value(0))
    }
}
