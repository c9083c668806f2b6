"""`platterfs build` beside genimage, and how its time and memory grow."""

import os
import shutil
import subprocess
import tempfile
import time
from functools import partial
from pathlib import Path

from compare import Bench, medians, show
from mounts import MIB, PLATTERFS, Failed, run
from workloads import make_tree, write_file

FILES = 20_000

LAYOUT = """table = "gpt"
[[partition]]
type = "efi"
format = "fat32"
size = "64M"
from = "input/boot"
[[partition]]
format = "ext4"
size = "{size}M"
from = "{root}"
"""

GENIMAGE = """image boot.vfat {{ vfat {{ extraargs = "-F 32" }} size = 64M mountpoint = "/boot" }}
image root.ext4 {{ ext4 {{ use-mke2fs = true }} size = {size}M mountpoint = "/root" }}
image disk.img {{
    hdimage {{ partition-table-type = "gpt" align = 1M }}
    partition boot {{ image = "boot.vfat" partition-type-uuid = "U" }}
    partition root {{ image = "root.ext4" partition-type-uuid = "L" }}
}}
"""


def measure(folder: Path, *command: object) -> tuple[float, float]:
    """Seconds and peak MiB of a command that makes `out/disk.img`."""
    for name in ["out", "tmp"]:
        shutil.rmtree(folder / name, ignore_errors=True)
        (folder / name).mkdir()
    timed = ["time", "-f", "%M", "-o", "peak", *map(str, command)]
    start = time.perf_counter()
    done = subprocess.run(timed, cwd=folder, capture_output=True, errors="replace", check=False)
    seconds = time.perf_counter() - start
    if done.returncode:
        raise Failed(f"{command[0]} failed", done.stderr[-500:])
    run("e2fsck", "-fn", f"{folder}/out/disk.img?offset={65 * MIB}")
    return seconds, int((folder / "peak").read_text()) / 1024


def ours(folder: Path, size: int, root: str = "input/root") -> tuple[float, float]:
    (folder / "disk.toml").write_text(LAYOUT.format(size=size, root=root))
    return measure(folder, os.path.abspath(PLATTERFS), "build", "disk.toml", "out/disk.img")


def our_seconds(folder: Path, size: int, root: str = "input/root") -> float:
    return ours(folder, size, root)[0]


def their_seconds(folder: Path, size: int) -> float:
    (folder / "genimage.cfg").write_text(GENIMAGE.format(size=size))
    return measure(folder, "genimage", "--rootpath", "input", "--tmppath", "tmp", "--outputpath", "out")[0]


def build(bench: Bench) -> None:
    rows: list[list[object]] = []
    for place, parent in [("tmpfs", bench.work), ("disk", bench.disk)]:
        with tempfile.TemporaryDirectory(prefix="platterfs-bench-", dir=parent) as name:
            folder = Path(name)
            make_tree(folder / "input/boot", 100)
            make_tree(folder / "input/root", FILES)
            os.sync()
            we, they = medians(bench.repeat, partial(our_seconds, folder, 512), partial(their_seconds, folder, 512))
            rows.append([place, we, they, we / they])
    show(f"Building a disk of {FILES:,} files: seconds", ["on", "platterfs build", "genimage", "ratio"], rows)


def growth(bench: Bench) -> None:
    with tempfile.TemporaryDirectory(dir=bench.work) as name:
        folder = Path(name)
        make_tree(folder / "input/boot", 1)
        make_tree(folder / "few", FILES, largest=4096)
        make_tree(folder / "many", 10 * FILES, largest=4096)
        few, many = medians(
            bench.repeat, partial(our_seconds, folder, 256, "few"), partial(our_seconds, folder, 2560, "many")
        )
        show("Building: seconds", [f"{FILES:,} files", f"{10 * FILES:,} files", "ratio"], [[few, many, many / few]])
        shutil.rmtree(folder / "many")
        rows: list[list[object]] = []
        for size in [100, 1000]:
            (folder / "large").mkdir(exist_ok=True)
            (folder / "large/file").unlink(missing_ok=True)
            write_file(folder / "large/file", size * MIB)
            run("tar", "--zstd", "-cf", folder / "large.tar.zst", "-C", folder / "large", ".")
            rows.append([size, *(ours(folder, 1200, root)[1] for root in ["large", "large.tar.zst"])])
        show("Building: peak MiB of memory", ["MiB of content", "from a folder", "from a compressed archive"], rows)
