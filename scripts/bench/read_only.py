"""Reading XFS, Btrfs and NTFS, against the kernel's loop mount or ntfs-3g."""

import os
import shutil
import sys
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median

from compare import TIME_LIMIT, Bench, show
from mounts import GIB, KIB, PLATTERFS, Driver, Failed, mounted, run, within
from workloads import BIG, read_file, read_tree

MANY_FILES = 1_000_000
DIRECTORIES = 10
MKFS = {"xfs": ["mkfs.xfs", "-q"], "btrfs": ["mkfs.btrfs", "-q"], "ntfs": ["mkfs.ntfs", "-qQF"]}


class Ntfs3g(Driver):
    def command(self, image: Path, folder: Path) -> list[str | Path]:
        return ["ntfs-3g", "-o", "no_detach,noatime", image, folder]


class Kernel(Driver):
    def command(self, image: Path, folder: Path) -> list[str | Path]:
        return ["mount", "-t", self.fmt, "-o", "loop,noatime", image, folder]


PEERS = [Kernel("kernel", "xfs"), Kernel("kernel", "btrfs"), Ntfs3g("ntfs-3g", "ntfs")]


def make_volume(image: Path, peer: Driver, fill: Callable[[Path], object]) -> None:
    """Has the format's own tool make a volume, and the peer fill it."""
    image.unlink(missing_ok=True)
    with open(image, "wb") as file:
        file.truncate(4 * GIB)
    run(*MKFS[peer.fmt], image)
    with mounted(peer, image) as mount:
        if peer.program == "kernel":
            run("chmod", "777", mount.folder, as_root=True)
        within(30 * TIME_LIMIT, lambda: fill(mount.folder))


def seconds(driver: Driver, image: Path, work: Callable[[Path], object]) -> float:
    with mounted(driver, image) as mount:
        within(TIME_LIMIT, lambda: work(mount.folder))
    return mount.seconds


def compare_reading(bench: Bench, peer: Driver, image: Path) -> list[list[object]]:
    sources = [bench.content.folder("tree") / "tree", bench.content.folder("big") / "big"]
    make_volume(image, peer, lambda folder: run("cp", "-r", *sources, folder))
    works: dict[str, Callable[[Path], object]] = {
        "a tree of small files": read_tree,
        "one large file": lambda folder: read_file(folder / "big", BIG),
    }
    rows: list[list[object]] = []
    for title, work in works.items():
        drivers = [Driver("platterfs", peer.fmt), peer]
        rounds = [[seconds(driver, image, work) for driver in drivers] for _ in range(bench.repeat)]
        ours, theirs = (median(times) for times in zip(*rounds))
        rows.append([peer.fmt, title, ours, peer.program, theirs, ours / theirs])
    return rows


def make_many_files(folder: Path) -> None:
    for directory in range(DIRECTORIES):
        (folder / str(directory)).mkdir()
        for number in range(MANY_FILES // DIRECTORIES):
            os.close(os.open(f"{folder}/{directory}/file{number}", os.O_CREAT | os.O_WRONLY))
    (folder / "7" / "file77").write_text("found")


def one_cat(bench: Bench, peer: Driver, image: Path) -> list[object]:
    make_volume(image, peer, make_many_files)
    report = bench.work / "peak-memory"
    times: list[float] = []
    for _ in range(bench.repeat):
        start = time.perf_counter()
        text = run("/usr/bin/time", "-f", "%M", "-o", report, PLATTERFS, "cat", image, "/7/file77")
        times.append(time.perf_counter() - start)
        if text != "found":
            raise Failed("wrong content")
    return [peer.fmt, f"{median(times):.3f}", int(report.read_text()) / KIB]


def read_only(bench: Bench) -> None:
    peers = [peer for peer in PEERS if peer.program != "kernel" or 0 in os.getresuid()]
    if peers != PEERS:
        print("bench.sh: leaving out XFS and Btrfs, whose loop mounts need root", file=sys.stderr)
    folder = bench.work / "read-only"
    folder.mkdir()
    image = folder / "volume.img"
    rows = [row for peer in peers for row in compare_reading(bench, peer, image)]
    head = ["format", "reading", "platterfs", "peer", "peer's seconds", "ratio"]
    show("Formats that are only read: seconds from mount to unmount", head, rows)
    rows = [one_cat(bench, peer, image) for peer in peers]
    show(f"One `cat` among {MANY_FILES:,} files", ["format", "seconds", "peak MiB"], rows)
    shutil.rmtree(folder)
