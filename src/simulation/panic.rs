//! A panic ends the daemon, so that no caller waits for a thread that is gone.

use std::io::{self, IoSlice};
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::sync::Arc;
use std::time::{Duration, Instant};

use rustix::process::{Resource, Rlimit, setrlimit};

use super::runner::{test_name, variable};
use super::setup::Case;
use crate::daemon::{self, Audience, MountFlags, Settings};
use crate::device::testing::Memory;
use crate::device::{ByteOffset, Device};

/// Names the folder that the test's second process mounts.
const FOLDER: &str = "PROOF_PANIC_FOLDER";

struct PanicsOnWrite(Arc<Memory>);

impl Device for PanicsOnWrite {
    fn size(&self) -> u64 {
        self.0.size()
    }

    fn read_at(&self, at: ByteOffset, buf: &mut [u8]) -> io::Result<()> {
        self.0.read_at(at, buf)
    }

    fn write_vectored_at(&self, _: ByteOffset, _: &mut [IoSlice<'_>]) -> io::Result<()> {
        panic!("this panic is the test's own");
    }

    fn barrier(&self) -> io::Result<()> {
        Ok(())
    }
}

fn serve(dir: PathBuf) {
    setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) }).unwrap();
    let case = Case::any_writable();
    let driver = case.open(Arc::new(PanicsOnWrite(case.setup.volume().unwrap()))).unwrap();
    let settings = Settings {
        source: "memory".into(),
        dir,
        owns_dir: false,
        flags: MountFlags::empty(),
        audience: Audience::Owner,
        fakeroot: false,
        writeback: true,
        checks_close: true,
        polls: true,
        known_ids: None,
    };
    let mut daemon = daemon::Daemon::new(None).unwrap();
    daemon.mount(Arc::new(driver), settings).unwrap();
    daemon.wait().unwrap();
}

/// Gives up waiting after half a minute.
fn wait_until(mut ready: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(30);
    while !ready() && Instant::now() < deadline {
        std::thread::sleep(Duration::from_millis(5));
    }
}

fn make_two_folders(dir: &Path) -> [Option<i32>; 2] {
    ["first", "second"].map(|name| std::fs::create_dir(dir.join(name)).err()?.raw_os_error())
}

#[test]
fn the_call_that_panics_fails_and_so_does_the_next() {
    if let Some(dir) = variable(FOLDER) {
        return serve(dir.into());
    }
    let folder = tempfile::tempdir().unwrap();
    let dir = folder.path().canonicalize().unwrap();
    let mut daemon = Command::new(std::env::current_exe().unwrap());
    let mut daemon = daemon.args(["--exact", &test_name()]).env(FOLDER, &dir).spawn().unwrap();
    wait_until(|| {
        crate::host::mount_table::find(&dir).is_ok_and(|it| daemon::Client::connect(&it).is_some())
    });
    let errnos = std::thread::scope(|scope| {
        let caller = scope.spawn(|| make_two_folders(&dir));
        wait_until(|| caller.is_finished());
        let _ = daemon.kill();
        caller.join()
    });
    let (status, detached) = (daemon.wait().unwrap(), daemon::detach(&dir, true));
    assert_eq!(status.signal(), Some(libc::SIGABRT));
    assert_eq!(errnos.unwrap(), [Some(libc::ECONNABORTED), Some(libc::ENOTCONN)]);
    detached.unwrap();
}
