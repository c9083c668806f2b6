//! User-mode Linux as a judge, for the drivers that the host's kernel may lack: vfat and iso9660.

use std::fs;

use super::{BINARY, Outcome, Scratch, command, run};

/// Process 1 of the guest, whose root is the host's. `$1` is the folder of this boot, within the
/// scratch folder. Only the host's files are synced before the power goes, and not the disks.
/// The power goes by a system call: if `/proc` failed to mount, its files would be the host's.
const INIT: &str = r#"
export PATH=/usr/sbin:/usr/bin:/sbin:/bin LC_ALL=C.UTF-8 TZ=UTC MTOOLS_SKIP_CHECK=1
boot=$1
for system in proc:/proc sysfs:/sys; do mount -n -t "${system%:*}" none "${system#*:}"; done
mountpoint -q /dev || mount -n -t devtmpfs none /dev
ln -s /proc/self/fd /dev/fd
for module in fat vfat cdrom isofs loop nls_ascii nls_cp437 nls_cp932 nls_iso8859-1 nls_utf8; do
    for file in /usr/lib/uml/modules/*/kernel/{fs,drivers}/*/$module.ko; do insmod $file; done
done
cd "$boot/.."
bash -euo pipefail "$boot/script" </dev/null >"$boot/stdout" 2>"$boot/stderr"
echo $? >"$boot/status"
sync -f "$boot"
exec busybox poweroff -nf
"#;

impl Scratch {
    /// Boots Linux with the files `disks` as `/dev/ubda`, `/dev/ubdb` and so on, and runs a bash
    /// script as its root in this folder. The script stops at the first failure. When it ends the
    /// power is cut, so a disk that is still mounted keeps only what the kernel had written.
    #[track_caller]
    pub fn linux(&self, disks: &[&str], script: &str) -> Outcome {
        let boot = tempfile::Builder::new().prefix(".boot").tempdir_in(self.path("")).unwrap();
        let file = |name: &str| boot.path().join(name);
        fs::write(file("init"), format!("shopt -s nullglob{INIT}")).unwrap();
        fs::write(file("script"), format!("export PLATTERFS='{BINARY}'\n{script}")).unwrap();

        // The guest ends by signalling its process group, so it gets a session of its own.
        // Its threads only ever take turns, which is quickest on one processor.
        let mut linux = command("setsid");
        linux.args([
            "--wait",
            "taskset",
            "--cpu-list",
            &rustix::thread::sched_getcpu().to_string(),
        ]);
        linux.args(["timeout", "--signal=KILL", "110", "linux.uml", "mem=256M", "quiet"]);
        linux.args(["rootfstype=hostfs", "rw", "con=null", "con0=null,fd:1", "init=/bin/bash"]);
        linux.arg(format!("uml_dir={}", boot.path().display()));
        for (letter, disk) in ('a'..).zip(disks) {
            linux.arg(format!("ubd{letter}={}", self.path(disk).display()));
        }
        let console = run(linux.arg("--").arg(file("init")).arg(boot.path()));

        let status = fs::read_to_string(file("status")).unwrap_or_else(|_| {
            panic!("user-mode Linux did not finish:\n{}{}", console.text(), console.stderr)
        });
        Outcome {
            command: format!("under Linux: {script}\nconsole: {}", console.text()),
            code: status.trim().parse().ok(),
            stdout: fs::read(file("stdout")).unwrap(),
            stderr: String::from_utf8_lossy(&fs::read(file("stderr")).unwrap()).into_owned(),
        }
    }
}
