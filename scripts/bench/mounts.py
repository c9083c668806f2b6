"""Making, mounting and checking images, with each of the drivers that are compared."""

import importlib
import json
import os
import pwd
import signal
import subprocess
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

KIB, MIB, GIB = 1 << 10, 1 << 20, 1 << 30
PLATTERFS = os.environ["PLATTERFS"]
# This build, and the one that `--against` names.
BUILDS = {"platterfs": PLATTERFS, "other": PLATTERFS}
FORMATS = ["fat32", "ext2", "ext4"]


class Failed(Exception):
    """A run that gave no time. The text goes into its table cell."""


def become(user: str) -> None:
    """Runs everything as `user` from now on. The saved user id stays, for the kernel's mounts."""
    # `os.wait4` loads this at its first call, when Python may lie in a folder that is closed to us.
    importlib.import_module("resource")
    account = pwd.getpwnam(user)
    os.setgroups([])
    os.setgid(account.pw_gid)
    os.setresuid(account.pw_uid, account.pw_uid, 0)
    os.environ["HOME"] = account.pw_dir
    os.chdir("/")


def regain_root() -> None:
    os.setresuid(0, 0, 0)


def run(*command: object, as_root: bool = False) -> str:
    words = [str(word) for word in command]
    first = regain_root if as_root else None
    done = subprocess.run(
        words, check=False, stdin=subprocess.DEVNULL, capture_output=True, errors="replace", preexec_fn=first
    )
    if done.returncode:
        raise Failed(f"{Path(words[0]).name} failed", done.stdout[-500:] + done.stderr[-500:])
    return done.stdout


def make_image(image: Path, fmt: str, size: int, tree: Path | None = None, *flags: str) -> Path:
    """Uses mkfs.fat and mcopy, mkfs.exfat, or mke2fs. Clusters are 4 KiB unless `flags` say otherwise."""
    image.unlink(missing_ok=True)
    with open(image, "wb") as file:
        file.truncate(size)
    if fmt == "fat32":
        # A smaller volume has too few clusters of that size to be FAT32.
        run("mkfs.fat", "-F32", "-s8" if size > 256 * MIB else "-s1", *flags, image)
        if tree:
            run("mcopy", "-sm", "-i", image, *sorted(tree.iterdir()), "::")
    elif fmt == "exfat":
        run("mkfs.exfat", "-c4K", *flags, image)
        if tree:
            run(PLATTERFS, "put", image, *sorted(tree.iterdir()), "/")
    else:
        source = ["-d", tree] if tree else []
        run("mke2fs", "-qF", "-t", fmt, "-b4096", "-Eroot_owner", *source, *flags, image)
    return image


def checker(fmt: str) -> list[str]:
    return {"fat32": ["fsck.fat", "-n"], "exfat": ["fsck.exfat", "-n"]}.get(fmt, ["e2fsck", "-fn"])


@dataclass(frozen=True)
class Driver:
    program: str
    fmt: str
    options: str = ""

    def __str__(self) -> str:
        return f"{self.program}-{self.fmt}"

    def command(self, image: Path, folder: Path) -> list[str | Path]:
        options = ["-o", self.options] if self.options else []
        commands: dict[str, list[str | Path]] = {
            **{name: [binary, "mount", "-f", *options, image, folder] for name, binary in BUILDS.items()},
            "fuse2fs": ["fuse2fs", image, folder, "-f"],
            "fusefat": ["fusefat", "-f", "-o", "rw+", image, folder],
            "kernel": ["mount", "-t", self.fmt, "-o", "loop", image, folder],
        }
        return commands[self.program]


def is_mounted(folder: Path) -> bool:
    return f" {folder} " in Path("/proc/self/mountinfo").read_text(errors="replace")


@dataclass
class Mount:
    folder: Path
    pid: int
    # These two are known once the daemon has exited.
    seconds: float = 0.0
    cpu_seconds: float = 0.0
    last_stats: dict[str, Any] = field(default_factory=dict)

    def stats(self) -> dict[str, Any]:
        self.last_stats = dict(json.loads(run(PLATTERFS, "stats", "--json", self.folder)))
        return self.last_stats

    def memory(self, key: str) -> float:
        """A line of the daemon's /proc status, in MiB."""
        lines = Path(f"/proc/{self.pid}/status").read_text().splitlines()
        return next(int(line.split()[1]) / KIB for line in lines if line.startswith(key))


@contextmanager
def mounted(driver: Driver, image: Path) -> Iterator[Mount]:
    """Times from before the mount until the daemon has exited."""
    folder = image.with_suffix(".mnt")
    folder.mkdir(exist_ok=True)
    is_kernel, quiet = driver.program == "kernel", subprocess.DEVNULL
    start = time.perf_counter()
    first = regain_root if is_kernel else None
    daemon = subprocess.Popen(driver.command(image, folder), stdout=quiet, stderr=quiet, preexec_fn=first)  # noqa: PLW1509
    try:
        while not is_mounted(folder):
            if daemon.poll() is not None and not is_mounted(folder):
                raise Failed("cannot mount")
            time.sleep(0.0005)
        mount = Mount(folder, daemon.pid)
        yield mount
        if is_kernel:
            run("umount", folder, as_root=True)
        else:
            run("fusermount3", "-u", folder)
            _, daemon.returncode, usage = os.wait4(daemon.pid, 0)
            mount.cpu_seconds = usage.ru_utime + usage.ru_stime
        mount.seconds = time.perf_counter() - start
    finally:
        if not is_kernel:
            daemon.kill()
        daemon.wait()
        if is_mounted(folder):
            run(*(["umount", "-l"] if is_kernel else ["fusermount3", "-uz"]), folder, as_root=is_kernel)


def within(seconds: int, work: Callable[[], object]) -> None:
    """Runs `work` in a child process, which is left to die if it takes too long."""
    child = os.fork()
    if child == 0:
        os.setpgid(0, 0)
        try:
            # A mount admits only a process whose user ids are all its owner's.
            os.setresuid(*[os.getuid()] * 3)
            work()
            os._exit(0)
        finally:
            os._exit(1)

    def give_up(_signal: int, _frame: object) -> None:
        os.killpg(child, signal.SIGKILL)
        raise Failed(f"over {seconds} s")

    signal.signal(signal.SIGALRM, give_up)
    signal.alarm(seconds)
    try:
        if os.waitpid(child, 0)[1]:
            raise Failed("failed")
    finally:
        signal.alarm(0)
