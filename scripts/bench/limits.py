"""The sections that take platterfs alone: how it scales, and what its parts buy."""

import json
import mmap
import os
import random
import shutil
import subprocess
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from statistics import median

from compare import Bench, medians, show
from mounts import GIB, KIB, MIB, PLATTERFS, Driver, checker, make_image, mounted, run
from workloads import BIG, NOISE, create_names, make_tree, read_file, write_file


def scaling(bench: Bench) -> None:
    kinds: dict[str, Callable[[Path, int], None]] = {
        "5,000 small files": lambda folder, times: make_tree(folder / "t", 5000 * times, 4096),
        "a file of 128 MiB": lambda folder, times: write_file(folder / "f", 128 * MIB * times),
        "1,500 long names in a folder": lambda folder, times: create_names(folder / "d", 1500 * times),
    }

    def seconds(fmt: str, kind: str, times: int) -> float:
        with mounted(Driver("platterfs", fmt), bench.fresh_image(fmt, None, bench.work)) as mount:
            kinds[kind](mount.folder, times)
        return mount.seconds

    rows: list[list[object]] = []
    for kind in kinds:
        pairs = [
            medians(bench.repeat, lambda: seconds(fmt, kind, 1), lambda: seconds(fmt, kind, 10))
            for fmt in bench.formats()
        ]
        rows.append([kind, *(f"{large / small:.1f} ({small:.2f} s, {large:.2f} s)" for small, large in pairs)])
    show("The cost of ten times as much", ["writing", *bench.formats()], rows)


def allocate(path: Path, size: int) -> None:
    with open(path, "wb") as file:
        os.posix_fallocate(file.fileno(), 0, size)


def seek(bench: Bench) -> None:
    """Fills a volume with small files, removes every other, and puts one file in the gaps."""
    piece, size, image = 256 * KIB, 4 * GIB - MIB, bench.work / "run.img"
    rows: list[list[object]] = []
    for fmt in bench.formats():
        driver = Driver("platterfs", fmt)
        with mounted(driver, make_image(image, fmt, 9 * GIB)) as mount:
            count = 0
            while shutil.disk_usage(mount.folder).free > MIB:
                allocate(mount.folder / str(count), piece)
                count += 1
            for number in range(0, count, 2):
                (mount.folder / str(number)).unlink()
            allocate(mount.folder / "big", size)
        run(*checker(fmt), image)
        with mounted(driver, image) as mount:
            file, buffer = os.open(mount.folder / "big", os.O_RDONLY | os.O_DIRECT), mmap.mmap(-1, 4096)
            rng = random.Random(4)

            def read_near(start: int) -> float:
                at, began = start + rng.randrange(10_000) * 4096, time.perf_counter()
                os.preadv(file, [buffer], at)
                return (time.perf_counter() - began) * 1e6

            first = read_near(size - 40 * MIB)
            start, end = medians(5000, lambda: read_near(0), lambda: read_near(size - 40 * MIB))
            os.close(file)
        rows.append([fmt, f"{start:.1f}", f"{end:.1f}", f"{first:.0f}"])
    head = ["format", "near the start", "near the end", "the first read, near the end"]
    show("A 4 KiB read in a 4 GiB file of 256 KiB pieces: microseconds", head, rows)


