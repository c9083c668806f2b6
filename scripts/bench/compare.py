"""The sections that time platterfs against other programs."""

import shutil
import sys
import tempfile
import time
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import geometric_mean, median

from mounts import BUILDS, FORMATS, GIB, PLATTERFS, Driver, Failed, Mount, checker, make_image, mounted, run, within
from workloads import Content, Workload, make_tree

TIME_LIMIT = 60


@dataclass
class Bench:
    work: Path
    content: Content
    workloads: list[Workload]
    drivers: list[Driver]
    repeat: int
    disk: Path
    show_requests: bool
    # The workloads and jobs that were asked for. Empty for all.
    names: list[str]

    def formats(self) -> list[str]:
        return [fmt for fmt in FORMATS if Driver("platterfs", fmt) in self.drivers]

    def fresh_image(self, fmt: str, content: str | None, folder: Path, size: int = 2 * GIB) -> Path:
        model = self.work / f"{fmt}-{content}-{size}.img"
        if not model.exists():
            make_image(model, fmt, size, self.content.folder(content) if content else None)
        image = folder / "run.img"
        image.unlink(missing_ok=True)
        run("cp", "--sparse=always", model, image)
        run("sync", image)
        if content == "big":
            # A virtual machine may hand free memory back to its host, and pays to touch it again.
            run("dd", "if=/dev/zero", "of=/dev/null", "bs=1G", "count=1")
        return image

    def once(self, driver: Driver, workload: Workload, folder: Path, stats: bool = False) -> Mount:
        image = self.fresh_image(driver.fmt, workload.content, folder, workload.size)
        if prepare := workload.prepare:
            with mounted(driver, image) as mount:
                within(TIME_LIMIT, lambda: prepare(mount.folder))
        with mounted(driver, image) as mount:
            within(TIME_LIMIT, lambda: workload.work(mount.folder))
            if stats:
                run("sync", mount.folder)
                mount.stats()
        try:
            run(*checker(driver.fmt), image)
        except Failed as failure:
            raise Failed(f"{mount.seconds:.2f}, not clean", *failure.args[1:]) from failure
        return mount


def show(title: str, head: Sequence[object], rows: Iterable[Sequence[object]]) -> None:
    print(f"\n### {title}\n")
    for row in [head, ["---"] * len(head), *rows]:
        cells = (f"{cell:.2f}" if isinstance(cell, float) else str(cell) for cell in row)
        print("|", " | ".join(cells), "|", flush=True)


def table(bench: Bench, folder: Path | None = None, title: str = "Mounts") -> dict[tuple[str, Driver], float]:
    """Drivers take turns. One that fails a workload is not given it again, and fusefat, which
    takes minutes, gets a single round. Returns the median seconds."""
    runs: dict[tuple[str, Driver], list[Mount]] = {}
    failures: dict[tuple[str, Driver], str] = {}
    for workload in bench.workloads:
        for driver in bench.drivers * bench.repeat:
            key, is_ours = (workload.name, driver), driver.program == "platterfs"
            if key in failures or key in runs and driver.program == "fusefat":
                continue
            try:
                mount = bench.once(driver, workload, folder or bench.work, driver.program in BUILDS and bench.show_requests)
            except Failed as failure:
                if is_ours:
                    raise
                failures[key] = failure.args[0]
                continue
            runs.setdefault(key, []).append(mount)
            requests = {k: n for k, n in mount.last_stats.get("requests", {}).items() if n}
            print(f"{workload.name} {driver}: {mount.seconds:.2f} s", requests or "", file=sys.stderr)
    wall = {key: median(m.seconds for m in mounts) for key, mounts in runs.items() if key not in failures}

    def cell(key: tuple[str, Driver]) -> str:
        if key in failures:
            return failures[key]
        cpu = median(mount.cpu_seconds for mount in runs[key])
        return f"{wall[key]:.2f}" + ("" if key[1].program == "kernel" else f" ({cpu:.2f})")

    rows = [[w.title, *(cell((w.name, d)) for d in bench.drivers)] for w in bench.workloads]
    show(f"{title}: seconds, and the daemon's CPU seconds", ["workload", *bench.drivers], rows)

    ratios: list[list[object]] = []
    for ours in (driver for driver in bench.drivers if driver.program == "platterfs"):
        for peer in (driver for driver in bench.drivers if driver.program != "platterfs"):
            each = [(wall[w.name, ours] / wall[w.name, peer], w.name) for w in bench.workloads if (w.name, peer) in wall]
            if each and (peer.fmt == ours.fmt or peer.fmt == "ext2"):
                mean, (worst, where) = geometric_mean(ratio for ratio, _ in each), max(each)
                ratios.append([ours, peer, len(each), mean, 1 / mean, f"{worst:.2f} ({where})"])
    head = ["driver", "against", "workloads", "time taken", "times as fast", "worst time taken"]
    show(f"{title}: ratios, by geometric mean", head, ratios)
    return wall


def disk(bench: Bench) -> None:
    with tempfile.TemporaryDirectory(prefix="platterfs-bench-", dir=bench.disk) as folder:
        table(bench, Path(folder).resolve(), "On a disk")


def medians(repeat: int, *contenders: Callable[[], float]) -> list[float]:
    rounds = [[contender() for contender in contenders] for _ in range(repeat)]
    return [median(times) for times in zip(*rounds)]


def timed(*command: object) -> float:
    start = time.perf_counter()
    run(*command)
    return time.perf_counter() - start


def check(bench: Bench) -> None:
    rows: list[list[object]] = []
    for files in [10_000, 100_000]:
        tree = bench.work / "many"
        make_tree(tree, files, largest=4096)
        for fmt in bench.formats():
            image = bench.work / "run.img"
            make_image(image, fmt, files * 2 * GIB // 50_000, tree)
            ours, theirs = medians(
                bench.repeat, lambda: timed(PLATTERFS, "fsck", image), lambda: timed(*checker(fmt), image)
            )
            rows.append([fmt, f"{files:,}", f"{ours:.3f}", f"{theirs:.3f}", ours / theirs])
        shutil.rmtree(tree)
    show("Checking: seconds", ["format", "files", "platterfs fsck", "fsck.fat -n or e2fsck -fn", "ratio"], sorted(rows))


def copy(bench: Bench) -> None:
    source, image = bench.content.folder("small"), bench.work / "run.img"

    def fill(fmt: str, is_formatted: bool, *command: object) -> float:
        if is_formatted:
            make_image(image, fmt, 2 * GIB)
        else:
            image.unlink(missing_ok=True)
        seconds = timed(*command)
        run(*checker(fmt), image)
        return seconds

    rows: list[list[object]] = []
    for fmt in bench.formats():
        mkfs = [PLATTERFS, "mkfs", "--type", fmt, "--size", "2G", "--cluster-size", "4K", "--from", source, image]
        mcopy = ["mcopy", "-s", "-i", image, source / "tree", "::"]
        mke2fs = ["mke2fs", "-qF", "-t", fmt, "-b4096", "-d", source, image, "2G"]
        put, made, theirs = medians(
            bench.repeat,
            lambda: fill(fmt, True, PLATTERFS, "put", image, source / "tree", "/"),
            lambda: fill(fmt, False, *mkfs),
            lambda: fill(fmt, True, *mcopy) if fmt == "fat32" else fill(fmt, False, *mke2fs),
        )
        rows.append([fmt, put, made, theirs, f"{put / theirs:.2f}, {made / theirs:.2f}"])
    show("Copying 10,000 files in: seconds", ["format", "put", "mkfs --from", "mcopy -s or mke2fs -d", "ratios"], rows)
