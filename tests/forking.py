"""Processes that start with Snakemake imported, which takes over a second, and without flexlib."""

import atexit
import gc
import importlib
import json
import os
import subprocess
import sys
import tempfile
import traceback
from functools import cache
from pathlib import Path


def run_forked(folder, code, *arguments):
    """As `python -c code *arguments` in `folder`."""
    server, words = _server(), ["-c", *map(str, arguments)]
    with tempfile.TemporaryDirectory() as scratch:
        files = [f"{scratch}/stdout", f"{scratch}/stderr"]
        request = [str(Path(folder).absolute()), code, words, dict(os.environ), files]
        print(json.dumps(request), file=server.stdin, flush=True)
        try:
            status = int(server.stdout.readline())
        except BaseException:
            _server.cache_clear()  # Its late answer must not reach the next test.
            raise
        texts = [Path(file).read_text(encoding="utf-8") for file in files]
    return subprocess.CompletedProcess(words, status, *texts)


@cache
def _server():
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    server = subprocess.Popen([sys.executable, "-P", __file__], text=True, **pipes)
    atexit.register(server.communicate)
    return server


def _serve():
    for name in ("snakemake.cli", "pandas", "pyarrow.parquet", "scipy.linalg", "scipy.special"):
        importlib.import_module(name)
    gc.freeze()
    for line in sys.stdin:
        if not (child := os.fork()):
            os._exit(_run(*json.loads(line)))
        print(os.waitstatus_to_exitcode(os.waitpid(child, 0)[1]), flush=True)


def _run(folder, code, words, environment, files):
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    for number, file in enumerate(files, start=1):
        os.dup2(os.open(file, os.O_WRONLY | os.O_CREAT | os.O_APPEND), number)
    os.environ.clear()
    os.environ.update(environment)
    os.chdir(folder)
    sys.path.insert(0, folder)
    sys.argv, status = words, 0
    try:
        exec(code, {"__name__": "__main__"})
    except SystemExit as stop:
        status = stop.code or 0
    except BaseException:
        status = traceback.format_exc()
    if not isinstance(status, int):
        print(status, file=sys.stderr)
        status = 1
    atexit._run_exitfuncs()
    sys.stdout.flush()
    sys.stderr.flush()
    return status


if __name__ == "__main__":
    _serve()