def parallel(bench: Bench) -> None:
    rows: list[list[object]] = []
    for fmt in bench.formats():
        driver, image = Driver("platterfs", fmt), bench.fresh_image(fmt, None, bench.work)
        with mounted(driver, image) as mount:
            files = [mount.folder / name for name in "ab"]
            for path in files:
                write_file(path, BIG // 2)
            make_tree(mount.folder / "t", 10_000, 0)

        def read_both(threads: int) -> float:
            with mounted(driver, image) as mount, ThreadPoolExecutor(threads) as pool:
                list(pool.map(lambda path: read_file(path, BIG // 2), files))
            return mount.seconds

        in_turn, together = medians(bench.repeat, lambda: read_both(1), lambda: read_both(2))
        waits: list[float] = []
        with mounted(driver, image) as mount:
            stream = ["dd", "if=/dev/zero", f"of={mount.folder}/c", "bs=1M", "count=1024", "conv=fsync", "status=none"]
            with subprocess.Popen(stream) as writer:
                for folder in sorted((mount.folder / "t").iterdir()):
                    began = time.perf_counter()
                    for entry in os.scandir(folder):
                        entry.stat()
                    waits.append((time.perf_counter() - began) * 1e3)
                    time.sleep(0.01)
                    if writer.poll() is not None:
                        break
        rows.append([fmt, in_turn, together, f"{median(waits):.1f} ms, at most {max(waits):.0f} ms"])
    head = ["format", "two 256 MiB files in turn, s", "at once, s", "listing 100 uncached files during a 1 GiB write"]
    show("Side by side", head, rows)


def memory(bench: Bench) -> None:
    rows: list[list[object]] = []
    for fmt in bench.formats():
        driver, flags = Driver("platterfs", fmt), [] if fmt == "fat32" else ["-N250000"]
        image = make_image(bench.work / "run.img", fmt, 2 * GIB, None, *flags)
        with mounted(driver, image) as mount:
            for _ in range(10):
                write_file(mount.folder / "f", GIB)
                (mount.folder / "f").unlink()
            streaming = mount.memory("VmHWM")
            make_tree(mount.folder / "t", 200_000, 0)
            creating = mount.memory("VmHWM")
        with mounted(driver, image) as mount:
            run("find", mount.folder, "-size", "+1")
            walking, forgotten = mount.memory("VmHWM"), "needs root"
            if os.access("/proc/sys/vm/drop_caches", os.W_OK):
                Path("/proc/sys/vm/drop_caches").write_text("2")
                time.sleep(2)
                forgotten = f"{mount.memory('VmRSS'):.0f}"
        rows.append([fmt, f"{streaming:.0f}", f"{creating:.0f}", f"{walking:.0f}", forgotten])
    head = ["format", "streaming 10 GiB", "creating 200,000 files", "walking them", "after the kernel forgets"]
    show("The daemon's peak memory with a 64 MiB cache: MiB", head, rows)


def huge(bench: Bench) -> None:
    rows: list[list[object]] = []
    for fmt in bench.formats():
        # FAT32 ends just short of 2 TiB. Few inodes keep mke2fs quick.
        flags = ["-s64"] if fmt == "fat32" else ["-Tlargefile4"]
        image = make_image(bench.work / "run.img", fmt, 2048 * GIB - MIB, None, *flags)
        with mounted(Driver("platterfs", fmt), image) as mount:
            write_file(mount.folder / "f", MIB)
        rows.append([fmt, f"{mount.seconds:.3f}"])
    show("2 TiB: mount, write, fsync and unmount", ["format", "seconds"], rows)


def parts(bench: Bench) -> None:
    rows: list[list[object]] = []
    for workload in (w for w in bench.workloads if w.name in ("untar", "randwrite")):
        for fmt in bench.formats():
            for options in ["", "cache=256K", "nopoll"][: 3 if workload.name == "untar" else 1]:
                driver = Driver("platterfs", fmt, options)
                mounts = [bench.once(driver, workload, bench.work, stats=True) for _ in range(bench.repeat)]
                mount = sorted(mounts, key=lambda mount: mount.seconds)[len(mounts) // 2]
                cache, elevator = mount.last_stats["cache"], mount.last_stats["elevator"]
                rows.append([
                    f"{workload.name}, {fmt}", f"`{options}`" if options else "default",
                    f"{mount.seconds:.2f} ({mount.cpu_seconds:.2f})",
                    f"{cache['hits']:,} / {cache['misses']:,}", f"{cache['evictions']:,}", f"{elevator['barriers']:,}",
                    f"{elevator['clusters_written']:,} / {elevator['merged_writes']:,}",
                    f"{elevator['travel_bytes'] / GIB:.1f} / {elevator['arrival_order_travel_bytes'] / GIB:.1f}",
                ])  # fmt: skip
    head = ["workload", "options", "seconds (CPU)", "hits / misses", "evictions", "barriers"]
    show("The cache, the elevator and polling", [*head, "clusters / writes", "GiB of travel / in arrival order"], rows)


def churn(bench: Bench) -> None:
    """Keeps a 512 MiB volume 85% full while files of 4 KiB to 4 MiB come and go."""
    rows: list[list[object]] = []
    for fmt in bench.formats():
        for allocator in ["bitmap", "freelist"]:
            image, rng = make_image(bench.work / "run.img", fmt, 512 * MIB), random.Random(5)
            live: list[tuple[Path, int]] = []
            with mounted(Driver("platterfs", fmt, f"alloc={allocator}"), image) as mount:
                room, data = shutil.disk_usage(mount.folder).free * 85 // 100, memoryview(NOISE * 4)
                for number in range(8000):
                    size = int(4 * KIB * 1024 ** rng.random())
                    while size > room:
                        path, freed = live.pop(rng.randrange(len(live)))
                        path.unlink()
                        room += freed
                    live.append((mount.folder / str(number), size))
                    live[-1][0].write_bytes(data[:size])
                    room -= size
            run(*checker(fmt), image)
            fragmented = json.loads(run(PLATTERFS, "info", "--json", image))["fragmented_files"]
            rows.append([fmt, allocator, mount.seconds, f"{fragmented} of {len(live)}"])
    show("The allocators after 8,000 files", ["format", "allocator", "seconds", "fragmented files"], rows)
