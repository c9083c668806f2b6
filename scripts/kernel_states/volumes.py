"""The volume that a seed stands for: how it is made and mounted, and how Linux leaves it."""

import random
from typing import NamedTuple

KIB = 1 << 10
MIB = 1 << 20


class Volume(NamedTuple):
    family: str
    seed: int
    # The image's path and `mkfs_suffix` follow this command.
    mkfs: list[str]
    mkfs_suffix: list[str]
    image_bytes: int
    mount_options: str
    # Whether the power is cut while the volume is mounted.
    crashes: bool
    # For ext: the features that were turned on or off, and the block count of the online grow, or 0.
    features: list[str]
    grown_blocks: int

    @property
    def name(self) -> str:
        return f"{self.family}-{self.seed}"

    @property
    def is_filled(self) -> bool:
        """Whether files cover most of the volume, so that a misplaced write hits one. It makes a seed slow."""
        return self.seed % 4 == 1 and self.image_bytes <= 80 * MIB

    @property
    def is_posix(self) -> bool:
        return self.family == "ext"

    @property
    def has_one_outcome(self) -> bool:
        """Whether every correct repair leaves the same files. e2fsck replays fast commits only in part."""
        is_journaled = self.family == "ext" and not {"^has_journal", "fast_commit"} & set(self.features)
        return is_journaled or not self.crashes


def ext_features(rng: random.Random) -> list[str]:
    chances = {
        "^has_journal": 0.3, "^metadata_csum": 0.3, "^flex_bg": 0.3, "^64bit": 0.3, "^resize_inode": 0.5,
        "^dir_index": 0.1, "^huge_file": 0.1, "inline_data": 0.25, "ea_inode": 0.35, "large_dir": 0.1,
        "quota": 0.15, "sparse_super2": 0.1,
    }  # fmt: skip
    features = [name for name, chance in chances.items() if rng.random() < chance]

    def maybe(chance: float, *names: str) -> None:
        if rng.random() < chance:
            features.extend(name for name in names if name not in features)

    maybe(0.15, "meta_bg", "^resize_inode")
    maybe(0.05, "^sparse_super", "^resize_inode")
    maybe(0.05, "quota", "project")
    if "^metadata_csum" in features:
        maybe(0.5, "uninit_bg")
    else:
        maybe(0.3, "metadata_csum_seed")
    if "^has_journal" not in features:
        maybe(0.25, "orphan_file")
        maybe(0.15, "fast_commit")
    maybe(0.2, "^extent", "^64bit")
    if "^extent" not in features:
        maybe(0.12, "bigalloc")
    return features


def ext_volume(seed: int, rng: random.Random) -> Volume:
    features = ext_features(rng)
    block = rng.choice([KIB, KIB, 2 * KIB, 4 * KIB])
    size = rng.randrange(24 * MIB, 48 * MIB)
    grown = size + rng.randrange(MIB, 120 * MIB) // (4 if seed % 4 == 1 else 1) if rng.random() < 0.75 else 0
    mkfs = ["mke2fs", "-qF", "-t", "ext4", "-b", str(block), "-N", str(rng.randrange(1500, 3000))]
    mkfs += ["-O", ",".join(features)] if features else []
    # Small groups make a small volume outgrow its descriptor blocks.
    mkfs += ["-C", str(4 * block)] if "bigalloc" in features else ["-g", str(rng.choice([512, 1024, 2048]))]
    mkfs += ["-I", str(rng.choice([256, 256, 512] if {"inline_data", "project"} & set(features) else [128, 256]))]
    options = rng.choice(["defaults", "nodelalloc", "discard", "noinit_itable"])
    image_bytes = max(size, grown) // block * block
    return Volume("ext", seed, mkfs, [str(size // block)], image_bytes, options, rng.random() < 0.75, features,
                  grown // block)  # fmt: skip


def fat_volume(seed: int, rng: random.Random) -> Volume:
    bits, sector, sectors_per_cluster, mebibytes = rng.choice([
        (12, 512, 16, 24), (12, 2048, 4, 20), (16, 512, 1, 20), (16, 512, 4, 60), (16, 4096, 1, 40),
        (32, 512, 1, 40), (32, 512, 8, 280), (32, 1024, 1, 80),
    ])  # fmt: skip
    mkfs = ["mkfs.fat", "-F", str(bits), "-S", str(sector), "-s", str(sectors_per_cluster)]
    mkfs += ["-f", rng.choice("122"), *rng.choice([[], ["-n", "CARD"]])]
    options = rng.choice(["utf8", "utf8,flush", "utf8,dirsync", "utf8,shortname=winnt", "utf8,discard"])
    return Volume("fat", seed, mkfs, [], mebibytes * MIB, options, rng.random() < 0.75, [], 0)


def exfat_volume(seed: int, rng: random.Random) -> Volume:
    mkfs = ["mkfs.exfat", "-c", rng.choice(["512", "4K", "4K", "32K"]), *rng.choice([[], ["-L", "Card"]])]
    options = rng.choice(["defaults", "dirsync", "discard"])
    return Volume("exfat", seed, mkfs, [], rng.randrange(40, 100) * MIB, options, rng.random() < 0.75, [], 0)


def volume_of(family: str, seed: int) -> Volume:
    make = {"ext": ext_volume, "fat": fat_volume, "exfat": exfat_volume}[family]
    return make(seed, random.Random(f"{family} {seed}"))
