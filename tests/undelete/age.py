"""Ages a mounted volume, and records what it deletes.

usage: age.py DIRECTORY RECORD SEED ROUNDS

RECORD gets one line for each deleted file: its SHA-256 and its path. With ROUNDS 0, nothing is
written after the deletions, so that every file can be recovered.
"""

import hashlib
import os
import random
import shutil
import sys
from pathlib import Path

top = Path(sys.argv[1])
rng = random.Random(int(sys.argv[3]))
hashes: dict[Path, str] = {}
deleted: list[str] = []


def sync(path: Path) -> None:
    file = os.open(path, os.O_RDONLY)
    os.fsync(file)
    os.close(file)


def write(paths: list[Path], size: int) -> None:
    """Writes the files in turns, which fragments them if there are several."""
    contents = [rng.randbytes(size) for _ in paths]
    for start in range(0, size, 20480):
        for path, content in zip(paths, contents):
            path.parent.mkdir(parents=True, exist_ok=True)
            with path.open("ab") as file:
                file.write(content[start : start + 20480])
            if len(paths) > 1:
                sync(path)
    for path, content in zip(paths, contents):
        sync(path)
        hashes[path] = hashlib.sha256(content).hexdigest()


def remove(target: Path) -> None:
    for path in [path for path in hashes if path.is_relative_to(target)]:
        deleted.append(f"{hashes.pop(path)} /{path.relative_to(top)}\n")
    if target.is_dir():
        shutil.rmtree(target)
    else:
        target.unlink()


def new_file(directory: Path) -> Path:
    number = rng.randrange(10**7)
    return directory / rng.choice([f"Ảnh số {number} with a long name.jpeg", f"Note {number}.txt"])


for _ in range(40):
    write([new_file(top / "Old photos")], rng.randrange(1, 9000))
for directory in ["Old photos/Trip/Day one", "Kept", "."]:
    for size in [10, 700, 50_000]:
        write([new_file(top / directory)], size)
write([top / "Kept/Fragmented.bin", top / "Kept/Other.bin"], 200_000)
for path in [path for path in hashes if path.parent in (top, top / "Kept")][::2]:
    remove(path)
remove(top / "Old photos")

for index in range(int(sys.argv[4])):
    directories = [top, top / "Kept", top / f"Round {index}", top / f"Round {index}/Inner"]
    for _ in range(25):
        paths = [new_file(rng.choice(directories)) for _ in range(rng.choice([1, 1, 1, 1, 2]))]
        write(paths, rng.randrange(1, rng.choice([500, 8000, 120_000])))
    for path in rng.sample(sorted(hashes), 8):
        remove(path)
    if rng.random() < 0.5 and directories[2].exists():
        remove(directories[2])
    sync(top)

if int(sys.argv[4]) > 0:
    for path in rng.sample(sorted(hashes), len(hashes) // 2):
        remove(path)

Path(sys.argv[2]).write_text("".join(deleted), encoding="utf-8")
