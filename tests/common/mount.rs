//! Mounts for tests. A [`Mount`] that is dropped, or that lives too long, loses its daemon, so
//! that no call on it can hang and nothing stays mounted.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::unix::fs::chown;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use rustix::process::{Pid, Signal, kill_process};

use super::{BINARY, Outcome, Scratch, command, is_root, run};

const LIFETIME: Duration = Duration::from_secs(600);
const NOBODY: u32 = 65534;

/// Waits until `ready`, and panics if that takes half a minute.
#[track_caller]
pub fn wait_until(what: &str, mut ready: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(30);
    while !ready() {
        assert!(Instant::now() < deadline, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(2));
    }
}

/// A foreground daemon of the user who runs the tests, on a new folder beside its image.
pub struct Mount {
    pub dir: PathBuf,
    log: PathBuf,
    daemon: Arc<Mutex<Child>>,
    _watchdog: mpsc::Sender<()>,
}

impl Mount {
    /// `options` are as for `-o`, and may be empty. A small volume needs `writeback` to be served
    /// as a large one is.
    #[track_caller]
    pub fn new(image: &Path, options: &str) -> Self {
        let folder = tempfile::Builder::new().prefix("mnt").tempdir_in(image.parent().unwrap());
        let dir = folder.unwrap().keep().canonicalize().unwrap();
        let log = dir.with_extension("log");
        let mut mount = command(BINARY);
        mount.args(["mount", "-f", "-o", options]).arg(image).arg(&dir);
        let daemon = mount.stderr(File::create(&log).unwrap()).spawn().unwrap();
        let daemon = Arc::new(Mutex::new(daemon));
        let ((watchdog, dropped), watched) = (mpsc::channel(), daemon.clone());
        std::thread::spawn(move || {
            if dropped.recv_timeout(LIFETIME) == Err(RecvTimeoutError::Timeout) {
                let _ = watched.lock().unwrap().kill();
            }
        });
        let mount = Self { dir, log, daemon, _watchdog: watchdog };
        wait_until("the folder is mounted", || {
            assert!(mount.status().is_none(), "cannot mount: {}", mount.log());
            mount.is_mounted() && mount.command("stats", &[]).code == Some(0)
        });
        mount
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.dir.join(name)
    }

    /// Runs a bash script in the folder. It stops at the first failure.
    #[track_caller]
    pub fn sh(&self, script: &str) -> Outcome {
        run(bash(command("bash"), script).env("PLATTERFS", BINARY).current_dir(&self.dir))
    }

    /// What the daemon has written to standard error.
    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap_or_default()
    }

    pub fn pid(&self) -> u32 {
        self.daemon.lock().unwrap().id()
    }

    pub fn is_mounted(&self) -> bool {
        let dir = format!(" {} ", self.dir.display().to_string().replace(' ', r"\040"));
        String::from_utf8_lossy(&fs::read("/proc/self/mountinfo").unwrap()).contains(&dir)
    }

    fn command(&self, name: &str, flags: &[&str]) -> Outcome {
        run(command(BINARY).arg(name).args(flags).arg(&self.dir))
    }

    pub fn stats(&self) -> serde_json::Value {
        self.command("stats", &["--json"]).exits(0).json()
    }

    fn status(&self) -> Option<ExitStatus> {
        self.daemon.lock().unwrap().try_wait().unwrap()
    }

    pub fn signal(&self, signal: Signal) {
        assert!(self.status().is_none(), "the daemon has gone: {}", self.log());
        kill_process(Pid::from_raw(self.pid() as i32).unwrap(), signal).unwrap();
    }

    /// Waits for the daemon to exit.
    #[track_caller]
    pub fn wait(&self) -> ExitStatus {
        wait_until("the daemon exits", || self.status().is_some());
        self.status().unwrap()
    }

    /// Kills the daemon, and leaves the dead mount until this is dropped or unmounted.
    pub fn kill(&self) {
        self.signal(Signal::KILL);
        self.wait();
    }

    /// Runs `platterfs unmount`.
    pub fn try_unmount(&self) -> Outcome {
        self.command("unmount", &[])
    }

    /// Unmounts, and asserts that the command and the daemon both succeed.
    #[track_caller]
    pub fn unmount(self) {
        // A child that another test has forked holds our closed descriptors until it execs.
        let mut outcome = self.try_unmount();
        for _ in 0..20 {
            if outcome.code == Some(0) || !outcome.stderr.contains("the folder is busy") {
                break;
            }
            std::thread::sleep(Duration::from_millis(100));
            outcome = self.try_unmount();
        }
        outcome.ok();
        assert!(self.wait().success(), "the daemon failed: {}", self.log());
    }
}

