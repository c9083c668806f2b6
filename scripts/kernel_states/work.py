"""The guest's program: random work on each volume, through Linux's own driver.

Every volume first gets a directory /kept, which is synced and then left alone. A volume that is to
crash then gets more work in /busy, of which only a random part is written when the power goes.

    work.py FAMILY SEED=DEVICE...
"""

import ctypes
import errno
import fcntl
import json
import os
import random
import shutil
import struct
import subprocess
import sys
import time
from collections.abc import Callable

from volumes import Volume, volume_of

from files import read_tree

LIBC = ctypes.CDLL(None)
WRITE_AND_WAIT = 7
EXT4_IOC_RESIZE_FS = 0x40086610
# Linux's answers to a request that this volume's size or features do not allow.
REFUSALS = (errno.ENOSPC, errno.EOPNOTSUPP, errno.E2BIG, errno.ERANGE)


class Worker:
    """Random changes within one directory of a mounted volume."""

    def __init__(self, volume: Volume, device: str, top: str) -> None:
        self.rng = random.Random(top)
        self.volume = volume
        self.device = device
        self.directories = [top]
        self.files: list[str] = []
        self.names = 0
        os.mkdir(top)

    def new_path(self) -> str:
        self.names += 1
        stem = self.rng.choice(["f", "IMG_", "A longer name ", "Hệ điều hành ", "x" * self.rng.randrange(1, 120)])
        return f"{self.rng.choice(self.directories)}/{stem}{self.names}{self.rng.choice(['', '.txt', '.JPG'])}"

    def data(self) -> bytes:
        return self.rng.randbytes(self.rng.randrange(self.rng.choice([50, 150, 5000, 5000, 40_000, 200_000])))

    def create(self) -> None:
        path = self.new_path()
        with open(path, "wb", buffering=0) as file:
            self.files.append(path)
            file.write(self.data())

    def create_many(self) -> None:
        for _ in range(self.rng.randrange(25)):
            path = f"{self.directories[-1]}/{os.path.basename(self.new_path())}"
            os.close(os.open(path, os.O_CREAT))
            self.files.append(path)

    def mkdir(self) -> None:
        path = self.new_path()
        os.mkdir(path)
        self.directories.append(path)

    def overwrite(self) -> None:
        with open(self.rng.choice(self.files), "r+b", buffering=0) as file:
            for _ in range(self.rng.choice([1, 1, 8])):
                file.seek(self.rng.randrange(300_000))
                file.write(self.data()[:6000])

    def append(self) -> None:
        with open(self.rng.choice(self.files), "ab", buffering=0) as file:
            file.write(self.data())

    def truncate(self) -> None:
        os.truncate(self.rng.choice(self.files), len(self.data()))

    def preallocate(self) -> None:
        with open(self.rng.choice(self.files), "r+b") as file:
            os.posix_fallocate(file.fileno(), self.rng.randrange(50_000), self.rng.randrange(1, 50_000))

    def pop_file(self) -> str:
        return self.files.pop(self.rng.randrange(len(self.files)))

    def unlink(self) -> None:
        os.unlink(self.pop_file())

    def unlink_while_open(self) -> None:
        os.open(self.files[-1], os.O_RDONLY)
        os.unlink(self.files.pop())

    def rename(self) -> None:
        source = self.pop_file()
        target = self.pop_file() if self.rng.random() < 0.3 else self.new_path()
        os.rename(source, target)
        self.files.append(target)

    def remove_or_move_directory(self) -> None:
        # The newest directory has no subdirectories.
        if len(self.directories) > 2:
            old = self.directories.pop()
            self.files = [path for path in self.files if not path.startswith(f"{old}/")]
            if self.rng.random() < 0.5:
                shutil.rmtree(old)
            else:
                os.rename(old, self.new_path())

    def link(self) -> None:
        path = self.new_path()
        os.link(self.rng.choice(self.files), path)
        self.files.append(path)

    def symlink(self) -> None:
        os.symlink("t" * self.rng.choice([5, 59, 60, 100, 900]), self.new_path())

    def set_xattr(self) -> None:
        size = self.rng.choice([0, 10, 80, 700, 3000, 20_000])
        # Equal values share attribute blocks and value inodes.
        value = self.rng.choice([b"v" * size, self.rng.randbytes(size)])
        os.setxattr(self.rng.choice(self.files[-8:] + self.directories[-2:]), f"user.{self.rng.choice('abc')}", value)

    def change_owner(self) -> None:
        path = self.rng.choice(self.files)
        os.chown(path, self.rng.choice([0, 1000, 70_000]), self.rng.choice([0, 100]))
        os.chmod(path, self.rng.choice([0o600, 0o644, 0o755]))

    def sync_something(self) -> None:
        """Writes a part of what is pending. Syncing the device writes metadata blocks but no file data."""
        descriptor = os.open(self.rng.choice([self.device, self.files[-1], *self.directories[-1:]]), os.O_RDONLY)
        os.fsync(descriptor)
        os.close(descriptor)

    def fill(self) -> None:
        """Fills the volume with large files, and frees every third of them."""
        data = self.rng.randbytes(1 << 19)
        paths: list[str] = []
        while shutil.disk_usage(self.directories[0]).free > 4 * len(data):
            paths.append(f"{self.directories[0]}/filler {len(paths)}")
            with open(paths[-1], "wb") as file:
                file.write(paths[-1].encode() + data)
        os.sync()
        for path in paths[::3]:
            os.unlink(path)

    def write_some_metadata(self) -> None:
        """Writes random ranges of the device's dirty pages, as writeback does before a power cut ends it."""
        descriptor = os.open(self.device, os.O_RDONLY)
        start = 0
        while start < self.volume.image_bytes:
            # Metadata is densest at the start of a volume.
            length = 4096 * self.rng.randint(1, 2 + start // 200_000)
            if self.rng.random() < 0.5:
                LIBC.sync_file_range(descriptor, ctypes.c_int64(start), ctypes.c_int64(length), WRITE_AND_WAIT)
            start += length
        os.close(descriptor)

    def run(self, steps: int, is_last: bool = False) -> None:
        actions: list[Callable[[], None]] = [self.create] * 5 + [self.mkdir, self.create_many, self.overwrite]
        actions += [self.append, self.truncate, self.remove_or_move_directory, self.sync_something]
        actions += [self.unlink, self.rename] * 2
        if self.volume.is_posix:
            actions += [self.link, self.symlink, self.change_owner, self.preallocate] + [self.set_xattr] * 4
        if is_last:
            actions += [self.unlink_while_open, self.sync_something]
        for _ in range(steps):
            try:
                (self.rng.choice(actions) if len(self.files) > 2 else self.create)()
            except OSError as error:
                if error.errno not in REFUSALS:
                    raise


def grow(volume: Volume) -> bool:
    """Whether Linux grew the mounted volume. It refuses some features, and may stop halfway."""
    before = os.statvfs(volume.name).f_blocks
    descriptor = os.open(volume.name, os.O_RDONLY)
    try:
        fcntl.ioctl(descriptor, EXT4_IOC_RESIZE_FS, struct.pack("Q", volume.grown_blocks))
    except OSError as error:
        if error.errno not in (errno.EOPNOTSUPP, errno.EPERM, errno.EINVAL, errno.ENOSPC):
            raise
    finally:
        os.close(descriptor)
    return os.statvfs(volume.name).f_blocks > before


def main() -> None:
    family = sys.argv[1]
    driver = {"ext": "ext4", "fat": "vfat", "exfat": "exfat"}[family]
    crashing = []
    report: dict[str, dict[str, object]] = {}
    for argument in sys.argv[2:]:
        seed, device = argument.split("=")
        volume = volume_of(family, int(seed))
        os.mkdir(volume.name)
        subprocess.run(["mount", "-n", "-t", driver, "-o", volume.mount_options, device, volume.name], check=True)
        kept = Worker(volume, device, f"{volume.name}/kept")
        kept.run(40)
        has_grown = volume.grown_blocks > 0 and grow(volume)
        kept.run(60)
        if volume.is_filled:
            kept.fill()
        busy = Worker(volume, device, f"{volume.name}/busy")
        busy.run(40)
        report[volume.name] = {"has_grown": has_grown}
        if volume.crashes:
            crashing.append(busy)
        else:
            report[volume.name]["tree"] = read_tree(volume.name, volume.is_posix)
            subprocess.run(["umount", "-n", volume.name], check=True)
    os.sync()
    for busy in crashing:
        busy.run(busy.rng.randrange(10, 90), is_last=True)
        if busy.rng.random() < 0.7:
            busy.write_some_metadata()
        report[busy.volume.name]["tree"] = read_tree(busy.volume.name, busy.volume.is_posix)
    with open("report.json", "w") as file:
        json.dump(report, file)
        file.flush()
        os.fsync(file.fileno())
    # A child keeps the files that were unlinked while open from being freed before the power goes.
    if os.fork() == 0:
        time.sleep(60)


if __name__ == "__main__":
    main()
