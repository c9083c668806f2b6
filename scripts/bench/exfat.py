"""Times exFAT beside our own FAT32 and beside exfat-fuse."""

import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median

from compare import TIME_LIMIT, Bench, show
from mounts import Driver, Failed, is_mounted, run, within
from workloads import Workload


def exfat_fuse(bench: Bench, workload: Workload) -> float:
    """It takes only a block device, and its unmount returns when all is written."""
    image, folder = bench.fresh_image("exfat", workload.content, bench.work, workload.size), bench.work / "exfat.mnt"
    folder.mkdir(exist_ok=True)
    device = run("losetup", "--find", "--show", image).strip()

    def session(step: Callable[[Path], object]) -> float:
        start = time.perf_counter()
        run("mount.exfat-fuse", device, folder)
        try:
            within(TIME_LIMIT, lambda: step(folder))
            run("umount", folder)
        finally:
            if is_mounted(folder):
                run("umount", "--lazy", folder)
        return time.perf_counter() - start

    try:
        if workload.prepare:
            session(workload.prepare)
        return session(workload.work)
    finally:
        run("losetup", "--detach", device)


def exfat(bench: Bench) -> None:
    """The three take turns. exfat-fuse, which can take minutes, gets a single round."""
    has_peer = os.geteuid() == 0
    if not has_peer:
        print("bench.sh: leaving out exfat-fuse, whose loop device needs root", file=sys.stderr)
    drivers = [Driver("platterfs", "exfat"), Driver("platterfs", "fat32")]
    rows: list[list[object]] = []
    for workload in bench.workloads:
        rounds = [[bench.once(it, workload, bench.work) for it in drivers] for _ in range(bench.repeat)]
        ours, fat = (median(mount.seconds for mount in mounts) for mounts in zip(*rounds))
        cpu, fat_cpu = (median(mount.cpu_seconds for mount in mounts) for mounts in zip(*rounds))
        peer: list[object] = ["not run", ""]
        if has_peer:
            try:
                seconds = exfat_fuse(bench, workload)
                peer = [seconds, ours / seconds]
            except Failed as failure:
                peer = [failure.args[0], ""]
        rows.append([workload.title, ours, fat, ours / fat, cpu / fat_cpu, *peer])
        print(*rows[-1], file=sys.stderr)
    show("exFAT: seconds", ["workload", "exFAT", "FAT32", "ratio", "ratio of CPU", "exfat-fuse", "ratio"], rows)
