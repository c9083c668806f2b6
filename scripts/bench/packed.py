"""Reading all of a SquashFS or EROFS image, or of a compressed one, against the usual tools."""

import shutil
from collections.abc import Callable
from functools import partial
from pathlib import Path

from compare import Bench, medians, show, timed
from containers import make_files, need
from discs import checksum, once
from mounts import GIB, MIB, PLATTERFS, Driver, make_image, run

LARGE_FILES = 256 * MIB
DISK = GIB


class Squashfuse(Driver):
    def command(self, image: Path, folder: Path) -> list[str | Path]:
        return ["squashfuse", "-f", image, folder]


def into(copy: Path, *command: object) -> Callable[[], float]:
    """Times a command that makes the folder `copy`, and removes that."""

    def timer() -> float:
        seconds = timed(*command)
        shutil.rmtree(copy)
        return seconds

    return timer


def mount_seconds(driver: Driver, image: Path, expected: str) -> float:
    return once(driver, image, expected).seconds


def packed(bench: Bench) -> None:
    need({"unsquashfs": "squashfs-tools", "squashfuse": "squashfuse", "fsck.erofs": "erofs-utils"})
    image = bench.work / "packed.img"
    copy = bench.work / "copy"
    large = make_files(bench.work / "files", LARGE_FILES)
    get = into(copy, PLATTERFS, "get", image, "/", copy)
    drivers = [Driver("platterfs", "squashfs"), Squashfuse("squashfuse", "squashfs")]
    rows: list[list[object]] = []

    def compare(title: list[str], ours: Callable[[], float], theirs: Callable[[], float]) -> None:
        our_time, their_time = medians(bench.repeat, ours, theirs)
        rows.append([*title, our_time, their_time, our_time / their_time])

    for files, folder in [("large", large), ("small", bench.content.folder("tree"))]:
        expected = checksum(folder)
        for compressor in ["gzip", "zstd", "xz"]:
            run("mksquashfs", folder, image, "-noappend", "-no-duplicates", "-comp", compressor)
            name = f"SquashFS, {compressor}"
            compare([name, files, "unsquashfs"], get, into(copy, "unsquashfs", "-n", "-d", copy, image))
            ours, theirs = (partial(mount_seconds, driver, image, expected) for driver in drivers)
            compare([name, files, "squashfuse"], ours, theirs)
        for name, flags in [("EROFS, plain", []), ("EROFS, LZ4", ["-zlz4"])]:
            run("mkfs.erofs", *flags, image, folder)
            compare([name, files, "fsck.erofs"], get, into(copy, "fsck.erofs", f"--extract={copy}", image))
    image.unlink()
    shutil.rmtree(large)
    head = ["image", "files", "peer", "platterfs", "the peer", "ratio"]
    show("Every file of an image, by `get` or through a mount: seconds", head, rows)


def unpack(bench: Bench) -> None:
    need({"zstd": "zstd", "zip": "zip", "unzip": "unzip"})
    tree = make_files(bench.work / "files", DISK * 3 // 4)
    image = make_image(bench.work / "run.img", "ext4", DISK, tree)
    shutil.rmtree(tree)
    archive = bench.work / "packed"
    unpacked = bench.work / "unpacked.img"
    copy = bench.work / "copy"
    rows: list[list[object]] = []
    for name, packer, unpacker in [
        ("zstd, one frame", 'zstd -1 -c "$0" >"$1"', 'zstd -dq "$0" -o "$1"'),
        ("gzip", 'gzip -1 -c "$0" >"$1"', 'gzip -dc <"$0" >"$1"'),
        ("zip", 'zip -1 -qj - "$0" >"$1"', 'unzip -p "$0" >"$1"'),
    ]:
        run("sh", "-c", packer, image, archive)
        both = f'{unpacker} && "$2" get "$1" / "$3" && rm "$1"'
        ours, theirs = medians(
            bench.repeat,
            into(copy, PLATTERFS, "get", archive, "/", copy),
            into(copy, "sh", "-c", both, archive, unpacked, PLATTERFS, copy),
        )
        rows.append([name, ours, theirs, ours / theirs])
    archive.unlink()
    image.unlink()
    head = ["1 GiB image", "platterfs get", "unpacking, then get", "ratio"]
    show("A whole volume from a compressed image: seconds", head, rows)
