"""Tests platterfs on volumes that Linux wrote, grew while mounted, and left by a power cut.

    main.py PLATTERFS ext|fat|exfat FIRST..END

Run it as root, in a mount namespace of its own (`unshare -m`). The seed fixes the volume and the work,
but not which writes Linux had finished. So the image of each failure is kept, and its path printed.
"""

import json
import os
import shutil
import sys
import tempfile
from collections import Counter
from pathlib import Path

import peers
from guest import MAX_DISKS, run_guest
from judge import judge
from volumes import Volume, volume_of

from files import Node


def run_batch(binary: str, volumes: list[Volume], job: Path, counts: Counter[str]) -> None:
    for volume in volumes:
        with open(job / f"{volume.name}.img", "wb") as image:
            image.truncate(volume.image_bytes)
        peers.succeed(*volume.mkfs, image.name, *volume.mkfs_suffix)
    report = json.loads(run_guest(job, volumes))
    for volume in volumes:
        state = job / f"{volume.name}.img"
        written = {path: Node(*node) for path, node in report[volume.name]["tree"].items()}
        counts["volumes"] += 1
        counts["crashed"] += volume.crashes
        counts["grown online"] += report[volume.name]["has_grown"]
        try:
            judge(binary, volume, state, written, counts)
        except peers.Fault as fault:
            counts["failures"] += 1
            kept = shutil.move(state, tempfile.mkdtemp(prefix="platterfs-kernel-state-"))
            ending = "a power cut" if volume.crashes else "an unmount"
            print(f"FAILED {kept}: {' '.join(volume.mkfs)}, -o {volume.mount_options}, {ending}\n{fault}\n", flush=True)


def main() -> None:
    if len(sys.argv) != 4:
        sys.exit(__doc__)
    binary = os.path.abspath(sys.argv[1])
    first, end = map(int, sys.argv[3].split(".."))
    os.environ.update(PATH=f"{os.environ['PATH']}:/usr/sbin:/sbin", LC_ALL="C.UTF-8", MTOOLS_SKIP_CHECK="1")
    os.umask(0o022)
    counts: Counter[str] = Counter()
    for start in range(first, end, MAX_DISKS):
        volumes = [volume_of(sys.argv[2], seed) for seed in range(start, min(start + MAX_DISKS, end))]
        with tempfile.TemporaryDirectory(prefix="platterfs-job-") as job:
            run_batch(binary, volumes, Path(job), counts)
        print(f"to seed {volumes[-1].seed}:", ", ".join(f"{name}: {n}" for name, n in counts.items() if n), flush=True)
    sys.exit(1 if counts["failures"] or not counts["volumes"] else 0)


if __name__ == "__main__":
    main()
