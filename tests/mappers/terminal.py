"""Runs a shell command on a new terminal, answers its questions, and prints what it showed."""

import os
import pty
import signal
import sys


def main() -> None:
    command: str = sys.argv[1]
    answers: list[str] = sys.argv[2:]
    pid, terminal = pty.fork()
    if pid == 0:
        # A test run in the background inherits an ignored SIGINT.
        signal.signal(signal.SIGINT, signal.SIG_DFL)
        os.execvp("bash", ["bash", "-c", command])
    while True:
        try:
            shown: bytes = os.read(terminal, 4096)
        except OSError:
            break
        sys.stdout.buffer.write(shown)
        if shown.endswith(b": ") and answers and (b"assphrase" in shown):
            os.write(terminal, answers.pop(0).encode() + b"\n")
    os.waitpid(pid, 0)


main()
