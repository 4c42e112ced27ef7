"""Starts Python programs from an interpreter that has already imported their libraries.

    python fork_server.py LISTENER SCRIPT

LISTENER is the descriptor of a listening socket. SCRIPT is run for its imports, once, when the
first request comes. A request has a program's arguments, environment and folder, and its three
standard streams. The answer is a line with the process id, and later one with the exit status.

Home Assistant's own Python runs this too, so it needs nothing but the standard library.
"""

import contextlib
import gc
import json
import os
import runpy
import select
import socket
import sys

STANDARD_STREAMS = (0, 1, 2)


def wait_for_request(listener):
    """Ends this process when its input is closed, as it is when pytest ends in any way."""
    readable, _, _ = select.select([listener, sys.stdin], [], [])
    if sys.stdin in readable:
        reap_children()
        os._exit(0)


def reap_children():
    with contextlib.suppress(ChildProcessError):
        while os.waitpid(-1, os.WNOHANG) != (0, 0):
            pass


def fork_for_each_request(listener):
    """Returns only in the children, each with the connection of its request."""
    while True:
        wait_for_request(listener)
        reap_children()
        link, _ = listener.accept()
        if os.fork() == 0:
            listener.close()
            return link
        link.close()


def receive_request(link):
    _, streams, _, _ = socket.recv_fds(link, 1, len(STANDARD_STREAMS))
    with link.makefile("rb") as lines:
        return json.loads(lines.readline()), streams


def fork_and_report(link, streams):
    """Returns only in the child. The parent stays behind to tell how the child has ended."""
    pid = os.fork()
    if pid == 0:
        link.close()
        return
    try:
        for stream in streams:
            os.close(stream)
        link.sendall(b"%d\n" % pid)
        _, status = os.waitpid(pid, 0)
        link.sendall(b"%d\n" % os.waitstatus_to_exitcode(status))
    finally:
        os._exit(0)


def run_program(request, streams):
    for stream, standard in zip(streams, STANDARD_STREAMS, strict=True):
        os.dup2(stream, standard)
        os.close(stream)
    os.chdir(request["folder"])
    os.environ.clear()
    os.environ.update(request["environment"])
    arguments = request["arguments"]
    if arguments[0] == "-m":
        sys.argv = arguments[1:]
        runpy.run_module(sys.argv[0], run_name="__main__", alter_sys=True)
    else:
        sys.argv = arguments
        runpy.run_path(sys.argv[0], run_name="__main__")


def main(descriptor, script):
    listener = socket.socket(fileno=int(descriptor))
    wait_for_request(listener)
    gc.disable()
    runpy.run_path(script)
    # A collection in a child would otherwise touch, and so copy, all that was imported.
    gc.freeze()
    gc.enable()
    link = fork_for_each_request(listener)
    request, streams = receive_request(link)
    fork_and_report(link, streams)
    run_program(request, streams)


if __name__ == "__main__":
    main(*sys.argv[1:])
