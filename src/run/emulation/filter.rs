//! The seccomp filter that hands system calls to the supervisor, and its listener: see
//! seccomp_unotify(2).

use std::io;
use std::os::fd::{AsFd, BorrowedFd, FromRawFd, OwnedFd};

use libc::{c_long, seccomp_notif, seccomp_notif_resp, sock_filter};
use rustix::ioctl::{Opcode, Updater, ioctl, opcode};

use crate::error::Errno;
use crate::host::emulated_ids::IdKind::{self, Group, User};

/// How a call names its file.
#[derive(Clone, Copy)]
pub enum Naming {
    Descriptor,
    #[cfg_attr(not(target_arch = "x86_64"), allow(dead_code, reason = "only x86 has such calls"))]
    Path {
        follows: bool,
    },
    /// A directory and a path, with the `AT_` flags in the argument that has this index.
    At {
        flags: usize,
    },
}

#[derive(Clone, Copy)]
#[cfg_attr(not(any(target_arch = "x86_64", target_arch = "aarch64")), allow(dead_code))]
pub enum Call {
    GetReal(IdKind),
    GetEffective(IdKind),
    GetAll(IdKind),
    /// `setuid`, which sets every id from one argument.
    SetAll(IdKind),
    /// `setreuid` and `setresuid`.
    SetEach(IdKind),
    SetGroups,
    Chown(Naming),
    Stat(Naming),
    Statx,
}

/// `AUDIT_ARCH_` of the CPUs whose calls we know. Programs for another ABI are left alone.
const ARCH: Option<u32> = match () {
    () if cfg!(target_arch = "x86_64") => Some(0xc000_003e),
    () if cfg!(target_arch = "aarch64") => Some(0xc000_00b7),
    () => None,
};

const CALLS: &[(c_long, Call)] = &[
    (libc::SYS_getuid, Call::GetReal(User)),
    (libc::SYS_getgid, Call::GetReal(Group)),
    (libc::SYS_geteuid, Call::GetEffective(User)),
    (libc::SYS_getegid, Call::GetEffective(Group)),
    (libc::SYS_getresuid, Call::GetAll(User)),
    (libc::SYS_getresgid, Call::GetAll(Group)),
    (libc::SYS_setuid, Call::SetAll(User)),
    (libc::SYS_setgid, Call::SetAll(Group)),
    (libc::SYS_setreuid, Call::SetEach(User)),
    (libc::SYS_setregid, Call::SetEach(Group)),
    (libc::SYS_setresuid, Call::SetEach(User)),
    (libc::SYS_setresgid, Call::SetEach(Group)),
    (libc::SYS_setgroups, Call::SetGroups),
    (libc::SYS_fchown, Call::Chown(Naming::Descriptor)),
    (libc::SYS_fchownat, Call::Chown(Naming::At { flags: 4 })),
    (libc::SYS_statx, Call::Statx),
    #[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
    (libc::SYS_fstat, Call::Stat(Naming::Descriptor)),
    #[cfg(any(target_arch = "x86_64", target_arch = "aarch64"))]
    (libc::SYS_newfstatat, Call::Stat(Naming::At { flags: 3 })),
    #[cfg(target_arch = "x86_64")]
    (libc::SYS_stat, Call::Stat(Naming::Path { follows: true })),
    #[cfg(target_arch = "x86_64")]
    (libc::SYS_lstat, Call::Stat(Naming::Path { follows: false })),
    #[cfg(target_arch = "x86_64")]
    (libc::SYS_chown, Call::Chown(Naming::Path { follows: true })),
    #[cfg(target_arch = "x86_64")]
    (libc::SYS_lchown, Call::Chown(Naming::Path { follows: false })),
];

