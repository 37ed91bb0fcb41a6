"""This process's own interlock, executor and reloader."""

from . import _libraries

interlock = _libraries.interlock.Interlock()
executor = _libraries.executor.Executor(interlock)
# Passes straight to the executor until a server or an integration gives it something to watch.
reloader = _libraries.reloader.Reloader(executor, [], enable_reloading=False)
