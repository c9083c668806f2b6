"""`platterfs put --tar` beside tar on a loop mount."""

import os
import tempfile
import time
from functools import partial
from pathlib import Path

from compare import Bench, medians, show, timed
from mounts import MIB, PLATTERFS, Driver, make_image, mounted, run
from workloads import make_tree

FILES = 20_000


def blank_image(folder: Path) -> Path:
    return make_image(folder / "disk.img", "ext4", 1024 * MIB)


def our_seconds(folder: Path) -> float:
    image = blank_image(folder)
    seconds = timed(PLATTERFS, "put", "--tar", image, folder / "tree.tar", "/")
    run("e2fsck", "-fn", image)
    return seconds


def their_seconds(folder: Path) -> float:
    """The mount and the unmount count, since our time includes opening and saving the image."""
    image = blank_image(folder)
    start = time.perf_counter()
    with mounted(Driver("kernel", "ext4"), image) as mount:
        run("tar", "-xf", folder / "tree.tar", "-C", mount.folder, as_root=True)
    return time.perf_counter() - start


def untar(bench: Bench) -> None:
    rows: list[list[object]] = []
    for place, parent in [("tmpfs", bench.work), ("disk", bench.disk)]:
        with tempfile.TemporaryDirectory(prefix="platterfs-bench-", dir=parent) as name:
            folder = Path(name)
            make_tree(folder / "tree", FILES)
            run("tar", "-cf", folder / "tree.tar", "-C", folder / "tree", ".")
            os.sync()
            we, they = medians(bench.repeat, partial(our_seconds, folder), partial(their_seconds, folder))
            rows.append([place, we, they, we / they])
    show(f"Unpacking {FILES:,} files: seconds", ["on", "put --tar", "tar on a loop mount", "ratio"], rows)
