//! What the integration tests share: running programs with a time limit, making images, and
//! having outside tools judge them. Include it with `#[path = "../common/mod.rs"] mod common;`.

// Each test binary uses its own part of this.
#![allow(dead_code)]

pub mod aging;
pub mod differential;
pub mod guest;
pub mod kernel;
pub mod mount;
pub mod trees;

use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{Read, Seek};
use std::os::unix::fs::{FileExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

pub const BINARY: &str = env!("CARGO_BIN_EXE_platterfs");
const TIME_LIMIT: Duration = Duration::from_secs(120);

/// What a program did.
pub struct Outcome {
    pub command: String,
    /// `None` if a signal ended it.
    pub code: Option<i32>,
    pub stdout: Vec<u8>,
    pub stderr: String,
}

impl Outcome {
    pub fn text(&self) -> String {
        String::from_utf8_lossy(&self.stdout).into_owned()
    }

    #[track_caller]
    pub fn exits(self, code: i32) -> Self {
        assert_eq!(self.code, Some(code), "{}\n{}{}", self.command, self.text(), self.stderr);
        self
    }

    /// Asserts success, and returns the standard output.
    #[track_caller]
    pub fn ok(self) -> String {
        self.exits(0).text()
    }

    /// Asserts a failure, other than a panic, whose message holds each of `words`.
    #[track_caller]
    pub fn fails_with(self, words: &[&str]) -> Self {
        let Self { command, code, stderr, .. } = &self;
        assert!(!matches!(code, None | Some(0 | 101)), "{command} gave {code:?}\n{stderr}");
        for word in words {
            assert!(stderr.contains(word), "{command} does not say {word:?}:\n{stderr}");
        }
        self
    }

    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_slice(&self.stdout)
            .unwrap_or_else(|error| panic!("{}: {error}\n{}", self.command, self.stderr))
    }
}

/// A command that finds the tools in sbin, and speaks UTF-8 English in UTC.
pub fn command(program: impl AsRef<OsStr>) -> Command {
    let mut command = Command::new(program);
    let path = std::env::var("PATH").unwrap_or_default();
    let wrappers = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/common/bin");
    command.env("PATH", format!("{wrappers}:{path}:/usr/sbin:/sbin")).env("LC_ALL", "C.UTF-8");
    command.env("TZ", "UTC").env("MTOOLS_SKIP_CHECK", "1").env_remove("SOURCE_DATE_EPOCH");
    command.env_remove("RUST_LOG").stdin(Stdio::null());
    command
}

/// Runs a command to its end, and panics if that takes too long. Output goes to files, so a
/// daemon that inherits them holds nobody up.
#[track_caller]
pub fn run(command: &mut Command) -> Outcome {
    let words: Vec<_> = std::iter::once(command.get_program()).chain(command.get_args()).collect();
    let words = format!("{words:?}");
    let [out, err] = [(); 2].map(|()| tempfile::tempfile().unwrap());
    command.stdout(out.try_clone().unwrap()).stderr(err.try_clone().unwrap());
    let mut child = command.spawn().unwrap_or_else(|error| panic!("cannot run {words}: {error}"));
    let deadline = Instant::now() + TIME_LIMIT;
    let status = loop {
        if let Some(status) = child.try_wait().unwrap() {
            break status;
        }
        if Instant::now() > deadline {
            let _ = child.kill();
            panic!("{words} is still running after {TIME_LIMIT:?}");
        }
        std::thread::sleep(Duration::from_millis(2));
    };
    let [stdout, stderr] = [out, err].map(|mut file| {
        let mut bytes = Vec::new();
        file.rewind().and_then(|()| file.read_to_end(&mut bytes)).unwrap();
        bytes
    });
    let stderr = String::from_utf8_lossy(&stderr).into_owned();
    Outcome { command: words, code: status.code(), stdout, stderr }
}

/// A temporary folder that anyone may enter. Commands run in it, so names can be relative.
pub struct Scratch(tempfile::TempDir);

