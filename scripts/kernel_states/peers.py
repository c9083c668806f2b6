"""Other people's software as the judge: each format's usual checker, and a reader of its files."""

import shutil
import subprocess
import tempfile
from pathlib import Path

from volumes import Volume

from files import Tree, read_tree

CHECK = {"ext": ["e2fsck", "-fn"], "fat": ["fsck.fat", "-n"], "exfat": ["fsck.exfat", "-n"]}
REPAIR = {"ext": ["e2fsck", "-fy"], "fat": ["fsck.fat", "-aw"], "exfat": ["fsck.exfat", "-y"]}


class Fault(Exception):
    """A difference from what the judges expect."""


def run(*command: str | Path) -> subprocess.CompletedProcess[str]:
    # Output goes to a file, so that a daemon which inherits it holds nobody up.
    with tempfile.TemporaryFile("w+", errors="replace") as output:
        done = subprocess.run(command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, timeout=600, check=False)
        output.seek(0)
        return subprocess.CompletedProcess(command, done.returncode, output.read())


def succeed(*command: str | Path) -> str:
    done = run(*command)
    if done.returncode != 0:
        raise Fault(f"{' '.join(map(str, command))} exits with {done.returncode}:\n{done.stdout[:1500]}")
    return done.stdout


def copy(source: Path, target: Path) -> Path:
    target.unlink(missing_ok=True)
    succeed("cp", "--sparse=always", source, target)
    return target


def require_clean(volume: Volume, image: Path) -> None:
    said = succeed(*CHECK[volume.family], image)
    # e2fsck exits with 0 after some of the questions that it asks.
    questions = [line for line in said.splitlines() if line.endswith("? no") and "Optimize?" not in line]
    if questions:
        raise Fault(f"e2fsck has questions:\n{said[:1500]}")


def repair(volume: Volume, image: Path) -> bool:
    """Whether the usual checker could repair the volume."""
    for _ in range(3):
        if run("timeout", "60", *REPAIR[volume.family], image).returncode == 0:
            return True
    return False


def files_of(volume: Volume, image: Path) -> Tree:
    """The files as the host's kernel, mtools or exfat-fuse reads them."""
    directory = Path(tempfile.mkdtemp(dir=image.parent))
    if volume.family == "fat":
        succeed("mcopy", "-s", "-n", "-i", image, "::*", directory)
        tree = read_tree(str(directory), posix=False)
        shutil.rmtree(directory)
        return tree
    # A loop device outlives its mount for a moment, and would make the image count as in use.
    mounted = copy(image, image.with_suffix(".mounted"))
    succeed("mount", "-t", "ext4" if volume.family == "ext" else "exfat-fuse", "-o", "loop,ro", mounted, directory)
    try:
        return read_tree(str(directory), volume.is_posix)
    finally:
        succeed("umount", directory)
        mounted.unlink()
