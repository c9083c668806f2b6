"""Times platterfs against its peers, and prints Markdown tables."""

import argparse
import os
import signal
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path

import building
import compare
import containers
import discs
import exfat
import jobs
import limits
import mappers
import packed
import publishing
import read_only
import resizing
import untar
from mounts import BUILDS, FORMATS, Driver, Failed, become
from workloads import Content, workloads

SECTIONS: dict[str, Callable[[compare.Bench], object]] = {
    "table": compare.table,
    "disk": compare.disk,
    "jobs": jobs.jobs,
    "exfat": exfat.exfat,
    "check": compare.check,
    "copy": compare.copy,
    "qcow2": containers.qcow2,
    "compressed": containers.compressed,
    "clone": containers.clone,
    "publish": publishing.publish,
    "luks": mappers.luks,
    "scan": mappers.scan,
    "resize": resizing.resize,
    "discs": discs.discs,
    "packed": packed.packed,
    "unpack": packed.unpack,
    "read-only": read_only.read_only,
    "build": building.build,
    "growth": building.growth,
    "scaling": limits.scaling,
    "seek": limits.seek,
    "parallel": limits.parallel,
    "memory": limits.memory,
    "huge": limits.huge,
    "parts": limits.parts,
    "churn": limits.churn,
    "untar": untar.untar,
}
USUAL = [Driver("platterfs", fmt) for fmt in FORMATS]
USUAL += [Driver("fuse2fs", "ext2"), Driver("fusefat", "fat32"), Driver("kernel", "ext2")]
ON_REQUEST = [Driver("fuse2fs", "ext4"), Driver("kernel", "ext4")]
FOR_JOBS = [Driver("platterfs", "fat32"), Driver("platterfs", "ext4"), *ON_REQUEST]


def main() -> None:
    parser = argparse.ArgumentParser(prog="bench.sh", description=__doc__)
    parser.add_argument("sections", nargs="*", help=f"all, or any of: {' '.join(SECTIONS)} [table]")
    parser.add_argument("-w", "--workloads", default="", help="such as write,untar [all]")
    parser.add_argument("-d", "--drivers", default="", help="such as platterfs,kernel-ext4 [six of eight]")
    parser.add_argument("-n", "--repeat", type=int, default=5, help="runs to take the median of [5]")
    parser.add_argument("--tmpfs", type=Path, default="/dev/shm", help="needs 5 GiB [/dev/shm]")
    parser.add_argument("--disk", type=Path, default="/var/tmp", help="for `disk` and `jobs` [/var/tmp]")
    parser.add_argument("--requests", action="store_true", help="print the requests of each run")
    parser.add_argument("--against", type=Path, help="another build of platterfs, to take turns with this one")
    parser.add_argument("--user", help="as root: run all but the kernel's mounting as this user")
    args = parser.parse_args()
    # Unwinding unmounts and removes the images.
    signal.signal(signal.SIGTERM, lambda _signal, _frame: sys.exit(1))

    def chosen(names: list[str], known: list[str]) -> list[str]:
        for name in names:
            if name and name not in known:
                parser.error(f"`{name}` is not one of: {', '.join(dict.fromkeys(known))}")
        return [name for name in names if name]

    sections = chosen(args.sections, [*SECTIONS, "all"]) or ["table"]
    names = chosen(args.drivers.split(","), [n for d in USUAL + ON_REQUEST for n in (d.program, str(d))])
    drivers = [d for d in USUAL if not names or d.program in names or str(d) in names]
    drivers += [d for d in ON_REQUEST if str(d) in names]
    if not names and sections == ["jobs"]:
        drivers = FOR_JOBS
    if args.against:
        BUILDS["other"] = str(args.against.resolve())
        drivers = drivers + [Driver("other", d.fmt) for d in drivers if d.program == "platterfs"]
    if os.geteuid() and any(driver.program == "kernel" for driver in drivers):
        print("bench.sh: leaving out the kernel, whose loop mount needs root", file=sys.stderr)
        drivers = [driver for driver in drivers if driver.program != "kernel"]
    if args.user:
        become(args.user)

    with tempfile.TemporaryDirectory(prefix="platterfs-bench-", dir=args.tmpfs) as folder:
        content = Content(Path(folder).resolve())
        every = workloads(content)
        names = chosen(args.workloads.split(","), [workload.name for workload in every + jobs.every_job(content)])
        picked = [workload for workload in every if not names or workload.name in names]
        repeat = max(args.repeat, 1)
        bench = compare.Bench(content.work, content, picked, drivers, repeat, args.disk, args.requests, names)
        for section in SECTIONS if "all" in sections else sections:
            try:
                SECTIONS[section](bench)
            except Failed as failure:
                sys.exit(f"bench.sh: {section}: " + "\n".join(failure.args))


if __name__ == "__main__":
    main()
