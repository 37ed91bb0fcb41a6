"""Real Celery workers on a real Redis. The tests' own process only sends jobs by name."""

import contextlib
import os
import signal

import redis
from celery import Celery

from tests.support import eventually

APP = """
    import os

    import redis
    from celery import Celery

    from shunter.integrations.celery import install

    URL = os.environ["TEST_REDIS"]
    store = redis.Redis.from_url(URL)
    app = Celery("jobs", broker=URL, backend=URL, include=["tasks"])
    install(app)

    def note(text):
        store.rpush("notes", text)
"""

TASKS = """
    import shunter
    from jobs import app, note, store
    from version import VERSION

    @app.task
    def generation():
        return shunter.reloader.generation

    @app.task
    def version(name="job"):
        note(f"{name} {VERSION}")
        return VERSION

    @app.task(acks_late=True)
    def late(name):
        return version(name)

    def hold(name):
        note(f"{name} began {VERSION}")
        store.blpop(f"release {name}", 50)
        return VERSION

    held = app.task(hold, name="tasks.held")
    held_late = app.task(hold, name="tasks.held_late", acks_late=True)

    @app.task
    def lazy():
        import imported_late
        return imported_late.VALUE
"""


def version(number):
    return {"version.py": f"VERSION = {number}\n"}


def answers(store):
    try:
        return store.ping()
    except redis.ConnectionError:
        return False


class Jobs:
    def __init__(self, project, url):
        self.project = project
        scratch = str(project.root.parent)
        self.environment = {"TEST_REDIS": url, "SHUNTER_RELOAD": "1", "TMPDIR": scratch}
        self.workers = []
        self.store = redis.Redis.from_url(url, decode_responses=True)
        self.client = Celery(broker=url, backend=url, set_as_current=False)
        project.write({"jobs.py": APP, "tasks.py": TASKS, **version(1)})

    def worker(self, pool="threads", *options, slots=2, before=("celery", "-A", "jobs"), **env):
        options = ["-P", pool, "-c", slots, "--without-mingle", *options]
        worker = self.project.start(*before, "worker", *options, env=self.environment | env)
        self.workers.append(worker)
        return worker

    def kill_workers(self):
        """A warm shutdown takes seconds, which only the tests of it need to spend."""
        for worker in self.workers:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(worker.process.pid, signal.SIGKILL)

    def send(self, task, *arguments, **options):
        name = task if "." in task else f"tasks.{task}"
        return self.client.send_task(name, arguments, **options).id

    def result(self, job):
        def ready():
            meta = self.client.backend.get_task_meta(job)
            return meta["status"] in ("SUCCESS", "FAILURE") and meta

        return eventually(ready, 40)["result"]

    def run(self, task, *arguments):
        return self.result(self.send(task, *arguments))

    def hold(self, name, task="held"):
        job = self.send(task, name)
        eventually(lambda: any(note.startswith(f"{name} began") for note in self.notes))
        return job

    def release(self, name):
        self.store.rpush(f"release {name}", 1)

    @property
    def notes(self):
        return self.store.lrange("notes", 0, -1)

    def take_notes(self):
        return self.store.lpop("notes", 1000) or []

    def wait_until_prefetched(self):
        eventually(lambda: self.store.llen("celery") == 0)

    def stop_with_nothing_left(self, worker):
        """A message that is left could still be run, perhaps for the second time."""
        worker.process.terminate()
        assert worker.process.wait(30) == 0
        assert (self.store.llen("celery"), self.store.hlen("unacked")) == (0, 0)