fn program(arch: u32) -> Vec<sock_filter> {
    // The offsets of `nr` and `arch` in `struct seccomp_data`.
    const NUMBER: u32 = 0;
    const ARCHITECTURE: u32 = 4;
    let step = |code: u32, k: u32, jt: u8, jf: u8| sock_filter { code: code as u16, jt, jf, k };
    let load = |offset| step(libc::BPF_LD | libc::BPF_W | libc::BPF_ABS, offset, 0, 0);
    let if_equal = |value, jt, jf| step(libc::BPF_JMP | libc::BPF_JEQ | libc::BPF_K, value, jt, jf);
    let finish = |action| step(libc::BPF_RET | libc::BPF_K, action, 0, 0);
    let count = CALLS.len() as u8;
    let mut program = vec![load(ARCHITECTURE), if_equal(arch, 0, count + 1), load(NUMBER)];
    program
        .extend((0..).zip(CALLS).map(|(at, (number, _))| if_equal(*number as u32, count - at, 0)));
    program.extend([finish(libc::SECCOMP_RET_ALLOW), finish(libc::SECCOMP_RET_USER_NOTIF)]);
    program
}

pub struct Listener(pub OwnedFd);

/// One call, whose process waits for the answer.
pub struct Notification {
    id: u64,
    pub pid: u32,
    pub call: Call,
    pub args: [u64; 6],
}

pub enum Answer {
    Value(u32),
    /// The kernel runs the call itself.
    Continue,
}

const RECEIVE: Opcode = opcode::read_write::<seccomp_notif>(b'!', 0);
const SEND: Opcode = opcode::read_write::<seccomp_notif_resp>(b'!', 1);

#[expect(unsafe_code, reason = "no crate of ours wraps seccomp's listener")]
impl Listener {
    /// Filters this process and its future children. It must be root of its user namespace.
    pub fn install() -> io::Result<Self> {
        /// Since Linux 5.19: a signal does not interrupt a call that we have begun to answer.
        const WAIT_KILLABLE_RECV: libc::c_ulong = 1 << 5;
        let mut steps = program(ARCH.ok_or(io::ErrorKind::Unsupported)?);
        let program = libc::sock_fprog { len: steps.len() as u16, filter: steps.as_mut_ptr() };
        let install = |more: libc::c_ulong| {
            let flags = libc::SECCOMP_FILTER_FLAG_NEW_LISTENER | more;
            let mode = libc::SECCOMP_SET_MODE_FILTER;
            // SAFETY: `program` and its steps outlive the call, which returns a new descriptor.
            unsafe {
                match libc::syscall(libc::SYS_seccomp, mode, flags, &raw const program) {
                    -1 => Err(io::Error::last_os_error()),
                    descriptor => Ok(Self(OwnedFd::from_raw_fd(descriptor as i32))),
                }
            }
        };
        install(WAIT_KILLABLE_RECV).or_else(|_| install(0))
    }

    /// Call it when the listener is readable. `None` if the process has stopped waiting.
    pub fn receive(&self) -> Option<Notification> {
        let data = libc::seccomp_data { nr: 0, arch: 0, instruction_pointer: 0, args: [0; 6] };
        let mut raw = seccomp_notif { id: 0, pid: 0, flags: 0, data };
        // SAFETY: the kernel fills in the structure that the ioctl's number is made from.
        unsafe { ioctl(&self.0, Updater::<RECEIVE, _>::new(&mut raw)) }.ok()?;
        let (_, call) = CALLS.iter().find(|(number, _)| *number == c_long::from(raw.data.nr))?;
        Some(Notification { id: raw.id, pid: raw.pid, call: *call, args: raw.data.args })
    }

    pub fn answer(&self, notification: &Notification, answer: Result<Answer, Errno>) {
        let mut response = seccomp_notif_resp { id: notification.id, val: 0, error: 0, flags: 0 };
        match answer {
            Ok(Answer::Value(value)) => response.val = value.into(),
            Ok(Answer::Continue) => response.flags = libc::SECCOMP_USER_NOTIF_FLAG_CONTINUE as u32,
            Err(errno) => response.error = -errno.raw_os_error(),
        }
        // SAFETY: the kernel only reads the structure. The call fails if the process has died.
        let _ = unsafe { ioctl(&self.0, Updater::<SEND, _>::new(&mut response)) };
    }
}

impl AsFd for Listener {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}
