"""install() gives each job an execution, and changes nothing else."""

import subprocess
import sys
import textwrap

import pytest
from celery import Celery

from shunter.integrations.celery import install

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
