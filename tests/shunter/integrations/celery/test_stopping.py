"""A reloading worker and its supervisor end together."""

import os
import signal

import psutil

from tests.support import eventually


def test_ctrl_c_lets_a_running_job_finish(jobs):
    worker = jobs.worker("prefork")
    running = jobs.hold("slow")
    family = psutil.Process(worker.process.pid).children(recursive=True)
    os.killpg(worker.process.pid, signal.SIGINT)
    worker.wait_for_log("Warm shutdown")
    jobs.release("slow")
    assert jobs.result(running) == 1
    worker.process.wait(30)
    assert not any(process.is_running() for process in family)


def test_the_supervisor_ends_with_a_worker_that_is_shut_down(jobs):
    worker = jobs.worker()
    jobs.run("version")
    eventually(lambda: jobs.client.control.ping(limit=1))
    jobs.client.control.shutdown()
    assert worker.process.wait(30) == 0


def test_a_worker_ends_when_its_supervisor_is_killed(jobs):
    worker = jobs.worker()
    jobs.run("version")
    [child] = psutil.Process(worker.process.pid).children()
    worker.process.kill()
    eventually(lambda: not child.is_running() or child.status() == psutil.STATUS_ZOMBIE)
