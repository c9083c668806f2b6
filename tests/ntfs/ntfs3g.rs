//! Making volumes with mkfs.ntfs, and mounting them with ntfs-3g.

use std::fs;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::process::Child;

use crate::common::mount::wait_until;
use crate::common::{Scratch, command};

/// A folder that holds a new volume named `ntfs.img`.
pub fn new_volume(mebibytes: u64, arguments: &str) -> Scratch {
    let scratch = Scratch::new();
    let script = format!("truncate -s {mebibytes}M ntfs.img; mkfs.ntfs -qQF {arguments} ntfs.img");
    scratch.sh(&script).ok();
    scratch
}

/// `ntfs.img`, mounted on `theirs`.
pub struct Ntfs3g {
    pub dir: PathBuf,
    daemon: Child,
}

impl Ntfs3g {
    pub fn mount(scratch: &Scratch, options: &str) -> Self {
        let dir = scratch.path("theirs");
        fs::create_dir_all(&dir).unwrap();
        let unmounted = fs::metadata(&dir).unwrap().dev();
        let mut ntfs_3g = command("ntfs-3g");
        ntfs_3g.args(["-o", &format!("no_detach,{options}")]).arg(scratch.path("ntfs.img"));
        ntfs_3g.arg(&dir).stderr(fs::File::create(scratch.path("ntfs-3g.log")).unwrap());
        let mount = Self { daemon: ntfs_3g.spawn().unwrap(), dir };
        wait_until("ntfs-3g mounts", || fs::metadata(&mount.dir).unwrap().dev() != unmounted);
        mount
    }
}

impl Drop for Ntfs3g {
    fn drop(&mut self) {
        // SIGTERM makes ntfs-3g write everything and unmount, even if another namespace holds a
        // copy of the mount.
        let _ = command("umount").arg("-l").arg(&self.dir).status();
        let pid = rustix::process::Pid::from_child(&self.daemon);
        let _ = rustix::process::kill_process(pid, rustix::process::Signal::TERM);
        let _ = self.daemon.wait();
    }
}

/// Runs a script in the volume while ntfs-3g has it mounted.
#[track_caller]
pub fn fill(scratch: &Scratch, options: &str, script: &str) -> String {
    let _mount = Ntfs3g::mount(scratch, options);
    scratch.sh(&format!("cd theirs\n{script}")).ok()
}

/// The first cluster of the file in an MFT record.
pub fn first_cluster(scratch: &Scratch, record: u32) -> u64 {
    let script = format!("ntfsinfo -v -i {record} ntfs.img | grep -A1 Runlist | tail -1");
    let run = scratch.sh(&script).ok();
    u64::from_str_radix(&run.split_whitespace().nth(1).unwrap()[2..], 16).unwrap()
}
