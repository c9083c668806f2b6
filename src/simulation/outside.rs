//! Running makers and judges that we did not write.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use tempfile::NamedTempFile;

use super::runner::Verdict;
use crate::device::Device;
use crate::device::testing::Memory;

pub fn save(device: &dyn Device, path: &Path) {
    const STEP: usize = 256 << 10;
    let file = File::create(path).unwrap();
    let mut buf = vec![0; STEP];
    for at in (0..device.size()).step_by(STEP) {
        let part = &mut buf[..STEP.min((device.size() - at) as usize)];
        device.read_at(at, part).unwrap();
        file.write_all_at(part, at).unwrap();
    }
}

/// A copy of a device that tools can open, in memory where the host allows.
pub struct Image(NamedTempFile);

impl Image {
    pub fn of(device: &dyn Device) -> Self {
        let file = NamedTempFile::new_in("/dev/shm").or_else(|_| NamedTempFile::new()).unwrap();
        save(device, file.path());
        Self(file)
    }

    /// Runs `command` on a copy of `device`, and returns that copy.
    pub fn after(device: &dyn Device, command: &str) -> Verdict<Arc<Memory>> {
        let image = Self::of(device);
        image.succeed(command)?;
        Ok(image.load())
    }

    pub fn load(&self) -> Arc<Memory> {
        Arc::new(Memory::load(self.0.path()))
    }

    /// Runs a shell command with the image as `$0`. Returns its exit code and what it printed.
    pub fn run(&self, command: &str) -> (Option<i32>, String) {
        let path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap_or_default());
        let output = Command::new("timeout")
            .args(["60", "sh", "-c", &format!("exec 2>&1; {command}")])
            .arg(self.0.path())
            .env("PATH", path)
            .env("LC_ALL", "C")
            .output()
            .unwrap();
        (output.status.code(), String::from_utf8_lossy(&output.stdout).into_owned())
    }

    pub fn succeed(&self, command: &str) -> Verdict<String> {
        let (code, said) = self.run(command);
        ensure!(code == Some(0), "`{command}` exited with {code:?}:\n{}", head(&said));
        Ok(said)
    }

    /// Fails unless the command succeeds, and each line that it prints starts with the image's
    /// path or with one of `routine`.
    pub fn require_silence(&self, command: &str, routine: &[&str]) -> Verdict {
        let (said, path) = (self.succeed(command)?, self.0.path().to_string_lossy());
        let is_routine = |line: &str| {
            line.is_empty() || routine.iter().chain([&&*path]).any(|start| line.starts_with(start))
        };
        ensure!(said.lines().all(is_routine), "`{command}` says:\n{}", head(&said));
        Ok(())
    }
}

pub fn head(text: &str) -> String {
    text.lines().filter(|line| !line.is_empty()).take(16).collect::<Vec<_>>().join("\n")
}
