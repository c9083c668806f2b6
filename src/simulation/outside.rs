//! Makers and judges that we did not write: dosfstools, e2fsprogs and the kernel.

use std::fs::File;
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::process::Command;
use std::sync::Arc;

use tempfile::NamedTempFile;

use super::setup::NOW;
use super::trial::Verdict;
use crate::device::Device;
use crate::device::testing::Memory;
use crate::fs::Format;

const UUID: &str = "706c6174-7465-4266-b320-70726f6f6673";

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
struct Image(NamedTempFile);

impl Image {
    fn of(device: &dyn Device) -> Self {
        let file = NamedTempFile::new_in("/dev/shm").or_else(|_| NamedTempFile::new()).unwrap();
        save(device, file.path());
        Self(file)
    }

    fn load(&self) -> Arc<Memory> {
        Arc::new(Memory::load(self.0.path()))
    }

    /// Runs a shell command with the image as `$0`. Returns its exit code and what it printed.
    fn run(&self, command: &str) -> (Option<i32>, String) {
        let path = format!("{}:/usr/sbin:/sbin", std::env::var("PATH").unwrap_or_default());
        let output = Command::new("timeout")
            .args(["60", "sh", "-c", &format!("exec 2>&1; {command}")])
            .arg(self.0.path())
            .env("PATH", path)
            .env("LC_ALL", "C")
            .env("E2FSPROGS_FAKE_TIME", NOW.secs.to_string())
            .output()
            .unwrap();
        (output.status.code(), String::from_utf8_lossy(&output.stdout).into_owned())
    }

    fn succeed(&self, command: &str) -> Verdict<String> {
        let (code, said) = self.run(command);
        ensure!(code == Some(0), "`{command}` exited with {code:?}:\n{}", head(&said));
        Ok(said)
    }
}

fn is_fat(format: Format) -> bool {
    [Format::FAT12, Format::FAT16, Format::FAT32].contains(&format)
}

fn head(text: &str) -> String {
    text.lines().filter(|line| !line.is_empty()).take(16).collect::<Vec<_>>().join("\n")
}

pub fn mkfs(format: Format, arguments: &str, device: &dyn Device) -> Verdict<Arc<Memory>> {
    let image = Image::of(device);
    image.succeed(&match is_fat(format) {
        true => format!("mkfs.fat --invariant {arguments} \"$0\""),
        false => format!(
            "mke2fs -qF -t {format} -U {UUID} -E nodiscard,hash_seed={UUID} {arguments} \"$0\""
        ),
    })?;
    Ok(image.load())
}

/// Fails unless `fsck.fat -n` or `e2fsck -fn` has nothing to say.
pub fn judge(format: Format, device: &dyn Device) -> Verdict {
    require_silence(device, if is_fat(format) { "fsck.fat -n \"$0\"" } else { "e2fsck -fn \"$0\"" })
}

/// As [`judge`], but e2fsck does not offer to pack extent trees tighter. We do that between calls,
/// so a volume that was cut off inside one may have a tree that is sound but loose.
pub fn judge_soundness(format: Format, device: &dyn Device) -> Verdict {
    match format {
        Format::EXT4 => require_silence(device, "e2fsck -fn -E no_optimize_extents \"$0\""),
        _ => judge(format, device),
    }
}

fn require_silence(device: &dyn Device, command: &str) -> Verdict {
    let image = Image::of(device);
    let said = image.succeed(command)?;
    let name = image.0.path().to_string_lossy();
    let is_routine = |line: &str| {
        let passes = ["Pass 1:", "Pass 2:", "Pass 3:", "Pass 4:", "Pass 5:"];
        let banners = ["fsck.fat ", "e2fsck ", &name];
        line.is_empty() || passes.iter().chain(&banners).any(|start| line.starts_with(start))
    };
    ensure!(said.lines().all(is_routine), "`{command}` says:\n{}", head(&said));
    Ok(())
}

/// Has e2fsck replay the journal and release orphans, but mend nothing.
pub fn replay_by_e2fsck(device: &dyn Device) -> Verdict<Arc<Memory>> {
    let image = Image::of(device);
    let (code, said) = image.run("e2fsck -p \"$0\"");
    let checked = said.contains("check forced");
    ensure!(matches!(code, Some(0 | 1)) && !checked, "e2fsck's replay:\n{}", head(&said));
    Ok(image.load())
}

/// Has the kernel mount and unmount the volume, in a namespace that takes the mount with it.
pub fn replay_by_kernel(device: &dyn Device) -> Verdict<Arc<Memory>> {
    let image = Image::of(device);
    let folder = tempfile::tempdir().unwrap();
    let sudo = if rustix::process::geteuid().is_root() { "" } else { "sudo -n" };
    let script = "mount -t ext4 -o loop,noinit_itable \"$0\" \"$1\" && umount \"$1\"";
    let folder = folder.path().display();
    image.succeed(&format!("{sudo} unshare -m sh -c '{script}' \"$0\" '{folder}'"))?;
    Ok(image.load())
}

/// Has debugfs run `script` on a copy.
pub fn debugfs(device: &dyn Device, script: &str) -> Verdict<Arc<Memory>> {
    let image = Image::of(device);
    image.succeed(&format!("echo '{script}' | debugfs -w -f - \"$0\""))?;
    Ok(image.load())
}
