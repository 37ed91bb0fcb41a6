import importlib
import sys

import pytest


@pytest.fixture(autouse=True)
def importable(project, monkeypatch):
    """The project's modules can be imported, with bytecode caches, and are forgotten afterwards."""
    monkeypatch.syspath_prepend(project.root)
    monkeypatch.setattr(sys, "dont_write_bytecode", False)
    yield
    for name, module in list(sys.modules.items()):
        places = [
            getattr(module, "__file__", None),
            *getattr(module, "__dict__", {}).get("__path__", ()),
        ]
        if any(str(it).startswith(str(project.root)) for it in places):
            del sys.modules[name]


@pytest.fixture
def load(project):
    """Write a module, and import it."""

    def load(source, name="m"):
        project.write({f"{name}.py": source})
        importlib.invalidate_caches()
        return importlib.import_module(name)

    return load
