"""Runs platterfs's repair and every other writing command on a volume that Linux left."""

import random
from collections import Counter
from collections.abc import Callable
from pathlib import Path

import peers
from peers import Fault
from volumes import Volume

from files import Node, Tree, digest, is_within


def require_equal(found: Tree, expected: Tree, whose: str) -> None:
    wrong = sorted(path for path in found.keys() | expected.keys() if found.get(path) != expected.get(path))
    if wrong:
        lines = [f"{path}: {found.get(path)}, expected {expected.get(path)}" for path in wrong[:4]]
        raise Fault("\n".join([f"{len(wrong)} files differ from {whose}", *lines]))


def within(tree: Tree, *directories: str) -> Tree:
    return {path: node for path, node in tree.items() if any(is_within(path, top) for top in directories)}


def compare_repairs(volume: Volume, ours: Tree, theirs: Tree, written: Tree) -> None:
    """`written` is what Linux showed last. Where repairs may differ, ours must save all that theirs saves."""
    if volume.has_one_outcome:
        require_equal(within(ours, "/kept", "/busy"), within(theirs, "/kept", "/busy"), "the usual checker's")
        return
    saved = {node.content for node in ours.values()}
    for path, node in theirs.items():
        if node.kind == "-" and node == written.get(path) and node.content not in saved:
            raise Fault(f"{path} is lost, and the usual checker saves it: {ours.get(path)}, expected {node}")


class Commands:
    """The writing commands. Each changes `tree` to what the image must hold afterwards."""

    def __init__(self, binary: str, volume: Volume, image: Path, tree: Tree, counts: Counter[str]) -> None:
        self.rng = random.Random(volume.name)
        self.binary = binary
        self.volume = volume
        self.image = image
        self.tree = tree
        self.counts = counts

    def platterfs(self, command: str, *arguments: str | Path, refusable_for: tuple[str, ...] = ()) -> None:
        """A documented refusal must name one of the volume's features."""
        done = peers.run(self.binary, command, self.image, *arguments)
        is_refused = any(name in self.volume.features and name in done.stdout for name in refusable_for)
        if done.returncode != 0 and not is_refused:
            raise Fault(f"{command} {arguments} exits with {done.returncode}: {done.stdout[-1500:]}")
        self.counts["commands that succeeded" if done.returncode == 0 else "documented refusals"] += 1

    def pick(self, kind: str, but: str = "/kept") -> str:
        paths = [path for path, node in within(self.tree, "/kept", "/busy").items() if node.kind == kind]
        return self.rng.choice(sorted(set(paths) - {but}))

    def new_node(self, kind: str, content: str, mode: int) -> Node:
        return Node(kind, content, mode, "0:0") if self.volume.is_posix else Node(kind, content)

    def put(self) -> None:
        data = self.rng.randbytes(self.rng.randrange(600_000))
        source = self.image.with_name("source")
        source.write_bytes(data)
        source.chmod(0o644)
        path = f"{self.pick('d', but='')}/put by platterfs"
        self.platterfs("put", source, path)
        self.tree[path] = self.new_node("-", digest(data), 0o644)

    def mkdir(self) -> None:
        path = f"{self.pick('d', but='')}/made by platterfs"
        self.platterfs("mkdir", path)
        self.tree[path] = self.new_node("d", "", 0o755)

    def mv(self) -> None:
        source = self.pick("-")
        target = f"{self.pick('d', but='')}/moved by platterfs"
        self.platterfs("mv", source, target)
        self.tree[target] = self.tree.pop(source)

    def rm(self) -> None:
        path = self.pick(self.rng.choice("d-"))
        self.platterfs("rm", "-r", path)
        self.tree = {other: node for other, node in self.tree.items() if not is_within(other, path)}

    def ln(self) -> None:
        source = self.pick("-")
        self.platterfs("ln", source, "/kept/linked by platterfs")
        self.tree["/kept/linked by platterfs"] = self.tree[source]

    def chmod(self) -> None:
        path = self.pick("d", but="")
        self.platterfs("chmod", "750", path)
        self.tree[path] = self.tree[path]._replace(mode=0o750)

    def chown(self) -> None:
        path = self.pick("d", but="")
        self.platterfs("chown", "7:8", path)
        self.tree[path] = self.tree[path]._replace(owner="7:8")

    def mount(self) -> None:
        directory = self.image.with_name("mounted")
        directory.mkdir(exist_ok=True)
        data = self.rng.randbytes(self.rng.randrange(300_000))
        path = f"{self.pick('d', but='')}/written through a mount"
        self.platterfs("mount", directory)
        try:
            Path(f"{directory}{path}").write_bytes(data)
        finally:
            peers.succeed(self.binary, "unmount", directory)
        self.tree[path] = self.new_node("-", digest(data), 0o644)

    def label(self) -> None:
        uuid = "01234567-89ab-4def-8123-456789abcdef" if self.volume.is_posix else "0123-4567"
        self.platterfs("label", "NEW", "--uuid", uuid, refusable_for=("ea_inode",))

    def defrag(self) -> None:
        self.platterfs("defrag", refusable_for=("bigalloc",))

    def trim(self) -> None:
        self.platterfs("trim")

    def resize(self, size: str) -> None:
        # An online grow that Linux gave up halfway leaves bytes after the volume, which resize protects.
        force = ["--force"] if self.volume.grown_blocks else []
        self.platterfs("resize", "--size", size, *force, refusable_for=("bigalloc",))

    def grow(self) -> None:
        self.resize(f"+{self.rng.randrange(1, 100)}M")

    def shrink_and_grow(self) -> None:
        self.resize("min")
        peers.require_clean(self.volume, self.image)
        self.resize("+12M")

    def clone(self) -> None:
        clone = self.image.with_name("clone.img")
        self.platterfs("clone", clone)
        clone.replace(self.image)

    def in_random_order(self) -> list[Callable[[], None]]:
        commands = [self.put, self.mkdir, self.mv, self.rm, self.mount, self.label, self.defrag, self.trim]
        commands += [self.grow, self.shrink_and_grow, self.clone]
        commands += [self.ln, self.chmod, self.chown] if self.volume.is_posix else []
        self.rng.shuffle(commands)
        return commands


