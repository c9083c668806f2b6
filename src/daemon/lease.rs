//! A write lease on the image, held while something is unflushed.
//!
//! `umount` does not wait for our last flush. With the lease, the next program that opens the image
//! waits in `open` instead, and SIGIO tells us to flush. See "Leases" in fcntl(2).

use std::fs::File;
use std::os::fd::AsRawFd;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use crate::driver::{DirtyHook, Driver, Pace};

pub struct Lease {
    image: File,
    /// How many of the image's volumes have something unflushed.
    holders: Mutex<usize>,
}

/// One volume's part in a lease.
struct Share {
    lease: Arc<Lease>,
    driver: Weak<Driver>,
}

impl Lease {
    /// `image` must be a duplicate of the drivers' descriptor, because the kernel grants no lease
    /// while the file is open a second time. SIGIO must have a handler.
    pub fn new(image: File) -> Arc<Self> {
        Arc::new(Self { image, holders: Mutex::new(0) })
    }

    pub fn share_with(self: &Arc<Self>, driver: &Arc<Driver>) {
        driver.set_hook(Arc::new(Share { lease: self.clone(), driver: Arc::downgrade(driver) }));
    }

    #[expect(unsafe_code, reason = "no crate of ours wraps F_SETLEASE")]
    fn set(&self, kind: libc::c_int) -> bool {
        // SAFETY: the descriptor is open, and the command takes an integer and no memory.
        unsafe { libc::fcntl(self.image.as_raw_fd(), libc::F_SETLEASE, kind) == 0 }
    }
}

impl DirtyHook for Share {
    fn dirtying(&self) {
        let mut holders = self.lease.holders.lock();
        *holders += 1;
        let pace = if self.lease.set(libc::F_WRLCK) { Pace::Relaxed } else { Pace::Eager };
        self.driver.upgrade().inspect(|driver| driver.set_pace(pace));
    }

    fn settled(&self) {
        let mut holders = self.lease.holders.lock();
        *holders = holders.saturating_sub(1);
        if *holders == 0 {
            self.lease.set(libc::F_UNLCK);
        }
    }
}
