"""Running a benchmark on this checkout and on an earlier release, each in a process of its own.

A script that uses this is also its own worker: with `serve=true` it calls `serve`, under whichever mtlm is on its path.
"""

import contextlib
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

ROOT = Path(__file__).resolve().parents[2]

Ask = Callable[[str], Any]
"""From a request, which is one line of text, to a worker's answer."""


def serve(answer: Ask) -> None:
    """Answer each line of standard input with a line of JSON."""
    for line in sys.stdin:
        print(json.dumps(answer(line.strip())), flush=True)


@contextlib.contextmanager
def worker(script: str, release: str | Path) -> Iterator[Ask]:
    """`script` with this process's arguments, on the mtlm of `release`: a commit of this repository, or a folder."""
    with tempfile.TemporaryDirectory() as scratch:
        path = os.pathsep.join([_checkout(str(release), scratch), str(ROOT)])
        command = [sys.executable, script, *sys.argv[1:], "serve=true"]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        with subprocess.Popen(command, env=os.environ | {"PYTHONPATH": path}, **pipes) as process:

            def ask(request: str) -> Any:
                print(request, file=process.stdin, flush=True)
                line = process.stdout.readline()
                if not line:
                    sys.exit(f"{release} could not run this benchmark")
                return json.loads(line)

            yield ask


def _checkout(release: str, scratch: str) -> str:
    """The folder that holds the `release`'s mtlm. A commit is unpacked into `scratch`."""
    if Path(release).is_dir():
        return str(Path(release).resolve())
    archive = subprocess.run(["git", "archive", release, "mtlm", "conf", "tests"], cwd=ROOT, capture_output=True)
    if archive.returncode:
        sys.exit(f"release={release}: is no folder, and no commit of this checkout")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extractall(scratch, filter="data")
    return scratch
