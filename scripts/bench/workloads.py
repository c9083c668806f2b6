"""The workloads, and the content that they need."""

import os
import random
import subprocess
import tarfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from mounts import GIB, KIB, MIB, Failed, run

BIG = 512 * MIB
FILES = 10_000
RANDOM_CALLS = 20_480
NOISE = random.Random(1).randbytes(MIB)


def write_file(path: Path, size: int, call: int = MIB) -> None:
    chunk = NOISE[:call]
    with open(path, "ab", buffering=0) as file:
        for _ in range(size // call):
            if file.write(chunk) != call:
                raise Failed("short write")
        os.fsync(file.fileno())


def read_file(path: Path, size: int) -> None:
    buffer = bytearray(MIB)
    with open(path, "rb", buffering=0) as file:
        if sum(iter(lambda: file.readinto(buffer), 0)) != size or buffer != NOISE:
            raise Failed("wrong content")


def random_calls(path: Path, writes: bool) -> None:
    rng = random.Random(2)
    with open(path, "r+b" if writes else "rb", buffering=0) as file:
        for _ in range(RANDOM_CALLS):
            at = rng.randrange(BIG // (4 * KIB)) * 4 * KIB
            block = NOISE[at % MIB : at % MIB + 4 * KIB]
            if writes:
                os.pwrite(file.fileno(), block, at)
            elif os.pread(file.fileno(), len(block), at) != block:
                raise Failed("wrong content")
        if writes:
            os.fsync(file.fileno())


def make_tree(root: Path, files: int, largest: int = 32 * KIB) -> None:
    """A hundred files to a folder. Each doubling of size from 256 bytes is equally likely."""
    rng = random.Random(3)
    for number in range(files):
        folder = root / f"folder{number // 100:04}"
        if number % 100 == 0:
            folder.mkdir(parents=True)
        size = int(256 * (largest / 256) ** rng.random()) if largest else 0
        (folder / f"file{number:06}.dat").write_bytes(NOISE[number % 997 : number % 997 + size])


def create_names(folder: Path, count: int) -> None:
    folder.mkdir()
    for number in range(count):
        os.close(os.open(f"{folder}/a rather long file name {number:06}.txt", os.O_CREAT | os.O_WRONLY))


def read_tree(folder: Path) -> None:
    # tar reads nothing if it writes to /dev/null.
    subprocess.run(["tar", "-cf", "/dev/zero", "-C", folder, "tree"], check=True)


class Content:
    """Folders on the host that images are made from, each made when it is first needed."""

    def __init__(self, work: Path) -> None:
        self.work = work
        self.archive = work / "tree.tar"

    def folder(self, name: str) -> Path:
        folder = self.work / name
        if not folder.exists():
            folder.mkdir()
            if name == "big":
                write_file(folder / "big", BIG)
            else:
                make_tree(folder / "tree", FILES)
                with tarfile.open(self.archive, "w", format=tarfile.GNU_FORMAT) as archive:
                    archive.add(folder / "tree", "tree")
        return folder

    def untar(self, folder: Path) -> None:
        # Owners are left alone, as FAT has none and a user could not set them.
        run("tar", "-xf", self.archive, "--no-same-owner", "-C", folder)


@dataclass(frozen=True)
class Workload:
    name: str
    title: str
    # The folder of `Content` that the image starts with.
    content: str | None
    work: Callable[[Path], object]
    size: int = 2 * GIB
    # Runs on an earlier mount, which is not timed.
    prepare: Callable[[Path], object] | None = None


def workloads(content: Content) -> list[Workload]:
    content.folder("small")
    return [
        Workload("write", "write 512 MiB in 1 MiB calls, fsync", None, lambda d: write_file(d / "big", BIG)),
        Workload("read", "read it", "big", lambda d: read_file(d / "big", BIG)),
        Workload("randread", "20,480 random 4 KiB reads of it", "big", lambda d: random_calls(d / "big", False)),
        Workload("randwrite", "20,480 random 4 KiB writes, fsync", "big", lambda d: random_calls(d / "big", True)),
        Workload("append", "append 128 MiB in 4 KiB calls, fsync", None, lambda d: write_file(d / "log", 128 * MIB, 4 * KIB)),
        Workload("untar", "untar 10,000 files in 100 folders", None, content.untar),
        Workload("find", "`find -ls` over them", "small", lambda d: run("find", d / "tree", "-ls")),
        Workload("tar", "read them all with tar", "small", read_tree),
        Workload("rm", "`rm -rf` them", "small", lambda d: run("rm", "-rf", d / "tree")),
        Workload("names", "create 10,000 similar long names in one folder", None, lambda d: create_names(d / "names", FILES)),
    ]  # fmt: skip