def judge(binary: str, volume: Volume, state: Path, written: Tree, counts: Counter[str]) -> None:
    """Raises a `Fault` at the first difference. The image `state` stays as Linux left it."""
    image = peers.copy(state, state.with_name("ours.img"))
    repaired = peers.run(binary, "fsck", "--repair", image)
    if repaired.returncode not in (0, 1):
        raise Fault(f"the repair exits with {repaired.returncode}: {repaired.stdout[-1500:]}")
    peers.require_clean(volume, image)
    ours = peers.files_of(volume, image)
    for path, node in ours.items():
        if node.kind == "!":
            raise Fault(f"{path} cannot be read after the repair: {node.content}")
    synced = ["/kept"] if volume.crashes else ["/kept", "/busy"]
    require_equal(within(ours, *synced), within(written, *synced), "what Linux synced")
    reference = peers.copy(state, state.with_name("theirs.img"))
    if peers.repair(volume, reference):
        compare_repairs(volume, ours, peers.files_of(volume, reference), written)
    else:
        counts["volumes that the usual checker could not repair"] += 1

    commands = Commands(binary, volume, image, ours, counts)
    order = commands.in_random_order()
    if volume.has_one_outcome and repaired.returncode == 0:
        # The volume needs no repair, so the first command meets the state that Linux left.
        peers.copy(state, image)
        if volume.crashes:
            # Only the commands that mount the volume replay its journal.
            order.sort(key=lambda command: command != commands.put)
    for command in order:
        try:
            command()
            peers.require_clean(volume, image)
            require_equal(peers.files_of(volume, image), commands.tree, "those before")
        except Fault as fault:
            raise Fault(f"after {command.__name__}: {fault}") from None
