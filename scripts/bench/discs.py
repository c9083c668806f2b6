"""Reading a whole ISO 9660 disc, against fuseiso."""

from pathlib import Path
from statistics import median

from compare import TIME_LIMIT, Bench, show
from mounts import Driver, Failed, Mount, mounted, run, within


class Fuseiso(Driver):
    def command(self, image: Path, folder: Path) -> list[str | Path]:
        return ["fuseiso", "-n", image, folder, "-f"]


def checksum(folder: Path) -> str:
    """Reads every file, in the order of their names."""
    script = 'set -o pipefail; cd "$0"; find . -type f -print0 | sort -z | xargs -0 cat | cksum'
    return run("bash", "-c", script, folder)


def once(driver: Driver, image: Path, expected: str) -> Mount:
    def read(folder: Path) -> None:
        if checksum(folder) != expected:
            raise Failed("wrong bytes")

    with mounted(driver, image) as mount:
        within(TIME_LIMIT, lambda: read(mount.folder))
    return mount


def discs(bench: Bench) -> None:
    drivers = [Driver("platterfs", "iso9660"), Fuseiso("fuseiso", "iso9660")]
    rows: list[list[object]] = []
    for content, title in [("big", "one large file"), ("tree", "a tree of small files")]:
        folder, image = bench.content.folder(content), bench.work / "disc.iso"
        run("xorriso", "-as", "mkisofs", "-R", "-J", "-o", image, folder)
        expected = checksum(folder)
        rounds = [[once(driver, image, expected) for driver in drivers] for _ in range(bench.repeat)]
        image.unlink()
        wall = [median(mount.seconds for mount in mounts) for mounts in zip(*rounds)]
        cpu = [median(mount.cpu_seconds for mount in mounts) for mounts in zip(*rounds)]
        rows.append([title, *(f"{w:.2f} ({c:.2f})" for w, c in zip(wall, cpu)), wall[1] / wall[0]])
    show("A whole disc: seconds, and the daemon's CPU seconds", ["disc", *drivers, "times as fast"], rows)
