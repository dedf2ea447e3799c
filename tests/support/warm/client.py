"""What a warm command's caller sees. It hands over its files, passes signals on, and ends as the fork does."""

import marshal
import os
import signal
import socket
import sys

PASSED_ON = signal.SIGINT, signal.SIGTERM, signal.SIGHUP, signal.SIGQUIT


def open_files():
    for number in map(int, os.listdir("/dev/fd")):  # noqa: PTH208  # pathlib is slow to import
        try:
            os.fstat(number)
        except OSError:  # that of the listing itself
            continue
        yield number


def call(address, arguments):
    files, server = list(open_files()), socket.socket(socket.AF_UNIX)
    server.connect(address)
    request = marshal.dumps((os.getpid(), arguments, os.getcwd(), dict(os.environ), files))  # noqa: PTH109
    socket.send_fds(server, [len(request).to_bytes(4)], files)
    server.sendall(request)
    for number in PASSED_ON:
        signal.signal(number, lambda number, _: server.send(bytes([number])))
    code = int.from_bytes(server.recv(4) or sys.exit("the warm server has gone"), signed=True)
    if code < 0:
        if -code != signal.SIGKILL:
            signal.signal(-code, signal.SIG_DFL)
        os.kill(os.getpid(), -code)
    os._exit(code)
