"""A description of every file under a directory, taken the same way in the guest and on the host."""

import hashlib
import os
import stat
from typing import NamedTuple


class Node(NamedTuple):
    """What a file must keep. `kind` is the letter of `ls -l`, or `!` if reading the file failed."""

    kind: str
    content: str
    mode: int = 0
    owner: str = ""
    xattrs: str = ""


Tree = dict[str, Node]


def digest(data: bytes) -> str:
    return f"{len(data)}:{hashlib.md5(data).hexdigest()[:12]}"


def describe(path: str, posix: bool) -> Node:
    status = os.lstat(path)
    kind = stat.filemode(status.st_mode)[0]
    content = ""
    if kind == "-":
        with open(path, "rb") as file:
            content = digest(file.read())
    elif kind == "l":
        content = os.readlink(path)
    if not posix:
        return Node(kind, content)
    names = sorted(os.listxattr(path, follow_symlinks=False))
    xattrs = " ".join(f"{name}={digest(os.getxattr(path, name, follow_symlinks=False))}" for name in names)
    return Node(kind, content, stat.S_IMODE(status.st_mode), f"{status.st_uid}:{status.st_gid}", xattrs)


def read_tree(root: str, posix: bool) -> Tree:
    """Maps each path, with a leading slash, to its node. `posix` adds modes, owners and attributes."""
    tree: Tree = {}
    pending = [""]
    while pending:
        path = pending.pop()
        try:
            tree[path] = describe(root + path, posix)
            if tree[path].kind == "d":
                pending += [f"{path}/{name}" for name in os.listdir(root + path)]
        except OSError as error:
            tree[path] = Node("!", str(error.strerror))
    return tree


def is_within(path: str, directory: str) -> bool:
    return f"{path}/".startswith(f"{directory}/")