impl Drop for Mount {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("the daemon's log:\n{}", self.log());
        }
        if let Ok(mut daemon) = self.daemon.lock() {
            let _ = daemon.kill().and_then(|()| daemon.wait());
        }
        if self.is_mounted() {
            let _ = command("fusermount3").arg("-uz").arg(&self.dir).status();
        }
        let _ = fs::remove_dir(&self.dir).and(fs::remove_file(&self.log));
    }
}

fn bash(mut command: Command, script: impl AsRef<OsStr>) -> Command {
    command.args(["-euo", "pipefail", "-c"]).arg(script);
    command
}

/// Unmounts whatever a script left mounted below its folder.
const TIDY: &str = r#"tidy() {
    cd /
    findmnt -rn -o TARGET -t fuse.platterfs | while read -r dir; do
        dir=$(printf %b "$dir")
        if [[ $dir == "$HOME"/* ]]; then fusermount3 -uz "$dir"; fi
    done || true
}
trap tidy EXIT
trap 'echo "failed at line $((LINENO - 10)): $BASH_COMMAND" >&2' ERR
fails() { if "$@"; then echo "succeeded: $*" >&2; exit 1; fi; }
"#;

impl Scratch {
    /// Runs a script that mounts for itself, with `platterfs` on its PATH and this folder as its
    /// home. `fails COMMAND` asserts a failure. What it leaves mounted is unmounted.
    #[track_caller]
    pub fn sh_mounting(&self, script: &str) -> Outcome {
        self.run_mounting(command("bash"), script)
    }

    /// As `sh_mounting`, for a user who is not root. Root becomes nobody, who is given this folder
    /// and what is directly in it, and a FUSE device in a mount namespace of the script's own.
    #[track_caller]
    pub fn sh_as_user(&self, script: &str) -> Outcome {
        if !is_root() {
            return self.sh_mounting(script);
        }
        let entries = fs::read_dir(self.path("")).unwrap().map(|entry| entry.unwrap().path());
        for path in entries.chain([self.path("")]) {
            chown(path, Some(NOBODY), Some(NOBODY)).unwrap();
        }
        fs::create_dir_all(self.path(".dev")).unwrap();
        // The namespace starts with copies of other tests' mounts, which would keep them alive.
        let enter = format!(
            "umount -alci -t fuse.platterfs; mount -t tmpfs dev .dev && mknod -m 666 .dev/fuse c 10 229 &&
             mount --bind .dev/fuse /dev/fuse &&
             exec setpriv --reuid {NOBODY} --regid {NOBODY} --clear-groups bash \"$@\""
        );
        let mut unshare = command("unshare");
        unshare.args(["--mount", "sh", "-c", &enter, "sh"]);
        self.run_mounting(unshare, script)
    }

    #[track_caller]
    fn run_mounting(&self, shell: Command, script: &str) -> Outcome {
        // The build folder may be closed to other users.
        let (home, binary) = (self.path("").canonicalize().unwrap(), self.path(".bin/platterfs"));
        if !binary.exists() {
            self.sh("mkdir -m 755 .bin; ln $PLATTERFS .bin/ 2>/dev/null || cp $PLATTERFS .bin/")
                .ok();
        }
        let mut shell = bash(shell, format!("PATH=$HOME/.bin:$PATH\n{TIDY}{script}"));
        run(shell.env("HOME", &home).env("PLATTERFS", binary).current_dir(&home))
    }
}
