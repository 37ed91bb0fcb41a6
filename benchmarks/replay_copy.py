"""A scratch copy of a git checkout, which moves between commits as if an editor saved them."""

import os
import subprocess
from pathlib import Path

from tests.support import Project

_REGULAR_FILE, _ABSENT = "100", "000"  # how their modes begin in git


class ScratchCopy(Project):
    """A clone of `checkout` at `revision`. Nothing is ever written to the checkout itself."""

    def __init__(self, root, checkout, revision, ignored=()):
        super().__init__(root)
        self._pathspecs = [f":(exclude){path}" for path in ignored]
        checkout = Path(checkout).resolve()
        self.commit = self._git("-C", checkout, "rev-parse", "--verify", revision).decode().strip()
        self._git("clone", "--quiet", "--shared", "--no-checkout", checkout, ".")
        self._git("checkout", "--quiet", "--detach", self.commit)

    def _git(self, *arguments):
        command = ["git", *map(str, arguments)]
        result = subprocess.run(command, cwd=self.root, capture_output=True)
        if result.returncode:
            raise SystemExit(f"`{' '.join(command)}` failed: {result.stderr.decode().strip()}")
        return result.stdout

    def imported_files(self):
        """The source files that Python has imported here, known by their bytecode caches."""
        caches = self.root.rglob("__pycache__/*.pyc")
        sources = {cache.parent.with_name(cache.name.split(".")[0] + ".py") for cache in caches}
        return sorted(str(source.relative_to(self.root)) for source in sources)

    def last_commits(self, count, files):
        """The last commits that change any of the files, oldest first, as (parent, id, subject)."""
        options = "--first-parent", "--min-parents=1", f"-{count}", "--format=%P%x00%H%x00%s"
        log = self._git("--literal-pathspecs", "log", *options, "--", *files)
        rows = [line.decode(errors="replace").split("\0") for line in reversed(log.splitlines())]
        return [(parents.split()[0], commit, subject) for parents, commit, subject in rows]

    def _changed_blobs(self, before, commit):
        """Yield each changed file's name, and its old and new blob, or None where it is absent."""
        diff = self._git("diff-tree", "-r", "-z", before, commit, "--", *self._pathspecs)
        fields = os.fsdecode(diff).split("\0")[:-1]
        for header, name in zip(fields[::2], fields[1::2], strict=True):
            old_mode, new_mode, old, new, _ = header.removeprefix(":").split()
            # Symbolic links and submodules stay as they are.
            if {old_mode[:3], new_mode[:3]} <= {_REGULAR_FILE, _ABSENT}:
                yield name, old if int(old_mode) else None, new if int(new_mode) else None

    def _read(self, blob):
        return blob and self._git("cat-file", "blob", blob)

    def changes_to(self, commit):
        """What `save` must write to reach the commit: each file's bytes, or None to delete it."""
        return {name: self._read(new) for name, _, new in self._changed_blobs(self.commit, commit)}

    def versions(self, before, commit, files):
        """The old and the new bytes of each of these files that differs between two commits."""
        changed = self._changed_blobs(before, commit)
        return [(self._read(old), self._read(new)) for name, old, new in changed if name in files]

    def save(self, commit, changes):
        """Write the result of `changes_to`. It is fetched beforehand, so that git is not timed."""
        self.write(changes)
        self.commit = commit

    def move_to(self, commit):
        """Bring the files to the commit, and return whether any had to change."""
        changes = self.changes_to(commit)
        self.save(commit, changes)
        return bool(changes)

    def stop_servers(self):
        # The id of a process that was stopped minutes ago may be another program's by now.
        for server in self._servers:
            if server.process.returncode is None:
                server.stop()
