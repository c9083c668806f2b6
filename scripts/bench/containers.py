"""The sections that time containers and `clone`."""

import os
import random
import shutil
import subprocess
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path
from statistics import geometric_mean

from compare import TIME_LIMIT, Bench, medians, show, timed
from mounts import GIB, MIB, PLATTERFS, Driver, Failed, make_image, mounted, run, within
from workloads import Workload


def need(packages: dict[str, str]) -> None:
    for program, package in packages.items():
        if not shutil.which(program):
            raise Failed(f"first install {package}")


def measured(*command: object) -> tuple[float, float]:
    """Seconds, and the peak of resident memory in MiB. The peak is never below this script's own."""
    words = [str(word) for word in command]
    start = time.perf_counter()
    child = subprocess.Popen(words, stdout=subprocess.DEVNULL)
    _, status, usage = os.wait4(child.pid, 0)
    child.returncode = os.waitstatus_to_exitcode(status)
    if child.returncode:
        raise Failed(f"{' '.join(words)} failed")
    return time.perf_counter() - start, usage.ru_maxrss / 1024


def make_files(folder: Path, size: int) -> Path:
    """Files of 4 MiB that compress to about a third, and one small file."""
    folder.mkdir()
    rng = random.Random(1)
    words = [rng.randbytes(rng.randrange(8, 40)) for _ in range(4096)]
    # They repeat too far apart for any compressor to notice.
    texts = [b"".join(rng.choices(words, k=150_000))[: 3 * MIB] for _ in range(8)]
    for number in range(size // (4 * MIB)):
        (folder / f"{number:04}").write_bytes(texts[number % len(texts)] + rng.randbytes(MIB))
    (folder / "small").write_text("small\n")
    return folder


def time_mount(bench: Bench, fmt: str, workload: Workload, is_qcow2: bool) -> float:
    driver = Driver("platterfs", fmt)
    image = bench.fresh_image(fmt, workload.content, bench.work, workload.size)
    if prepare := workload.prepare:
        with mounted(driver, image) as mount:
            prepare(mount.folder)
    if is_qcow2:
        packed = image.with_suffix(".qcow2")
        run("qemu-img", "convert", "-O", "qcow2", image, packed)
        packed.rename(image)
    with mounted(driver, image) as mount:
        within(TIME_LIMIT, lambda: workload.work(mount.folder))
    if is_qcow2:
        run("qemu-img", "check", image)
    return mount.seconds


def qcow2(bench: Bench) -> None:
    need({"qemu-img": "qemu-utils"})
    rows: list[list[object]] = []
    for fmt in bench.formats():
        ratios: list[float] = []
        for workload in bench.workloads:
            once = partial(time_mount, bench, fmt, workload)
            raw, packed = medians(bench.repeat, partial(once, False), partial(once, True))
            ratios.append(packed / raw)
            rows.append([fmt, workload.title, raw, packed, packed / raw])
        rows.append([fmt, "geometric mean", "", "", geometric_mean(ratios)])
    show("qcow2 against raw: seconds", ["format", "workload", "raw", "qcow2", "ratio"], rows)


def compressed(bench: Bench) -> None:
    need({"xz": "xz-utils", "zstd": "zstd"})
    tree = make_files(bench.work / "files", 768 * MIB)
    image, packed = make_image(bench.work / "run.img", "ext4", GIB, tree), bench.work / "packed"
    shutil.rmtree(tree)
    rows: list[list[object]] = []
    for name, tool, flags in [
        ("xz, blocks of 24 MiB", "xz", ["-0", "-T0", "--block-size=24MiB"]),
        ("xz, one block", "xz", ["-0", "-T1"]),
        ("zstd, one frame", "zstd", ["-1"]),
        ("gzip", "gzip", ["-1"]),
    ]:
        with open(packed, "wb") as out:
            subprocess.run([tool, *flags, "-c", str(image)], stdout=out, check=True)
        (ours, memory), (theirs, _) = measured(PLATTERFS, "cat", packed, "small"), measured(tool, "-dc", packed)
        rows.append([name, ours, theirs, ours / theirs, round(memory)])
        # Joined to itself, the file holds a disk of ten times the size.
        with open(bench.disk / f"platterfs-bench-{os.getpid()}", "w+b") as large:
            os.unlink(large.name)
            for _ in range(10):
                with open(packed, "rb") as part:
                    shutil.copyfileobj(part, large)
            large.flush()
            rows[-1].append(round(measured(PLATTERFS, "cat", f"/proc/{os.getpid()}/fd/{large.fileno()}", "small")[1]))
    packed.unlink()
    head = ["1 GiB image", "platterfs cat", "unpacking it all", "ratio", "MiB", "MiB at 10 GiB"]
    show("One small file from a compressed image: seconds and memory", head, rows)


def clone(bench: Bench) -> None:
    need({"partclone.ext4": "partclone"})
    tree, copy = make_files(bench.work / "files", 512 * MIB), bench.work / "copy"

    def fresh(*command: object) -> Callable[[], float]:
        def once() -> float:
            copy.unlink(missing_ok=True)
            return timed(*command)

        return once

    rows: list[list[object]] = []
    for fmt in bench.formats():
        image = make_image(bench.work / "run.img", fmt, 4 * GIB, tree)
        log = bench.work / "partclone.log"
        peers = [fresh(f"partclone.{fmt}", "-q", "-c", "-L", log, "-s", image, "-o", copy)]
        peers += [fresh("e2image", "-ra", image, copy)] if fmt != "fat32" else []
        ours, *theirs = medians(bench.repeat, fresh(PLATTERFS, "clone", image, copy), *peers)
        rows.append([fmt, ours, *theirs, *[""] * (2 - len(theirs)), ours / min(theirs)])
    show("Cloning 512 MiB of files: seconds", ["format", "platterfs", "partclone", "e2image -ra", "ratio"], rows)

    rows = []
    huge = make_image(bench.work / "huge.img", "ext4", 1024 * GIB, tree, "-Elazy_journal_init")
    for output in ["raw", "qcow2", "simg", "zst", "xz"]:
        copy.unlink(missing_ok=True)
        before = os.times()
        seconds, memory = measured(PLATTERFS, "clone", "--format", output, huge, copy)
        cpu = sum(os.times()[2:4]) - sum(before[2:4])
        rows.append([output, seconds, cpu / seconds, round(memory)])
    show("Cloning an ext4 volume of 1 TiB with those files", ["to", "seconds", "cores busy", "MiB"], rows)
    shutil.rmtree(tree)
    huge.unlink()
    copy.unlink()
