"""What a fork does not copy truly: threads of compiled code, and random number generators."""

import pytest

from tests.shunter.cold_start import answering, last_reload, serve_logic
from tests.support import Project

THE_END = "resumed at the end of the import"
NATIVE_THREAD = """
    import ctypes, time
    libc, thread = ctypes.CDLL(None), ctypes.c_void_p()
    assert libc.pthread_create(ctypes.byref(thread), None, libc.pause, None) == 0
    assert libc.pthread_setname_np(thread, {name!r}) == 0
    time.sleep(0.3)  # so that the log gives advice
"""
# The part of torch's interface that Shunter uses.
TORCH = """
    import os

    class Generator:
        def manual_seed(self, seed):
            self._seed = self._state = seed
        def seed(self):
            self.manual_seed(int.from_bytes(os.urandom(8)))
            return self._seed
        def initial_seed(self):
            return self._seed

    default_generator = Generator()
    default_generator.seed()
    manual_seed = default_generator.manual_seed

    def rand():
        default_generator._state += 1
        return default_generator._state
"""


def with_library(project, **modules):
    site = Project(project.root.with_name("site"))
    site.write({f"{name}.py": text for name, text in modules.items()})
    return {"PYTHONPATH": str(site.root)}


def answers_after_two_saves(project, value, above, **options):
    server = serve_logic(project, answering(0, above), **options)
    answers = []
    for number in (1, 2):
        project.write(answering(f"[({value}), {number}][0]", above))
        answers.append(server.get().text)
        assert last_reload(server) == THE_END
    return answers


@pytest.mark.linux("reads the names of threads")
@pytest.mark.parametrize(("name", "is_harmless"), [(b"runtime", False), (b"jemalloc_bg_thd", True)])
def test_a_librarys_native_thread_ends_the_checkpoints_unless_it_is_known(
    project, name, is_harmless
):
    env = with_library(project, compiled=NATIVE_THREAD.format(name=name))
    env["PYTHONWARNINGS"] = "always:This process:DeprecationWarning"
    server = serve_logic(project, answering(0, "import compiled"), env=env)
    project.write(answering(1, "import compiled"))
    assert server.get().text == "1"
    expected = THE_END if is_harmless else "started threads in compiled code"
    assert expected in last_reload(server)
    assert "multi-threaded" not in server.log


@pytest.mark.parametrize("seeding", ["", "torch.manual_seed(1)"])
def test_torch_repeats_its_numbers_only_if_it_was_seeded(project, seeding):
    env = with_library(project, torch=TORCH)
    first, second = answers_after_two_saves(
        project, "torch.rand()", f"import torch\n{seeding}", env=env
    )
    assert (first == second) == bool(seeding)


def test_numpy_generators_are_found_however_they_were_made(project):
    above = """
from numpy.random import *
NEW = [Generator(Philox()), RandomState(), default_rng().spawn(1)[0]]
PARENT = default_rng()
SAME = [Generator(Philox(1)), RandomState(1), default_rng(2**127 + 1)]
"""
    value = "[it.random() for it in (*NEW, PARENT.spawn(1)[0], *SAME)]"
    first, second = (it.split(", ") for it in answers_after_two_saves(project, value, above))
    assert [a == b for a, b in zip(first, second, strict=True)] == [False] * 4 + [True] * 3


def test_the_import_sees_the_libraries_own_functions(project):
    above = """
import numpy.random, random
def functions():
    return random.seed, random.setstate, random.Random.seed, numpy.random.default_rng
AT_IMPORT = functions()
"""
    value = "AT_IMPORT == functions(), 'gauss_next' in vars(random.Random)"
    assert answers_after_two_saves(project, value, above) == ["(True, False)"] * 2


def test_a_checkpoint_that_dies_as_it_is_forked_holds_no_reload_up(project):
    above = "import os\nos.register_at_fork(after_in_child=lambda: os._exit(1))"
    server = serve_logic(project, answering(0, above))
    project.write(answering(1, above))
    assert server.get().text == "1"
    assert "a checkpoint had ended" in last_reload(server)
