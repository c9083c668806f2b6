"""The sections that time LUKS and `scan`."""

import shutil
from functools import partial

from compare import TIME_LIMIT, Bench, medians, show, timed
from containers import make_files, need
from mounts import GIB, MIB, PLATTERFS, Driver, make_image, mounted, run, within
from workloads import Workload

STREAMING = ["write", "read"]


def time_stream(bench: Bench, workload: Workload, sector_size: int | None) -> float:
    """Seconds from the mount to the daemon's exit. With no sector size, nothing is encrypted."""
    image = bench.work / "run.img"
    key = bench.work / "key"
    image.unlink(missing_ok=True)
    key.write_text("key")
    run("truncate", "--size", workload.size, image)
    flags: list[object] = []
    if sector_size:
        cheap = ["--pbkdf", "pbkdf2", "--pbkdf-force-iterations", "1000"]
        run("cryptsetup", "luksFormat", "-q", *cheap, "--sector-size", sector_size, "--key-file", key, image)
        flags = ["--key-file", key]
    run(PLATTERFS, "mkfs", "--type", "ext4", "--force", *flags, image)
    if workload.content:
        run(PLATTERFS, "put", *flags, image, *bench.content.folder(workload.content).iterdir(), "/")
    with mounted(Driver("platterfs", "ext4", f"key_file={key}" if sector_size else ""), image) as mount:
        within(TIME_LIMIT, lambda: workload.work(mount.folder))
    image.unlink()
    return mount.seconds


def luks(bench: Bench) -> None:
    need({"cryptsetup": "cryptsetup-bin"})
    rows: list[list[object]] = []
    for workload in (it for it in bench.workloads if it.name in STREAMING):
        timers = [partial(time_stream, bench, workload, size) for size in (None, 512, 4096)]
        plain, small, large = medians(bench.repeat, *timers)
        rows.append([workload.title, plain, small, small / plain, large, large / plain])
    head = ["workload", "plain", "sectors of 512", "ratio", "sectors of 4096", "ratio"]
    show("LUKS with AES-256-XTS against a plain image: seconds", head, rows)


def scan(bench: Bench) -> None:
    tree = make_files(bench.work / "files", 768 * MIB)
    image = make_image(bench.work / "run.img", "ext4", GIB, tree)
    shutil.rmtree(tree)
    # Without holes, both programs read every byte.
    run("cp", "--sparse=never", image, bench.work / "full.img")
    (bench.work / "full.img").rename(image)
    read = partial(timed, "dd", f"if={image}", "of=/dev/null", "bs=1M")
    ours, theirs = medians(bench.repeat, partial(timed, PLATTERFS, "scan", image), read)
    image.unlink()
    show("Scanning 1 GiB: seconds", ["platterfs scan", "dd", "ratio"], [[ours, theirs, ours / theirs]])
