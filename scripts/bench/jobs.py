"""Real programs on small files, beside the kernel, fuse2fs and another build of platterfs."""

import os
import subprocess
import tempfile
from dataclasses import replace
from pathlib import Path
from statistics import geometric_mean

from compare import Bench, show, table
from mounts import MIB, Failed, run
from workloads import Content, Workload, workloads, write_file

# The jobs whose geometric mean is the headline.
SMALL_FILES = ["untar", "rm", "names", "clone", "rsync"]
GIT = ["git", "-c", "user.name=bench", "-c", "user.email=bench@example.org", "-c", "gc.auto=0"]
COMMITS = 500


def repository(content: Content) -> Path:
    """A bare repository with the small files in one packed commit."""
    bare = content.work / "tree.git"
    if not bare.exists():
        git = [*GIT, "--git-dir", bare, "--work-tree", content.folder("small")]
        run("git", "init", "-q", "--bare", bare)
        run(*git, "-c", "core.compression=0", "add", "-A")
        run(*git, "commit", "-qm", "Add the tree")
        run(*git, "repack", "-adq", "--window=0")
    return bare


def untar_four(content: Content, folder: Path) -> None:
    tars = []
    for name in "abcd":
        (folder / name).mkdir()
        tars.append(subprocess.Popen(["tar", "-xf", content.archive, "--no-same-owner", "-C", folder / name]))
    statuses = [tar.wait() for tar in tars]
    if any(statuses):
        raise Failed("tar failed")


def commit_rows(folder: Path) -> None:
    inserts = "".join(f"insert into t values ({row}, randomblob(200));" for row in range(COMMITS))
    run("sqlite3", folder / "db", f"create table t (id integer primary key, bytes); {inserts}")


def every_job(content: Content) -> list[Workload]:
    tree = content.folder("small") / "tree"

    def clone(folder: Path) -> None:
        run(*GIT, "clone", "-q", repository(content), folder / "clone")

    def clone_and_refresh(folder: Path) -> None:
        clone(folder)
        # Git reads again every file that is not older than the index.
        index = folder / "clone/.git/index"
        os.utime(index, (index.stat().st_mtime + 4,) * 2)

    return [
        *(workload for workload in workloads(content) if workload.name in SMALL_FILES),
        Workload("clone", "`git clone` of the 10,000 files", None, clone),
        Workload("rsync", "`rsync -a` them", None, lambda d: run("rsync", "-a", tree, d)),
        Workload("untar4", "four untars at once", None, lambda d: untar_four(content, d)),
        Workload("tiny", "64 MiB in 512-byte writes, on a 200 MiB volume", None, lambda d: write_file(d / "f", 64 * MIB, 512), size=200 * MIB),
        Workload("status", "`git status`", None, lambda d: run(*GIT, "-C", d / "clone", "status"), prepare=clone_and_refresh),
        Workload("grep", "`grep -r`", "small", lambda d: run("grep", "-rc", "a", d / "tree")),
        Workload("cp", "`cp -a`", None, lambda d: run("cp", "-a", tree, d)),
        Workload("sqlite", f"{COMMITS} SQLite commits", None, commit_rows),
    ]  # fmt: skip


def jobs(bench: Bench) -> None:
    picked = [job for job in every_job(bench.content) if not bench.names or job.name in bench.names]
    if any(job.name in ["clone", "status"] for job in picked):
        repository(bench.content)
    with tempfile.TemporaryDirectory(prefix="platterfs-bench-", dir=bench.disk) as folder:
        wall = table(replace(bench, workloads=picked), Path(folder).resolve(), "Jobs")
    rows: list[list[object]] = []
    for ours in bench.drivers:
        other = replace(ours, program="other")
        if ours.program == "platterfs" and other in bench.drivers:
            gain = {job.name: wall[job.name, other] / wall[job.name, ours] for job in picked if (job.name, other) in wall}
            small = [gain[name] for name in SMALL_FILES if name in gain]
            rows.append([ours, geometric_mean(small) if small else "", *(gain.get(job.name, "") for job in picked)])
    if rows:
        show("Jobs: times as fast as the other build", ["driver", "small files", *(job.name for job in picked)], rows)
