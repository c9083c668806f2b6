//! An image mounted by this machine's own kernel.

use std::fs;
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use super::{command, is_root, run};

pub struct KernelMount {
    pub dir: PathBuf,
    image: PathBuf,
}

impl KernelMount {
    /// Mounts an ext image.
    #[track_caller]
    pub fn new(image: &Path) -> Self {
        Self::with(image, "ext4", "noatime,noinit_itable")
    }

    /// `format` and `options` are as for `mount -t` and `-o`.
    #[track_caller]
    pub fn with(image: &Path, format: &str, options: &str) -> Self {
        assert!(is_root(), "a loop mount needs root: scripts/test.sh runs the tests through sudo");
        let dir = image.with_extension("kernel");
        fs::create_dir_all(&dir).unwrap();
        let options = ["-t", format, "-o", &format!("loop,{options}")];
        run(command("mount").args(options).arg(image).arg(&dir)).ok();
        Self { dir, image: image.to_owned() }
    }
}

impl Drop for KernelMount {
    fn drop(&mut self) {
        // Another namespace may hold a copy of the mount, and then unmounting would not flush it.
        let _ = command("mount").args(["-o", "remount,ro"]).arg(&self.dir).output();
        let _ = command("umount").arg("-l").arg(&self.dir).status();
        // The loop device goes a little later, and until then the image counts as in use.
        let is_attached = || {
            let listed = command("losetup").arg("--associated").arg(&self.image).output();
            listed.is_ok_and(|listed| !listed.stdout.is_empty())
        };
        let deadline = Instant::now() + Duration::from_secs(10);
        while is_attached() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_millis(20));
        }
    }
}
