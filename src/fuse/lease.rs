//! A write lease on the image, held while something is unflushed.
//!
//! `umount` does not wait for us. With the lease, whoever opens the image next waits in `open`
//! instead, while SIGIO tells us to finish.

use std::fs::File;
use std::os::fd::AsRawFd;
use std::sync::{Arc, Weak};

use crate::driver::{DirtyHook, Driver, Pace};

pub struct Lease {
    image: File,
    driver: Weak<Driver>,
}

impl Lease {
    /// `image` shares its open file with the driver's device, since any other would rule out a
    /// lease. SIGIO must have a handler.
    pub fn install(driver: &Arc<Driver>, image: File) {
        driver.set_hook(Arc::new(Self { image, driver: Arc::downgrade(driver) }));
    }

    #[expect(unsafe_code, reason = "no crate of ours wraps F_SETLEASE")]
    fn set(&self, kind: libc::c_int) -> bool {
        // SAFETY: the descriptor is open, and the command takes an integer and no memory.
        unsafe { libc::fcntl(self.image.as_raw_fd(), libc::F_SETLEASE, kind) == 0 }
    }
}

impl DirtyHook for Lease {
    fn dirtying(&self) {
        let pace = if self.set(libc::F_WRLCK) { Pace::Relaxed } else { Pace::Eager };
        self.driver.upgrade().inspect(|driver| driver.set_pace(pace));
    }

    fn settled(&self) {
        self.set(libc::F_UNLCK);
    }
}
