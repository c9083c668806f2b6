//! The kinds of request, and how many of each the kernel has sent.

use crate::cache::Counter;

macro_rules! calls {
    ($($call:ident)*) => {
        #[derive(Clone, Copy, Debug)]
        pub enum Call { $($call),* }

        const CALLS: &[Call] = &[$(Call::$call),*];
    };
}

calls! {
    Access Copy Create Fallocate Flush Forget Fsync Getattr Getxattr Ioctl Link Listxattr Lookup
    Lseek Mkdir Mknod Open Read Readdir Readlink Release Removexattr Rename Rmdir Setattr Setxattr
    Statfs Symlink Unlink Write
}

#[derive(Default)]
pub struct Requests([Counter; CALLS.len()]);

impl Requests {
    pub fn count(&self, call: Call) {
        self.0[call as usize].add(1);
    }

    pub fn counts(&self) -> impl Iterator<Item = (Call, u64)> {
        CALLS.iter().zip(&self.0).map(|(call, count)| (*call, count.get()))
    }
}