impl Scratch {
    pub fn new() -> Self {
        let dir = tempfile::Builder::new().prefix("platterfs-test-").tempdir().unwrap();
        fs::set_permissions(&dir, fs::Permissions::from_mode(0o755)).unwrap();
        Self(dir)
    }

    pub fn path(&self, name: impl AsRef<Path>) -> PathBuf {
        self.0.path().join(name)
    }

    #[track_caller]
    pub fn platterfs(&self, args: &[&str]) -> Outcome {
        self.tool(BINARY, args)
    }

    #[track_caller]
    pub fn tool(&self, program: &str, args: &[&str]) -> Outcome {
        run(command(program).args(args).current_dir(&self.0))
    }

    /// Runs a bash script that stops at the first failure. In it, `$PLATTERFS` is the binary.
    #[track_caller]
    pub fn sh(&self, script: &str) -> Outcome {
        let mut bash = command("bash");
        run(bash
            .args(["-euo", "pipefail", "-c", script])
            .env("PLATTERFS", BINARY)
            .current_dir(&self.0))
    }

    /// Writes a file, and the folders that lead to it.
    pub fn write(&self, name: impl AsRef<Path>, bytes: impl AsRef<[u8]>) {
        let path = self.path(name);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        fs::write(path, bytes).unwrap();
    }

    #[track_caller]
    pub fn read(&self, name: impl AsRef<Path>) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    /// Overwrites bytes in place.
    pub fn patch(&self, name: &str, at: u64, bytes: &[u8]) {
        let file = File::options().write(true).open(self.path(name)).unwrap();
        file.write_all_at(bytes, at).unwrap();
    }

    /// Makes an image with mkfs.fat, mkfs.exfat or mke2fs. `format` is as for `mkfs --type`.
    #[track_caller]
    pub fn make_image(&self, name: &str, format: &str, mebibytes: u64) -> PathBuf {
        File::create(self.path(name)).unwrap().set_len(mebibytes << 20).unwrap();
        match format.strip_prefix("fat") {
            Some("32") if mebibytes < 300 => self.tool("mkfs.fat", &["-F32", "-s1", name]),
            Some(bits) => self.tool("mkfs.fat", &["-F", bits, name]),
            None if format == "exfat" => self.tool("mkfs.exfat", &["-c4K", name]),
            None => self.tool("mke2fs", &["-qF", "-t", format, name]),
        }
        .ok();
        self.path(name)
    }

    #[track_caller]
    pub fn assert_clean(&self, name: &str) {
        assert_clean(&self.path(name));
    }
}

/// Asserts that `e2fsck -fn`, `fsck.exfat -n` or `fsck.fat -n`, whichever applies, has nothing to say.
#[track_caller]
pub fn assert_clean(image: &Path) {
    let mut start = [0; 1082];
    File::open(image).unwrap().read_exact_at(&mut start, 0).unwrap();
    let (checker, flags) = if start[3..].starts_with(b"EXFAT") {
        ("fsck.exfat", "-n")
    } else if start.ends_with(&[0x53, 0xef]) {
        ("e2fsck", "-fn")
    } else {
        ("fsck.fat", "-n")
    };
    let said = run(command(checker).arg(flags).arg(image)).ok();
    let is_routine = |line: &str| {
        let starts = ["Pass ", "fsck.fat ", "exfatprogs version"]
            .iter()
            .any(|start| line.starts_with(start));
        starts
            || line.ends_with(" clusters") && line.contains(" files, ")
            || line.contains("non-contiguous)")
            || line.contains(": clean. directories ")
    };
    assert!(said.lines().all(is_routine), "{checker} on {}:\n{said}", image.display());
}

/// Bytes that differ from place to place and from seed to seed.
pub fn noise(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    fastrand::Rng::with_seed(seed).fill(&mut bytes);
    bytes
}

pub fn is_root() -> bool {
    rustix::process::geteuid().is_root()
}
