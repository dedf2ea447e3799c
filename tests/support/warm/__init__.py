"""Commands that start at once: each is a fork of a server that has imported the libraries already.

Those imports take longer than most of the tests' jobs. A warm command is a process of its own, with its caller's
arguments, folder, environment, open files and signals. It does not get the caller's limits, affinity or terminal, and
its libraries have read the environment before. A test of those, or of what is imported, needs the installed command.
"""

import atexit
import contextlib
import functools
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import psutil

HERE = Path(__file__).parent
# The package that stands ready behind each command.
PACKAGES = {"scgw": "scgw_kernel", "python": "scgw_kernel", "verdi": "aiida_scgw", "aiida-scgw": "aiida_scgw"}
# A test may have changed the environment by the time that a server is first needed.
ENVIRONMENT = dict(os.environ)


@functools.cache
def _folder():
    folder = Path(tempfile.mkdtemp(prefix="scgw-warm-"))
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return folder


@functools.cache
def _address_of_server(package):
    address = _folder() / f"{package}.socket"
    server = subprocess.Popen(
        [sys.executable, "-P", HERE / "server.py", package, address],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        env=ENVIRONMENT,
        text=True,
    )
    atexit.register(server.communicate)  # it ends with its input
    output = []
    while (line := server.stdout.readline()) != "ready\n":
        assert line, "".join(output)
        output.append(line)
    return address


@functools.cache
def program(name):
    """The path of a warm command. `python` takes a script, or `-c` and its text."""
    target = [] if name == "python" else [str(Path(sys.executable).with_name(name))]
    (path := _folder() / name / name).parent.mkdir()
    call = f"call({str(_address_of_server(PACKAGES[name]))!r}, {target} + sys.argv[1:])"
    path.write_text(f"#!{sys.executable} -IS\n{(HERE / 'client.py').read_text()}\n{call}\n")
    path.chmod(0o755)
    return str(path)


def environment(*names):
    """One in which these commands are warm."""
    folders = [str(Path(program(name)).parent) for name in names]
    return os.environ | {"PATH": os.pathsep.join([*folders, os.environ["PATH"]])}


def family(pid):
    """A process and its descendants, and then the forks that work for them."""
    members = [psutil.Process(pid), *psutil.Process(pid).children(recursive=True)]
    for member in list(members):
        with contextlib.suppress(FileNotFoundError, psutil.NoSuchProcess):
            members.append(psutil.Process(int((_folder() / f"{member.pid}.fork").read_text())))
    return members
