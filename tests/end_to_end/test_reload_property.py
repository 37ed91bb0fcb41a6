"""Random import graphs, side effects and edits, compared with a fresh interpreter."""

import os
import random

import pytest

from tests.end_to_end.cold_start import MAIN, cold_answer, reloads

# More seeds: SHUNTER_SEEDS=200 pytest tests/end_to_end/test_reload_property.py
SEEDS = range(int(os.environ.get("SHUNTER_SEEDS", "4")))
MODULES = [f"m{number}" for number in range(5)] + ["pack.a", "pack.b"]
SAVES = 20

SHARED = """
    import functools
    NAMES, TABLE, FLAG, USED = [], {}, 0, []
    class Base:
        pass
    def register(function):
        TABLE[function.__name__] = function()
        return function
    def take():
        global FLAG
        FLAG += 1
        return FLAG
"""
LOGIC = """
    import json, logging, os, sys
    import shared
    {imports}

    def answer():
        modules = {{name: sys.modules[name] for name in {modules} if name in sys.modules}}
        values = {{name: (module.VALUES, module.call()) for name, module in modules.items()}}
        return (
            values, shared.NAMES, shared.TABLE, shared.FLAG, shared.USED,
            [each.__name__ for each in shared.Base.__subclasses__()],
            os.environ.get("MODE"), getattr(json, "patch", None),
            len(logging.getLogger("property").handlers),
        )
"""
IMPORTS = [
    "import {other}\nVALUES.append(getattr(sys.modules['{other}'], 'WORD', None))",
    "from {other} import WORD as taken\nVALUES.append(taken)",
    "VALUES.append(importlib.import_module('{other}').WORD)",
    "try:\n    import {other}\nexcept ImportError:\n    VALUES.append('failed')",
]
READS = [
    "VALUES.append(len(shared.NAMES))",
    "VALUES.append(sorted(shared.TABLE))",
    "from shared import FLAG\nVALUES.append(FLAG)",
    "VALUES.append(os.environ.get('MODE'))",
    "VALUES.append(getattr(json, 'patch', None))",
    "VALUES.append(len(shared.Base.__subclasses__()))",
    "with open('data.txt') as file:\n    VALUES.append(file.read())",
]
EFFECTS = [
    "shared.NAMES.append('{word}')",
    "shared.FLAG = {number}",
    "VALUES.append(shared.take())",
    "@shared.register\ndef {word}():\n    return {number}",
    "class C{word}(shared.Base): ...",
    "os.environ['MODE'] = '{word}'",
    "json.patch = '{word}'",
    "logging.getLogger('property').addHandler(logging.NullHandler())",
]
CALLS = ["return WORD"] * 6 + ["return shared.USED.append(WORD)"]


def module_source(chance, name):
    word = f"w{chance.randrange(1000)}"
    # Mostly downwards, so that there are leaves; sometimes anywhere, so that there are cycles.
    below = MODULES[MODULES.index(name) + 1 :]
    others = [it for it in (MODULES if chance.random() < 0.1 else below) if it != name]
    chosen = chance.sample(others, min(len(others), chance.randrange(3)))
    statements = [chance.choice(IMPORTS).format(other=other) for other in chosen]
    statements += chance.sample(READS, chance.randrange(2))
    if chance.random() < 0.25:
        statements.append(chance.choice(EFFECTS).format(word=word, number=chance.randrange(99)))
    chance.shuffle(statements)
    head = ["import importlib, json, logging, os, sys", "import shared", f"WORD = '{word}'"]
    return "\n".join(
        [*head, "VALUES = []", *statements, f"def call():\n    {chance.choice(CALLS)}"]
    )


def logic_source(chance):
    return LOGIC.format(imports="import " + ", ".join(chance.sample(MODULES, 4)), modules=MODULES)


def path_of(name):
    return name.replace(".", "/") + ".py"


def edit(chance, project):
    name, roll = chance.choice(MODULES), chance.random()
    path = project.root / path_of(name)
    if roll < 0.05:
        return {"logic.py": logic_source(chance)}
    if roll < 0.1:
        return {"data.txt": str(chance.random())}
    if roll < 0.55:  # the same statements with another value, as most saves are
        return {path_of(name): path.read_text().replace("'w", "'wx")}
    return {path_of(name): module_source(chance, name)}


@pytest.mark.parametrize("seed", SEEDS)
def test_every_answer_is_that_of_a_cold_start(project, seed):
    chance = random.Random(seed)
    project.write({path_of(name): module_source(chance, name) for name in MODULES})
    project.write({"main.py": MAIN, "shared.py": SHARED, "pack/__init__.py": "", "data.txt": "0"})
    project.write({"logic.py": logic_source(chance)})
    server = project.serve("--reload", "--no-access-log")
    server.get()
    for save in range(SAVES):
        files = edit(chance, project)
        generation = len(reloads(server))
        project.write(files)
        reply = server.get()
        if len(reloads(server)) == generation:
            # Nothing imports that file. Requests add to USED, so only a first answer compares.
            files = {"logic.py": (project.root / "logic.py").read_text() + "\n"}
            project.write(files)
            reply = server.get()
        answer = reply.text if reply.status == 200 else None
        assert answer == cold_answer(project), f"after save {save}, of {files}"
