"""A fork server, which starts ranks in milliseconds and gives each its fault.

The launcher starts this file as a stand-in, which hands its streams and variables to a server that has mpisync loaded.
The server forks a keeper, and the keeper forks the real rank. When the stand-in or the rank ends, so does the other.
"""

import marshal
import os
import select
import signal
import socket
import sys


def stand_in(address, arguments):
    numbers = [0, 1, 2, int(os.environ["PMI_FD"])] if "PMI_FD" in os.environ else [0, 1, 2]
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as line:
        line.connect(address)
        socket.send_fds(line, [marshal.dumps((dict(os.environ), os.getcwd(), arguments))], numbers)
        status = int(line.recv(16))
    if status < 0:
        print(f"the rank died: {signal.strsignal(-status)}", flush=True)
        os.kill(os.getpid(), signal.SIGKILL)
    os._exit(status)


def serve(listener, prepare):
    """Start a rank for each connection. Each keeper calls `prepare`, which returns the rank's `Fault` or None."""
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)
    while True:
        line, _ = listener.accept()
        with line:
            if not os.fork():
                try:
                    _keep(line, prepare)
                finally:
                    os._exit(0)


def _keep(line, prepare):
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    message, descriptors, _, _ = socket.recv_fds(line, 2**20, 4)
    variables, folder, arguments = marshal.loads(message)
    os.chdir(folder)
    os.environ.clear()
    os.environ.update(variables | ({"PMI_FD": str(descriptors[3])} if descriptors[3:] else {}))
    fault = prepare()
    if not (rank := os.fork()):
        _be_rank(descriptors, arguments, fault)
    for descriptor in descriptors:
        os.close(descriptor)
    ends = [line, os.pidfd_open(rank)]
    if fault and fault.delay is not None and not select.select(ends, [], [], fault.delay)[0]:
        fault.strike(rank)
    if line in select.select(ends, [], [])[0]:
        os.kill(rank, signal.SIGKILL)
    line.send(b"%d" % os.waitstatus_to_exitcode(os.waitpid(rank, 0)[1]))


def _be_rank(descriptors, arguments, fault):
    import ctypes

    from mpisync import cli

    for number, descriptor in enumerate(descriptors[:3]):
        os.dup2(descriptor, number)
    sys.stdout, sys.stderr = (os.fdopen(number, "w", closefd=False) for number in (1, 2))
    sys.argv = ["mpisync", *arguments]
    try:
        if fault and fault.delay is None:
            fault.aim()
        cli.main()
    except SystemExit as ending:
        sys.stdout.flush()
        ctypes.CDLL(None).exit(ending.code or 0)  # MPICH signs off from its launcher in a C exit handler.
    except BaseException:
        sys.excepthook(*sys.exc_info())
        os._exit(1)


if __name__ == "__main__":
    stand_in(sys.argv[1], sys.argv[2:])
