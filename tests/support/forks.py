"""Real processes that do not each spend most of their time on importing the same libraries.

That takes a third of a second for sunwire, which the tests start some 200 times, and four seconds
for Home Assistant. So each has one fork server, which all of pytest's workers share.
"""

import asyncio
import contextlib
import json
import os
import signal
import socket
import subprocess
import tempfile
from pathlib import Path

SERVER = Path(__file__).with_name("fork_server.py")


def variable_of(name):
    """The environment tells the workers where a server listens."""
    return f"FORK_SERVER_OF_{name.upper()}"


@contextlib.contextmanager
def fork_server(name, python, script):
    """Serves `fork(name, ...)` from a `python` that has made the imports of `script`."""
    with tempfile.TemporaryDirectory() as folder:
        address = f"{folder}/socket"
        with socket.create_server(address, family=socket.AF_UNIX) as listener:
            server = subprocess.Popen(
                [python, "-P", SERVER, str(listener.fileno()), script],
                pass_fds=[listener.fileno()],
                stdin=subprocess.PIPE,
                # A child keeps Python's object for this stream, which has to suit a pipe.
                stdout=subprocess.PIPE,
            )
        os.environ[variable_of(name)] = address
        with server:
            yield


async def fork(name, *arguments, folder, environment, captures_stderr=True):
    """Like `python *arguments`, with pipes for its streams."""
    its_input, our_input = os.pipe()
    our_output, its_output = os.pipe()
    our_errors, its_errors = os.pipe()
    streams = [its_input, its_output, its_errors if captures_stderr else 2]
    link = socket.socket(socket.AF_UNIX)
    link.connect(os.environ[variable_of(name)])
    socket.send_fds(link, [b"\0"], streams)
    for descriptor in (its_input, its_output, its_errors):
        os.close(descriptor)

    answers, requests = await asyncio.open_unix_connection(sock=link)
    request = {
        "arguments": [str(each) for each in arguments],
        "folder": str(folder),
        "environment": environment,
    }
    requests.write(json.dumps(request).encode() + b"\n")
    pid = int(await answers.readline())

    async def exit_status():
        with contextlib.closing(requests):
            return int(await answers.readline())

    return ForkedProcess(
        pid,
        stdin=os.fdopen(our_input, "wb", buffering=0),
        stdout=await reader_of(our_output),
        stderr=await reader_of(our_errors),
        ending=asyncio.create_task(exit_status()),
    )


async def reader_of(descriptor):
    reader = asyncio.StreamReader()
    await asyncio.get_running_loop().connect_read_pipe(
        lambda: asyncio.StreamReaderProtocol(reader), os.fdopen(descriptor, "rb")
    )
    return reader


class ForkedProcess:
    """Stands in for asyncio's Process, which works only for a child of this process."""

    def __init__(self, pid, stdin, stdout, stderr, ending):
        self.pid = pid
        self.stdin = stdin
        self.stdout = stdout
        self.stderr = stderr
        self._ending = ending

    @property
    def returncode(self):
        return self._ending.result() if self._ending.done() else None

    def send_signal(self, number):
        if self.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                os.kill(self.pid, number)

    def terminate(self):
        self.send_signal(signal.SIGTERM)

    def kill(self):
        self.send_signal(signal.SIGKILL)

    async def wait(self):
        return await asyncio.shield(self._ending)

    async def communicate(self):
        self.stdin.close()
        out, err = await asyncio.gather(self.stdout.read(), self.stderr.read())
        await self.wait()
        return out, err
