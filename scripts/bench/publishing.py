"""The section that times the formats in which `clone` publishes a disk, and `clone --rescue`."""

import shutil
from collections.abc import Callable

from compare import Bench, medians, show, timed
from containers import make_files, need
from mounts import MIB, PLATTERFS, make_image


def publish(bench: Bench, size: int = 256 * MIB) -> None:
    need({"qemu-img": "qemu-utils", "ddrescue": "gddrescue"})
    tree = make_files(bench.work / "files", size)
    image = make_image(bench.work / "run.img", "ext4", 4 * size, tree)
    shutil.rmtree(tree)
    copy = bench.work / "copy"
    mapfile = bench.work / "copy.map"

    def fresh(*command: object) -> Callable[[], float]:
        def once() -> float:
            copy.unlink(missing_ok=True)
            mapfile.unlink(missing_ok=True)
            return timed(*command)

        return once

    convert = ["qemu-img", "convert", image, copy]
    jobs: list[tuple[str, list[object]]] = [
        ("--format qcow2 --compress", [*convert, "-c", "-O", "qcow2"]),
        ("--format vmdk", [*convert, "-O", "vmdk", "-o", "subformat=streamOptimized"]),
        ("--format vhd", [*convert, "-O", "vpc"]),
        ("--format gz", ["sh", "-c", 'gzip <"$0" >"$1"', image, copy]),
        ("--rescue", ["ddrescue", "-q", "--sparse", image, copy, mapfile]),
    ]
    rows: list[list[object]] = []
    for flags, peer in jobs:
        ours, theirs = medians(bench.repeat, fresh(PLATTERFS, "clone", *flags.split(), image, copy), fresh(*peer))
        rows.append([flags, ours, theirs, ours / theirs])
    head = ["clone", "platterfs", "qemu-img, gzip or ddrescue", "ratio"]
    show(f"Publishing {size // MIB} MiB of files: seconds", head, rows)
    for file in [image, copy, mapfile]:
        file.unlink(missing_ok=True)
