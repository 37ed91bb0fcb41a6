"""What a save does to a Celery worker and its jobs."""

import textwrap

import pytest
from celery.exceptions import NotRegistered

from tests.shunter.integrations.celery.support import APP, TASKS, version
from tests.support import eventually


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


@pytest.mark.linux("reads its first environment from /proc")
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
