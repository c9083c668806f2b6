//! The seccomp filters: <https://man7.org/linux/man-pages/man2/seccomp.2.html>.
//!
//! A call that is not listed fails with ENOSYS, so that a C library which prefers a newer call
//! falls back to the older one. No list has `socket`, `connect`, `execve`, `fork`, `kill`, `ptrace`,
//! `mount` or io_uring.

use std::collections::BTreeMap;

use libc::*;
use seccompiler::SeccompCmpOp::{self, Eq, MaskedEq, Ne};
use seccompiler::{
    BpfProgram, SeccompAction, SeccompCmpArgLen, SeccompCondition, SeccompFilter, SeccompRule,
};

use super::{Needs, Role};

type Rules = BTreeMap<c_long, Vec<SeccompRule>>;

/// Declares a list of calls. Those after the semicolon exist only on x86-64.
macro_rules! calls {
    ($(#[$doc:meta])* $name:ident = $($call:ident)* $(; $($old:ident)*)?) => {
        $(#[$doc])*
        const $name: &[c_long] = &[$($call,)* $($(#[cfg(target_arch = "x86_64")] $old,)*)?];
    };
}

calls! {
    /// Memory, threads, time, signals, and facts about the process itself.
    PROCESS = SYS_brk SYS_mmap SYS_munmap SYS_mremap SYS_mprotect SYS_madvise SYS_futex
    SYS_set_robust_list SYS_set_tid_address SYS_rseq SYS_membarrier SYS_sched_yield
    SYS_sched_getaffinity SYS_getcpu SYS_exit SYS_exit_group SYS_wait4 SYS_setsid SYS_clock_gettime
    SYS_clock_getres SYS_clock_nanosleep SYS_nanosleep SYS_gettimeofday SYS_restart_syscall
    SYS_rt_sigaction SYS_rt_sigprocmask SYS_rt_sigreturn SYS_sigaltstack SYS_getpid SYS_getppid
    SYS_gettid SYS_getpgid SYS_getuid SYS_geteuid SYS_getgid SYS_getegid SYS_getresuid SYS_getresgid
    SYS_getgroups SYS_capget SYS_getrusage SYS_getrandom SYS_uname SYS_sysinfo SYS_umask SYS_seccomp;
    SYS_time SYS_getpgrp SYS_getrlimit
}

calls! {
    /// Work on descriptors that the process has.
    DESCRIPTORS = SYS_read SYS_write SYS_readv SYS_writev SYS_pread64 SYS_pwrite64 SYS_preadv
    SYS_pwritev SYS_preadv2 SYS_pwritev2 SYS_lseek SYS_close SYS_dup SYS_dup3 SYS_pipe2 SYS_eventfd2
    SYS_ppoll SYS_pselect6 SYS_fsync SYS_fdatasync SYS_syncfs SYS_sync_file_range SYS_fallocate
    SYS_ftruncate SYS_fadvise64 SYS_readahead SYS_flock SYS_copy_file_range SYS_sendfile SYS_splice
    SYS_fstat SYS_fstatfs SYS_getdents64 SYS_fgetxattr SYS_flistxattr SYS_accept4 SYS_recvfrom
    SYS_recvmsg SYS_getsockopt SYS_shutdown;
    SYS_dup2 SYS_poll SYS_select
}

calls! {
    /// Questions about a path, which Landlock does not limit.
    METADATA = SYS_newfstatat SYS_statx SYS_statfs SYS_readlinkat SYS_faccessat SYS_faccessat2
    SYS_getxattr SYS_lgetxattr SYS_listxattr SYS_llistxattr SYS_getcwd SYS_chdir SYS_fchdir;
    SYS_stat SYS_lstat SYS_readlink SYS_access
}

calls! {
    OPEN = SYS_openat SYS_openat2;
    SYS_open
}

calls! {
    /// Changes to the owner and the mode of a new file.
    NEW_FILES = SYS_fchmod SYS_fchown SYS_fsetxattr SYS_fremovexattr
}

calls! {
    /// Changes to a tree.
    TREES = SYS_mkdirat SYS_mknodat SYS_symlinkat SYS_linkat SYS_unlinkat SYS_renameat SYS_renameat2
    SYS_fchmodat SYS_fchownat SYS_utimensat SYS_setxattr SYS_lsetxattr SYS_removexattr
    SYS_lremovexattr;
    SYS_mkdir SYS_rmdir SYS_mknod SYS_symlink SYS_link SYS_unlink SYS_rename SYS_chmod SYS_chown
    SYS_lchown
}

calls! {
    /// System V IPC, by which fakeroot(1) talks to its server.
    FAKEROOT = SYS_msgget SYS_msgsnd SYS_msgrcv SYS_semget SYS_semop SYS_semtimedop
}

/// The ioctls of a terminal, without those that type into it, and those of descriptors and files.
#[rustfmt::skip]
const IOCTLS: [Ioctl; 16] = [
    TCGETS, TCSETS, TCSETSW, TCSETSF, TCGETS2, TCSETS2, TCSETSW2, TCSETSF2, TIOCGWINSZ, TIOCGPGRP,
    FIONBIO, FIONREAD, FIOCLEX, FICLONE, FS_IOC_GETFLAGS, BLKSSZGET,
];
const F_SETOWN_EX: c_int = 15;
const NEW_NAMESPACES: c_int = CLONE_NEWNS
    | CLONE_NEWCGROUP
    | CLONE_NEWUTS
    | CLONE_NEWIPC
    | CLONE_NEWUSER
    | CLONE_NEWPID
    | CLONE_NEWNET;

/// A rule that holds if the low 32 bits of each of these arguments compare as given.
fn rule(arguments: &[(u8, SeccompCmpOp, c_int)]) -> seccompiler::Result<SeccompRule> {
    let conditions = arguments.iter().map(|(index, comparison, value)| {
        let value = u64::from(*value as u32);
        SeccompCondition::new(*index, SeccompCmpArgLen::Dword, comparison.clone(), value)
    });
    Ok(SeccompRule::new(conditions.collect::<Result<_, _>>()?)?)
}

/// The calls that are allowed only with certain arguments.
fn conditional_rules() -> seccompiler::Result<Rules> {
    let one_of = |index, values: &[c_int]| -> seccompiler::Result<Vec<_>> {
        values.iter().map(|value| rule(&[(index, Eq, *value)])).collect()
    };
    let thread_flags = MaskedEq((CLONE_THREAD | NEW_NAMESPACES) as u64);
    let no_address = SeccompCondition::new(4, SeccompCmpArgLen::Qword, Eq, 0)?;
    Ok(Rules::from([
        (SYS_clone, vec![rule(&[(0, thread_flags, CLONE_THREAD)])?]),
        (SYS_tgkill, one_of(0, &[std::process::id() as c_int])?),
        (SYS_prlimit64, one_of(0, &[0])?),
        (SYS_prctl, one_of(0, &[PR_SET_NAME, PR_GET_NAME, PR_SET_NO_NEW_PRIVS])?),
        (SYS_ioctl, one_of(1, &IOCTLS.map(|number| number as c_int))?),
        // These two commands would send signals to another process.
        (SYS_fcntl, vec![rule(&[(1, Ne, F_SETOWN), (1, Ne, F_SETOWN_EX)])?]),
        // A datagram socket, such as the system log's, could send to any address.
        (SYS_sendto, vec![SeccompRule::new(vec![no_address])?]),
        (SYS_socketpair, vec![rule(&[(0, Eq, AF_UNIX), (1, MaskedEq(0xf), SOCK_STREAM)])?]),
    ]))
}

fn unconditional(lists: &[&[c_long]]) -> Rules {
    lists.concat().into_iter().map(|call| (call, Vec::new())).collect()
}

fn install(rules: Rules, listed: SeccompAction, others: SeccompAction) -> seccompiler::Result<()> {
    let filter = SeccompFilter::new(rules, others, listed, std::env::consts::ARCH.try_into()?)?;
    seccompiler::apply_filter_all_threads(&BpfProgram::try_from(filter)?)
}

/// Returns whether the filter is in force. A kernel or an emulator without seccomp is no error.
fn is_installed(outcome: seccompiler::Result<()>) -> bool {
    match &outcome {
        Ok(()) | Err(seccompiler::Error::Prctl(_) | seccompiler::Error::Seccomp(_)) => {}
        Err(error) => log::warn!("running without seccomp: {error}"),
    }
    outcome.is_ok()
}

/// Allows only the calls that `needs` require. Returns whether the kernel enforces that.
pub fn restrict(needs: &Needs) -> bool {
    let mut lists = vec![PROCESS, DESCRIPTORS, METADATA, OPEN];
    let writes_tree = needs.has(Role::Destination);
    lists.extend((writes_tree || needs.has(Role::Output)).then_some(NEW_FILES));
    lists.extend(writes_tree.then_some(TREES));
    lists.extend(std::env::var_os("FAKEROOTKEY").map(|_| FAKEROOT));
    is_installed(conditional_rules().and_then(|mut rules| {
        rules.extend(unconditional(&lists));
        install(rules, SeccompAction::Allow, SeccompAction::Errno(ENOSYS as u32))
    }))
}

/// Makes every `open` fail as Landlock would. Returns whether the kernel enforces that.
pub fn deny_open() -> bool {
    let denial = SeccompAction::Errno(EACCES as u32);
    is_installed(install(unconditional(&[OPEN]), denial, SeccompAction::Allow))
}
