"""Real Celery workers on a real Redis. The tests' own process only sends jobs by name."""

import contextlib
import os
import shutil
import signal
import subprocess
import sys
import textwrap

import psutil
import pytest
import redis
from celery import Celery
from celery.exceptions import NotRegistered

from shunter.integrations.celery import install
from tests.support import eventually, free_port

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

CALLBACKS = """
    import sys

    import shunter
    from celery import Task, shared_task
    from celery.exceptions import Ignore

    from jobs import app, note

    executor = shunter.executor
    executor.to_run(lambda: note("run"))
    executor.to_complete(lambda: note("complete"))
    executor.on_error(lambda error: note(f"error {error!r}"))

    @app.task
    def facts():
        import importlib.machinery
        hooks = importlib.machinery.SourceFileLoader.exec_module.__module__.startswith("reloader")
        return dict(
            active=executor.active,
            interlock=executor.interlock is not None,
            tracked=hooks,
        )

    @app.task
    def fail():
        raise KeyError("broken")

    @app.task(bind=True, autoretry_for=[OSError], default_retry_delay=0)
    def flaky(self):
        if not self.request.retries:
            raise OSError
        return self.request.retries

    @shared_task
    def ignore():
        raise Ignore

    class Around(Task):
        def __call__(self):
            return [executor.active, super().__call__()]

    @app.task(base=Around, bind=True)
    def around(self):
        return self.request.id

    class ByClass(Task):
        name = "tasks.by_class"

        def run(self):
            return executor.active

    app.register_task(ByClass())

    def refuse(value):
        raise ValueError("cannot close")

    resource = executor.local(object, close=refuse)

    @app.task
    def unclosable():
        resource.get()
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


@pytest.fixture
def jobs(project, tmp_path):
    program = shutil.which("redis-server")
    if program is None:
        pytest.skip("Redis is not installed (Debian: apt install redis-server)")
    port = free_port()
    options = ["--bind", "127.0.0.1", "--port", str(port), "--save", "", "--dir", tmp_path]
    with subprocess.Popen([program, *options], stdout=subprocess.DEVNULL) as server:
        try:
            made = Jobs(project, f"redis://127.0.0.1:{port}/0")
            eventually(lambda: answers(made.store))
            # Sending would otherwise subscribe to each result, and outlive the server.
            made.client.backend.on_task_call = lambda *_: None
            made.client.backend.remove_pending_result = lambda result: result
            yield made
            made.kill_workers()
        finally:
            server.kill()


def python(project, source):
    return subprocess.run(
        [sys.executable, "-c", textwrap.dedent(source)],
        cwd=project.root,
        capture_output=True,
        text=True,
    )


@pytest.mark.parametrize(("pool", "reload"), [("prefork", "0"), ("threads", ""), ("prefork", "1")])
def test_each_job_is_one_execution_and_only_failures_are_errors(jobs, pool, reload):
    jobs.project.write({"tasks.py": CALLBACKS})
    jobs.worker(pool, slots=1, SHUNTER_RELOAD=reload)
    facts = jobs.run("facts")
    assert facts["active"]
    assert facts["interlock"] == facts["tracked"] == (reload == "1")
    assert jobs.take_notes() == ["run", "complete"]

    assert isinstance(jobs.run("fail"), KeyError)
    assert jobs.take_notes() == ["run", "error KeyError('broken')", "complete"]
    jobs.send("ignore")
    assert jobs.run("flaky") == 1
    assert jobs.take_notes() == ["run", "complete"] * 3

    job = jobs.send("around")
    assert jobs.result(job) == [True, job]
    assert jobs.run("by_class") is True
    assert jobs.run("unclosable").args == ("cannot close",)


@pytest.mark.parametrize("pool", ["prefork", "threads"])
def test_the_next_job_runs_the_code_just_saved(jobs, pool):
    worker = jobs.worker(pool)
    assert jobs.run("version") == 1
    jobs.project.write({"unrelated.py": "", "data.csv": ""})
    assert jobs.run("generation") == 1
    jobs.project.write(version(2))
    assert [jobs.run("version"), jobs.run("generation")] == [2, 2]
    worker.wait_for_log("Restarted the worker for version.py")
    assert jobs.notes == ["job 1", "job 2"]


def test_a_module_that_only_a_pool_process_imported_is_reloaded(jobs):
    jobs.worker("prefork", slots=1, PYTHONPATH=str(jobs.project.root))
    assert isinstance(jobs.run("lazy"), ModuleNotFoundError)
    for value in (1, 2):
        jobs.project.write({"imported_late.py": f"VALUE = {value}\n"})
        assert jobs.run("lazy") == value


def test_tasks_and_their_modules_come_and_go(jobs):
    task = "from celery import shared_task\n@shared_task\ndef {}(): return 'here'\n".format
    discovering = textwrap.dedent(APP) + "app.autodiscover_tasks(['shop'])\n"
    jobs.project.write({"jobs.py": discovering, "shop/__init__.py": ""})
    jobs.worker(PYTHONPATH=str(jobs.project.root))
    assert isinstance(jobs.run("shop.tasks.first"), NotRegistered)
    jobs.project.write({"shop/tasks.py": task("first")})
    assert jobs.run("shop.tasks.first") == "here"
    jobs.project.write({"shop/tasks.py": task("second")})
    assert jobs.run("shop.tasks.second") == "here"
    assert isinstance(jobs.run("shop.tasks.first"), NotRegistered)
    jobs.project.write({"shop/tasks.py": None})
    assert isinstance(jobs.run("shop.tasks.second"), NotRegistered)


@pytest.mark.parametrize("pool", ["prefork", "threads", "solo"])
def test_a_running_job_finishes_once_and_those_behind_it_run_new_code_in_order(jobs, pool):
    worker = jobs.worker(pool, "--prefetch-multiplier", 3, slots=1)
    running = jobs.hold("slow")
    names = ["a", "b", "c", "d", "e"]
    waiting = [jobs.send("late" if name == "b" else "version", name) for name in names]
    if pool != "solo":
        eventually(lambda: jobs.store.hlen("unacked") == 3)
    jobs.project.write(version(2))
    jobs.release("slow")
    assert [jobs.result(job) for job in [running, *waiting]] == [1, 2, 2, 2, 2, 2]
    jobs.stop_with_nothing_left(worker)
    assert jobs.notes == ["slow began 1", *(f"{name} 2" for name in names)]


@pytest.mark.parametrize("pool", ["prefork", "threads"])
def test_a_long_job_does_not_hold_up_the_next(jobs, pool):
    worker = jobs.worker(pool)
    running = jobs.hold("slow", "held_late")
    jobs.project.write(version(2))
    assert jobs.run("version") == 2
    jobs.release("slow")
    assert jobs.result(running) == 1
    jobs.stop_with_nothing_left(worker)
    assert jobs.notes == ["slow began 1", "job 2"]


def test_a_job_with_a_countdown_runs_new_code_unless_it_was_revoked(jobs):
    worker = jobs.worker("threads", slots=1)
    # The only slot is taken, so they cannot start before the save, however slow the machine.
    jobs.hold("slow")
    revoked = jobs.send("version", "revoked", countdown=0.5)
    timed = jobs.send("version", "timed", countdown=1)
    jobs.send("version", "distant", countdown=3000)
    jobs.wait_until_prefetched()
    assert jobs.client.control.revoke(revoked, reply=True, limit=1, timeout=30)
    jobs.project.write(version(2))
    jobs.release("slow")
    assert jobs.result(timed) == 2
    worker.process.terminate()
    worker.process.wait(30)
    assert jobs.notes == ["slow began 1", "timed 2"]
    assert ["distant" in message for message in jobs.store.lrange("celery", 0, -1)] == [True]


def test_jobs_wait_out_a_broken_save(jobs):
    worker = jobs.worker("prefork", "--purge")
    worker.wait_for_log("will restart when its code is saved")
    jobs.project.write({"version.py": "VERSION = (\n"})
    waiting = jobs.send("version")
    worker.wait_for_log("could not start")
    assert "SyntaxError" in worker.log
    jobs.project.write({"jobs.py": "raise RuntimeError('before install')\n"})
    worker.wait_for_log("could not start", 2)
    assert "before install" in worker.log
    assert jobs.notes == []
    jobs.project.write({"jobs.py": APP, **version(3)})
    assert jobs.result(waiting) == 3
    assert jobs.notes == ["job 3"]


def test_a_save_rescues_a_worker_that_cannot_finish_starting(jobs):
    jobs.project.write({"version.py": "import jobs\njobs.note('stuck')\nwhile True: input\n"})
    worker = jobs.worker()
    eventually(lambda: jobs.notes)
    unreachable = (
        "from jobs import app\napp.conf.broker_url = 'redis+socket://{}/no.sock'\nVERSION = 2"
    )
    jobs.project.write({"version.py": unreachable.format(jobs.project.root)})
    worker.wait_for_log("Cannot connect")
    jobs.project.write(version(3))
    assert jobs.run("version") == 3


def test_saves_under_load_lose_no_job_and_repeat_none(jobs):
    worker = jobs.worker("prefork")
    sent = {}
    for number in range(1, 4):
        jobs.project.write(version(number))
        for index in range(40):
            name = f"{number}-{index}"
            sent[name] = jobs.send("late" if index % 2 else "version", name)
        jobs.result(sent[f"{number}-0"])
    for name, job in sent.items():
        assert jobs.result(job) >= int(name[0])
    jobs.stop_with_nothing_left(worker)
    assert sorted(note.split()[0] for note in jobs.notes) == sorted(sent)


def test_settings_read_before_install_are_read_again(jobs):
    loading = "import dotenv\ndotenv.load_dotenv('.env')\n" + textwrap.dedent(APP)
    reading = "import os\nVERSION = os.environ['GREETING']\n"
    jobs.project.write({"jobs.py": loading, "version.py": reading, ".env": "GREETING=hi\n"})
    jobs.worker()
    assert jobs.run("version") == "hi"
    jobs.project.write({".env": "GREETING=yo\n"})
    assert jobs.run("version") == "yo"


def test_the_reloaders_callbacks_run_around_a_restart(jobs):
    callbacks = """
    for kind in "to_prepare to_run to_complete before_class_unload after_class_unload".split():
        getattr(shunter.reloader, kind)(lambda kind=kind: note(kind))

    @app.task
    def reload():
        shunter.reloader.reload()
    """
    jobs.project.write({"tasks.py": TASKS + callbacks})
    jobs.worker("prefork")
    assert jobs.run("reload") is None
    assert [jobs.run("version", name) for name in ("first", "second")] == [1, 1]
    assert jobs.notes == [
        *("to_prepare", "before_class_unload", "after_class_unload", "to_prepare"),
        *("to_run", "first 1", "to_complete", "second 1"),
    ]


@pytest.mark.parametrize("way", ["module", "script", "beat"])
def test_other_ways_to_start_a_worker_reload_too(jobs, way):
    script = "import sys, jobs\njobs.app.worker_main(sys.argv[1:])\n"
    own_executor = {"executor.py": "VERSION = 1\n", "version.py": "from executor import VERSION\n"}
    files = {"jobs.py": APP, "tasks.py": TASKS, "work.py": script, **own_executor}
    jobs.project.write(dict.fromkeys(["jobs.py", "tasks.py", "version.py"]))
    jobs.project.write({f"src/{name}": text for name, text in files.items()})
    before = {
        "module": ["python", "-m", "celery", "--workdir", "src", "-A", "jobs"],
        "script": ["python", "src/work.py"],
        "beat": ["celery", "--workdir=src", "-A", "jobs"],
    }[way]
    options = ["--beat", "--pidfile=pid", "--statedb=state"] if way == "beat" else []
    jobs.worker("solo", *options, before=before)
    assert jobs.run("version") == 1
    jobs.project.write({"src/executor.py": "VERSION = 2\n"})
    assert jobs.run("version") == 2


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


def test_a_reloading_web_app_sends_jobs_and_eager_ones_join_its_execution(jobs):
    main = """
        import shunter
        from starlette.applications import Starlette
        from starlette.responses import JSONResponse
        from starlette.routing import Route

        import jobs, tasks

        mine = shunter.executor.local(object)

        @jobs.app.task
        def whose():
            return id(mine.get())

        def send(request):
            joined = whose.apply().result == id(mine.get())
            return JSONResponse([tasks.VERSION, joined, tasks.version.delay().id])

        app = Starlette(routes=[Route("/", send)])
    """
    jobs.project.write({"main.py": main})
    jobs.worker()
    server = jobs.project.serve("--reload", env=jobs.environment)
    for number in (1, 2):
        jobs.project.write(version(number))
        served, joined, job = server.get().json()
        assert (served, joined, jobs.result(job)) == (number, True, number)


def test_install_keeps_an_app_as_lazy_and_its_tasks_as_they_were(project):
    done = python(
        project,
        """
        import shunter
        from celery import Celery
        from shunter.integrations.celery import install

        app = Celery()
        runs = []
        shunter.executor.to_run(lambda: runs.append(1))

        @app.task(bind=True, lazy=False)
        def early(task, depth, self=None):
            inner = early(depth - 1) if depth else []
            return [shunter.executor.active, task.request.called_directly, *inner]

        install(app, reload=True)
        install(app, reload=True)
        assert not app.finalized
        print(early.apply([1], {"self": 0}).get(), early(0), len(runs))
        """,
    )
    assert done.stdout == "[True, False, True, False] [True, True] 2\n", done.stderr


def test_bad_input_is_named(monkeypatch):
    app = Celery(set_as_current=False)
    with pytest.raises(TypeError, match="takes a Celery app, not 'jobs'"):
        install("jobs")
    with pytest.raises(TypeError, match="reload must be True, False or None, not '0'"):
        install(app, reload="0")
    monkeypatch.setenv("SHUNTER_RELOAD", "maybe")
    with pytest.raises(ValueError, match="SHUNTER_RELOAD must be 1 or 0, not 'maybe'"):
        install(app)
