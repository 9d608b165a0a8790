"""Long jobs leave the processor to feedback, and still finish."""

import asyncio
import os
import subprocess
import sys
import time

import psutil
import pytest

from bs_server.station.processes import Background
from tests.servers import SLOW_FIT, eventually, has_ended, linux_only


@linux_only
def test_a_fit_gives_way_once_there_are_terminals(start, stock):
    server = start()
    server.running_fit(stock.dataset, **SLOW_FIT)
    [worker] = server.workers()

    def policies():
        return {os.sched_getscheduler(thread.id) for thread in worker.threads()}

    assert policies() == {os.SCHED_OTHER}
    server.attach()
    eventually(lambda: policies() == {os.SCHED_IDLE})


def wait_for_file(path, progress):
    progress(os.getpid())
    return eventually(path.exists)


async def backlog_until(condition):
    """Keep the event loop behind. The limit only keeps a failure from hanging."""
    for _ in range(9000):
        time.sleep(0.01)
        if condition():
            return
        await asyncio.sleep(0)
    pytest.fail("the condition never came true")


@linux_only
def test_a_backlog_suspends_a_job_only_for_feedback_and_never_for_good(tmp_path):
    async def scenario():
        background, started, flag = Background(), asyncio.Queue(), tmp_path / "finish"
        job = asyncio.create_task(background.run(wait_for_file, flag, progress=started.put_nowait))
        child, states = psutil.Process(await started.get()), []
        await backlog_until(lambda: states.append(child.status()) or len(states) == 40)
        assert psutil.STATUS_STOPPED not in states

        background.give_way(True)
        await backlog_until(lambda: child.status() == psutil.STATUS_STOPPED)
        flag.touch()
        await backlog_until(job.done)
        assert job.result() is True

    asyncio.run(scenario())


SUSPENDING_PARENT = """
import asyncio, time
from bs_server.station.processes import Worker

async def main():
    worker = Worker()
    await worker.run(callable)
    worker.suspend(True)
    print(flush=True)
    time.sleep(90)

asyncio.run(main())
"""


@linux_only
def test_a_suspended_job_ends_when_its_server_is_killed():
    # An adopter in the same session, like an init in a container: Linux then wakes no orphan.
    adopter = "import ctypes, subprocess, sys; ctypes.CDLL(None).prctl(36, 1, 0, 0, 0); "
    adopter += "subprocess.run([sys.executable, '-c', sys.argv[1]]); sys.stdin.read()"
    command = [sys.executable, "-c", adopter, SUSPENDING_PARENT]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as outer:
        outer.stdout.readline()
        [parent] = psutil.Process(outer.pid).children()
        [job] = eventually(
            lambda: [one for one in parent.children() if one.status() == psutil.STATUS_STOPPED]
        )
        parent.kill()
        eventually(lambda: has_ended(job))
