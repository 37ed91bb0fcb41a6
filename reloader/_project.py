"""A project under observation: its modules run through our importer, and its inputs are noted."""

from types import ModuleType

from ._code.compiling import distrust_bytecode
from ._code.importing import Importer, Listener, Source
from ._files.inputs import Inputs
from ._files.roots import Roots
from ._files.states import FileStates


class Project(Listener):
    def __init__(
        self, roots: Roots, follows_requests: bool, states: FileStates | None = None
    ) -> None:
        self.roots = roots
        self.inputs = Inputs(roots, follows_requests, states)
        distrust_bytecode(roots)
        self.importer = Importer(roots)
        self.importer.listeners.append(self)

    def before_reading(self, source: Source) -> None:
        self.inputs.begin_import()
        self.inputs.note(source.seen)

    def after_module(
        self, module: ModuleType, is_project: bool, error: BaseException | None
    ) -> None:
        if is_project:
            self.inputs.end_import()
