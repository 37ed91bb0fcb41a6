"""Finds what Shunter has really patched in a process. A test copies it as sitecustomize.py."""

import asyncio
import functools
import gc
import sys
import types
import warnings

OURS = {"shunter", "reloader", "executor", "interlock", "ractor_core"}
_audit_hooks = set()


def _hear(event, arguments):  # Python cannot list its audit hooks.
    if event == "sys.addaudithook" and _is_our_module(sys._getframe(1).f_globals["__name__"]):
        _audit_hooks.add(event)


sys.addaudithook(_hear)


def _is_our_module(name):
    return str(name).partition(".")[0] in OURS


def _is_ours(value):
    kind = type(value)
    if kind is types.FunctionType:  # Its __module__ and its file's name may be the original's.
        return _is_our_module(value.__globals__.get("__name__"))
    if kind in (types.MethodType, staticmethod, classmethod):
        return _is_ours(value.__func__)
    if kind in (property, functools.partial):
        return _is_ours(value.fget if kind is property else value.func)
    return _is_our_module(vars(value).get("__module__") if kind is type else kind.__module__)


def _owners():
    for module in list(sys.modules.values()):
        name = module.__name__ if type(module) is types.ModuleType else "__main__"
        if name not in ("__main__", "__mp_main__") and not _is_our_module(name):
            yield name, module
    classes, seen = [object], set()
    for kind in classes:
        if id(kind) not in seen:
            seen.add(id(kind))
            classes += type.__subclasses__(kind)
            if not _is_our_module(kind.__module__):
                yield kind.__name__, kind
    with warnings.catch_warnings(action="ignore"):
        policy = asyncio.get_event_loop_policy()
    yield type(policy).__name__, policy


def really_patched():
    found = set(_audit_hooks)
    for name, owner in _owners():
        found.update(f"{name}.{key}" for key, it in list(vars(owner).items()) if _is_ours(it))
    for owner, key in ((sys, "meta_path"), (sys, "path_hooks"), (gc, "callbacks")):
        if any(map(_is_ours, getattr(owner, key))):
            found.add(f"{owner.__name__}.{key}")
    return sorted(found)
