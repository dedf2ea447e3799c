"""server.py PACKAGE SOCKET: import the package, and run each client's program in a fork."""

import contextlib
import fcntl
import gc
import importlib
import marshal
import os
import pkgutil
import runpy
import select
import signal
import socket
import sys
import threading
from pathlib import Path

# What the packages import only when they need it.
LIBRARIES = {
    "scgw_kernel": ["matplotlib.backends.backend_agg", "matplotlib.backends.backend_svg", "ase.io", "tomli_w"],
    "aiida_scgw": ["aiida.cmdline.commands.cmd_verdi", "aiida.storage.sqlite_dos.backend", "scipy.spatial", "spglib"],
}
MOST_FILES = 64


def import_all(package):
    for module in pkgutil.walk_packages(importlib.import_module(package).__path__, f"{package}."):
        if not module.name.endswith("__main__"):
            importlib.import_module(module.name)
    for name in LIBRARIES[package]:
        importlib.import_module(name)


def serve(address):
    """Returns a client's connection, in a fork. The server itself exits when its input ends."""
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(str(address))
        listener.listen(64)
        print("ready", flush=True)
        while True:
            readable = select.select([listener, sys.stdin], [], [])[0]
            with contextlib.suppress(ChildProcessError):
                while os.waitpid(-1, os.WNOHANG)[0]:
                    pass
            if sys.stdin in readable:
                os._exit(0)
            client = listener.accept()[0]
            if os.fork() == 0:
                return client
            client.close()


def supervise(client, fork, record):
    """Pass the client's signals to the fork, and the fork's exit code to the client. A killed client takes it along."""

    def pass_signals_on():
        with contextlib.suppress(OSError):
            while number := client.recv(1):
                os.kill(fork, number[0])
        with contextlib.suppress(ProcessLookupError):
            os.kill(fork, signal.SIGKILL)

    threading.Thread(target=pass_signals_on, daemon=True).start()
    code = os.waitstatus_to_exitcode(os.waitpid(fork, 0)[1])
    record.unlink(missing_ok=True)
    with contextlib.suppress(OSError):
        client.send(code.to_bytes(4, signed=True))
    os._exit(0)


def take_the_place_of(client, records):
    """Returns the client's arguments, in a further fork that has its files, folder and environment."""
    size, received, *_ = socket.recv_fds(client, 4, MOST_FILES)
    pid, arguments, folder, environment, numbers = marshal.loads(client.recv(int.from_bytes(size), socket.MSG_WAITALL))
    record = records / f"{pid}.fork"
    if fork := os.fork():
        for file in received:
            os.close(file)
        supervise(client, fork, record)
    record.write_text(str(os.getpid()))
    client.close()
    # The server keeps no other file open, so the client's numbers are free.
    out_of_the_way = [fcntl.fcntl(file, fcntl.F_DUPFD, max(numbers) + 1) for file in received]
    for file in received:
        os.close(file)
    for file, number in zip(out_of_the_way, numbers, strict=True):
        os.dup2(file, number)
        os.close(file)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(environment)
    if aiida := sys.modules.get("aiida.manage.configuration.settings"):
        aiida.AiiDAConfigDir.set()
    return arguments


def run(arguments):
    if arguments[0] == "-c":
        sys.argv = ["-c", *arguments[2:]]
        exec(arguments[1], {"__name__": "__main__"})
    else:
        sys.argv = arguments
        runpy.run_path(arguments[0], run_name="__main__")


if __name__ == "__main__":
    package, address = sys.argv[1], Path(sys.argv[2])
    gc.set_threshold(50_000)
    import_all(package)
    gc.freeze()  # or each fork would copy all the pages that its collector looks at
    run(take_the_place_of(serve(address), address.parent))
