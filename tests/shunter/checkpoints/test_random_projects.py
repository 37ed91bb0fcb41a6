"""Random import graphs, side effects, and edits to bodies and to statements, compared with a fresh
interpreter."""

# ruff: noqa: E501

import os
import random

import pytest

from tests.shunter.cold_start import MAIN, cold_answer, reloads

# More seeds: SHUNTER_SEEDS=200 pytest tests/shunter/checkpoints/test_random_projects.py
SEEDS = range(int(os.environ.get("SHUNTER_SEEDS", "4")))
MODULES = [f"m{number}" for number in range(5)] + ["pack.a", "pack.b"]
SAVES = 20

SHARED = """
    import functools
    NAMES, TABLE, FLAG, USED, HELPERS = [], {}, 0, [], []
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
    "VALUES.append([helper() for helper in shared.HELPERS])",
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
    "random.seed({number})\nVALUES.append(random.random())",
    "threading.Thread(target=threading.Event().wait, daemon=True).start()",
    "with open('written.txt', 'w') as file:\n    file.write('{word}')",
    "LEFT_OPEN = open('data.txt', 'rb', buffering=0)",
]
# Each has a body, marked 'b', that may or may not have been used by the time of a checkpoint.
BODIES = [
    "def helper():\n    return 'b{number}'",
    "def helper():\n    return 'b{number}'\nVALUES.append(helper())",
    "def helper():\n    return 'b{number}'\nshared.HELPERS.append(helper)",
    "def make(a):\n    def inner():\n        return a, 'b{number}'\n    return inner\nhelper = make(1)",
    "class Box:\n    def get(self):\n        return 'b{number}'\nhelper = Box().get",
    "def numbers():\n    yield 'b{number}'\nhelper = numbers().__next__",
    "def helper(a='b{number}'):\n    return a",
    "def helper():\n    return 'b{number}'\nVALUES.append(inspect.getsource(helper))",
    "def helper():\n    return 'b{number}'\nVALUES.append(helper.__code__.co_consts)",
    "def helper():\n    return 'b{number}', sys._getframe().f_lineno",
    "helper = functools.cache(lambda: 'b{number}')",
]
CALLS = [
    "return WORD, helper()",
    "return helper(), shared.USED.append(WORD)",
    "return helper(), 'LEFT_OPEN' in globals() and LEFT_OPEN.read(1)",
]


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
    statements.append(chance.choice(BODIES).format(number=chance.randrange(99)))
    # Long enough to earn a checkpoint in a file that was edited lately.
    statements += ["time.sleep(0.02)"] * chance.randrange(2)
    chance.shuffle(statements)
    libraries = "functools, importlib, inspect, json, logging, os, random, sys, threading, time"
    head = [f"import {libraries}", "import shared", f"WORD = '{word}'"]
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
    if roll < 0.35:  # a body
        return {path_of(name): path.read_text().replace("'b", "'bx")}
    if roll < 0.5:  # a body, so that the lines below it move
        return {path_of(name): path.read_text().replace("():\n", "():\n    # more\n")}
    if roll < 0.65:  # the same statements with another value
        return {path_of(name): path.read_text().replace("'w", "'wx")}
    if roll < 0.75:  # one more statement
        effect = chance.choice(EFFECTS).format(word="added", number=chance.randrange(99))
        return {path_of(name): f"{path.read_text()}\n{effect}"}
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
