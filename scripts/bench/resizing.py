"""The section that times `resize`."""

import shutil
import subprocess
from collections.abc import Callable

from compare import Bench, medians, show, timed
from containers import make_files, measured
from mounts import GIB, MIB, PLATTERFS, Driver, make_image, mounted, run


def resize(bench: Bench) -> None:
    """Both sides check the volume first, as resize2fs demands."""
    tree, image = make_files(bench.work / "files", 256 * MIB), bench.work / "run.img"
    rows: list[list[object]] = []
    for fmt in ["ext2", "ext4"]:
        master = make_image(bench.work / "master.img", fmt, 2 * GIB)
        # Directories spread over all groups, and their files with them.
        with mounted(Driver("platterfs", fmt), master) as mount:
            for file in sorted(tree.iterdir()):
                folder = mount.folder / file.name
                folder.mkdir()
                shutil.copy(file, folder)
                for number in range(200):
                    (folder / f"small-{number}").write_bytes(bytes([number]) * 3000)

        def fresh(*commands: list[object]) -> Callable[[], float]:
            def once() -> float:
                subprocess.run(["cp", "--sparse=always", master, image], check=True)
                seconds = sum(timed(*command) for command in commands)
                run("e2fsck", "-fn", image)
                return seconds

            return once

        for title, size in [("shrink 2 GiB to 600 MiB", "600M"), ("grow 2 GiB to 64 GiB", "64G")]:
            ours = fresh([PLATTERFS, "resize", "--size", size, image])
            theirs = fresh(["e2fsck", "-fp", image], ["resize2fs", image, size])
            mine, peer = medians(bench.repeat, ours, theirs)
            rows.append([fmt, title, mine, peer, mine / peer])
        master.unlink()
    show("Resizing: seconds", ["format", "job", "platterfs", "e2fsck and resize2fs", "ratio"], rows)

    make_image(image, "ext4", 1024 * GIB, tree, "-Elazy_journal_init")
    rows = []
    for size in ["8G", "1T"]:
        seconds, memory = measured(PLATTERFS, "resize", "--size", size, image)
        rows.append([size, seconds, round(memory)])
    show("Resizing an ext4 volume of 1 TiB, and back", ["to", "seconds", "MiB"], rows)
    shutil.rmtree(tree)
    image.unlink()
