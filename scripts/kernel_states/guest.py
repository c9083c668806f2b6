"""Boots Debian's kernel with the volumes as its disks, runs work.py in it, and cuts the power.

User-mode Linux has ext4 and vfat. exFAT needs the ordinary kernel, under QEMU.
"""

import os
import re
import shutil
import subprocess
from pathlib import Path

from volumes import Volume

HERE = Path(__file__).resolve().parent
# User-mode Linux has 16 disks.
MAX_DISKS = 16

UML_INIT = """
for system in proc:/proc sysfs:/sys; do mount -n -t "${{system%:*}}" none "${{system#*:}}"; done
mountpoint -q /dev || mount -n -t devtmpfs none /dev
for module in fat vfat nls_ascii nls_cp437 nls_iso8859-1 nls_utf8 quota_tree quota_v2; do
    insmod /usr/lib/uml/modules/*/kernel/fs/*/$module.ko
done
{work}
busybox poweroff -nf
"""

QEMU_INIT = """#!/busybox sh
for module in /modules/*; do /busybox insmod $module; done
/busybox mount -t 9p -o trans=virtio,msize=512000,cache=loose,ro root /host
/busybox mount -t 9p -o trans=virtio,msize=512000 job /host{job}
/busybox mount -t devtmpfs none /host/dev
/busybox mount -t proc none /host/proc
/busybox chroot /host /bin/sh -c '{work}'
/busybox poweroff -nf
"""


def work_command(job: Path, volumes: list[Volume], disk_prefix: str) -> str:
    disks = " ".join(f"{volume.seed}={disk_prefix}{chr(ord('a') + i)}" for i, volume in enumerate(volumes))
    python = "PATH=/usr/sbin:/usr/bin:/sbin:/bin LC_ALL=C.UTF-8 python3 -BS"
    return f'cd "{job}" && {python} "{HERE}/work.py" {volumes[0].family} {disks}'


def uml_command(job: Path, volumes: list[Volume]) -> list[str]:
    init = UML_INIT.format(work=work_command(job, volumes, "/dev/ubd"))
    (job / "init").write_text(f"export PATH=/usr/sbin:/usr/bin:/sbin:/bin{init}")
    disks = [f"ubd{chr(ord('a') + i)}={job / volume.name}.img" for i, volume in enumerate(volumes)]
    # The guest's threads only take turns, which is quickest on one processor.
    processor = str(sorted(os.sched_getaffinity(0))[os.getpid() % len(os.sched_getaffinity(0))])
    linux = ["linux.uml", "mem=512M", "quiet", "rootfstype=hostfs", "rw", "con=null", "con0=null,fd:1"]
    return ["taskset", "-c", processor, *linux, f"uml_dir={job}", *disks, "init=/bin/bash", "--", f"{job}/init"]


def output_of(*command: str) -> str:
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout


def debian_kernel(job: Path) -> Path:
    """A directory with a kernel's boot/ and lib/modules/: KERNEL_DIR, or a download in target/."""
    kernel = Path(os.environ.get("KERNEL_DIR", HERE.parents[1] / "target/linux"))
    if not (kernel / "boot").is_dir():
        package = re.findall(r"Depends: (linux-image\S+)", output_of("apt-cache", "depends", "linux-image-amd64"))[0]
        subprocess.run(["apt-get", "download", "-qq", package], cwd=job, check=True)
        kernel.mkdir(parents=True, exist_ok=True)
        output_of("dpkg-deb", "--extract", str(next(job.glob("*.deb"))), str(kernel))
        output_of("depmod", "--basedir", str(kernel), os.listdir(kernel / "lib/modules")[0])
    return kernel


def qemu_command(job: Path, volumes: list[Volume]) -> list[str]:
    kernel = debian_kernel(job)
    release = os.listdir(kernel / "lib/modules")[0]
    initrd = job / "initrd"
    (initrd / "modules").mkdir(parents=True)
    (initrd / "host").mkdir()
    shutil.copy("/bin/busybox", initrd)
    wanted = ["virtio_pci", "virtio_blk", "9pnet_virtio", "9p", "nls_utf8", "exfat"]
    listed = output_of("modprobe", "-d", str(kernel), "-S", release, "--show-depends", "--all", *wanted)
    for number, module in enumerate(dict.fromkeys(re.findall(r"insmod (\S+)", listed))):
        shutil.copy(module, initrd / f"modules/{number:02}.ko")
    (initrd / "init").write_text(QEMU_INIT.format(job=job, work=work_command(job, volumes, "/dev/vd")))
    (initrd / "init").chmod(0o755)
    subprocess.run("find . | cpio --quiet -o -H newc >../initrd.img", shell=True, cwd=initrd, check=True)
    command = ["qemu-system-x86_64", "-m", "512", "-nic", "none", "-nographic", "-no-reboot"]
    command += ["-kernel", f"{kernel}/boot/vmlinuz-{release}", "-initrd", f"{job}/initrd.img"]
    command += ["-append", "console=ttyS0 quiet panic=-1 mitigations=off"]
    command += ["-virtfs", "local,path=/,mount_tag=root,security_model=none,multidevs=remap,readonly=on"]
    command += ["-virtfs", f"local,path={job},mount_tag=job,security_model=none"]
    for volume in volumes:
        command += ["-drive", f"file={job / volume.name}.img,format=raw,if=virtio,cache=unsafe,discard=unmap"]
    return command


def run_guest(job: Path, volumes: list[Volume]) -> str:
    """Returns the guest's report. Each volume is the file NAME.img in `job`."""
    command = (qemu_command if volumes[0].family == "exfat" else uml_command)(job, volumes)
    # User-mode Linux ends by signalling its process group, so it gets a session of its own.
    with open(job / "console", "wb") as console:
        limited = ["timeout", "--signal=KILL", "1800", *command]
        subprocess.run(
            limited, stdin=subprocess.DEVNULL, stdout=console, stderr=console, start_new_session=True, check=False
        )
    if not (job / "report.json").exists():
        raise RuntimeError(f"the guest did not finish:\n{(job / 'console').read_text(errors='replace')[-3000:]}")
    return (job / "report.json").read_text()
