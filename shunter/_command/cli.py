"""The shunter command. Its flags are taken from uvicorn's own command, so they cannot drift."""

import copy
import os
from typing import Any

import click
from click.core import ParameterSource
from uvicorn.main import main as uvicorn_command

from .._errors import OptionError
from .app_search import search_app
from .run import serve_or_exit

# Help texts for the flags whose help in uvicorn would be misleading here.
_HELP = {
    "reload": "Serve each saved edit from the next request on.",
    "workers": "Number of worker processes. Defaults to $WEB_CONCURRENCY, or 1.",
    "limit_max_requests": "Replace a worker once it has served this many requests.",
    "timeout_lame_duck": (
        "Seconds to keep accepting connections after SIGTERM, while each one closes after its"
        " next response and the readiness path fails. Defaults to 5 with --readiness-path."
    ),
    "timeout_worker_healthcheck": (
        "Log the stack of a worker whose event loop is stuck for this many seconds, and replace"
        " it. It is killed after three times as long. Without this flag it is replaced after 5"
        " seconds, and has ten minutes to finish. 0 turns the watchdog off."
    ),
}


# Stand-ins for the flags that an older uvicorn lacks. The hidden ones are only there to be refused.
_LATER_FLAGS = (
    click.Option(
        ["--limit-max-requests-jitter"],
        type=int,
        help="Add a random number up to this to each worker's --limit-max-requests.",
    ),
    click.Option(
        ["--reset-contextvars"], is_flag=True, help="Start each request with no context variables."
    ),
    click.Option(["--timeout-lame-duck"], type=int),
    click.Option(["--timeout-worker-healthcheck"], type=int),
    click.Option(["--http2"], is_flag=True, hidden=True),
    click.Option(["--limit-connection-max-age"], type=int, hidden=True),
)


def _with_uvicorn_parameters(command: click.Command) -> click.Command:
    parameters = {each.name: copy.copy(each) for each in uvicorn_command.params}
    parameters.pop("version", None)
    parameters["app"].required = False
    for stand_in in _LATER_FLAGS:
        parameters.setdefault(stand_in.name, stand_in)
    for parameter in parameters.values():
        if isinstance(parameter, click.Option) and parameter.name in _HELP:
            parameter.help = _HELP[parameter.name]
    command.params[:0] = parameters.values()
    return command


@_with_uvicorn_parameters
@click.command("shunter", context_settings=uvicorn_command.context_settings)
@click.option(
    "--refresh",
    is_flag=True,
    envvar="SHUNTER_REFRESH",
    help="Refresh open browser pages after each save, and swap style sheets in place."
    " Needs --reload.",
)
@click.option(
    "--preload/--no-preload",
    default=True,
    envvar="SHUNTER_PRELOAD",
    help="With --reload, resume each reload from a checkpoint in the import. On by default.",
)
@click.option(
    "--preload-app",
    is_flag=True,
    envvar="SHUNTER_PRELOAD_APP",
    help="Import the app once, as far as that is safe, and fork the workers from there.",
)
@click.option(
    "--keep-state",
    is_flag=True,
    envvar="SHUNTER_KEEP_STATE",
    help="Patch edits to function bodies into the running worker, so that the lifespan, module"
    " state and WebSockets stay. Needs --reload.",
)
@click.option(
    "--fast",
    is_flag=True,
    envvar="SHUNTER_FAST",
    help="Reload sooner: import the libraries first, and do not repeat the connections and writes"
    " that the import made before the edited code. Needs --reload.",
)
@click.option(
    "--libraries-first",
    is_flag=True,
    envvar="SHUNTER_LIBRARIES_FIRST",
    help="Import the app's libraries ahead of its own modules, so that no edit imports them"
    " again. This changes the order of imports. Needs --reload.",
)
@click.option(
    "--libraries-first-except",
    multiple=True,
    metavar="MODULE",
    envvar="SHUNTER_LIBRARIES_FIRST_EXCEPT",
    help="With --fast or --libraries-first, import this library where the app does."
    " May be repeated.",
)
@click.option(
    "--readiness-path",
    metavar="PATH",
    envvar="SHUNTER_READINESS_PATH",
    help="Answer this path with 200, and with 503 from the moment the server is told to stop.",
)
@click.option(
    "--timeout-request",
    type=float,
    metavar="SECONDS",
    envvar="SHUNTER_TIMEOUT_REQUEST",
    help="Cancel a request that takes longer than this, and answer it with 504.",
)
@click.option(
    "--limit-max-memory",
    type=int,
    metavar="MIB",
    envvar="SHUNTER_LIMIT_MAX_MEMORY",
    help="Replace a worker once its resident memory is above this many mebibytes.",
)
@click.option(
    "--debug-token",
    envvar="SHUNTER_DEBUG_TOKEN",
    help="Show the locks page to whoever sends this bearer token. Defaults to"
    " $SHUNTER_DEBUG_TOKEN.",
)
@click.option(
    "--debug-path",
    metavar="PATH",
    envvar="SHUNTER_DEBUG_PATH",
    help="Where the locks page is. Defaults to /debug/locks.",
)
@click.version_option(package_name="shunter", prog_name="shunter", message="%(prog)s %(version)s")
@click.pass_context
def main(context: click.Context, /, app: str | None, **_: Any) -> None:
    """Serve the ASGI application APP, given as module:attribute or as a file.

    With no APP, it is sought as `fastapi dev` seeks it, then through Django's manage.py, and then
    in src/.
    """
    try:
        given = given_options(context)
        # On Windows, an absolute path has a colon too.
        is_import_string = app and ":" in app and not os.path.isabs(app)
        found = app if is_import_string else search_app(app or None, given.get("app_dir"))
        serve_or_exit(found, given, is_own_process=True)
    except OptionError as error:
        raise click.UsageError(str(error)) from None


def given_options(context: click.Context) -> dict[str, Any]:
    """Return the options that a flag or a variable has set, under the names of uvicorn.run()."""
    given: dict[str, Any] = {
        name: list(value) if isinstance(value, tuple) else value
        for name, value in context.params.items()
        if name != "app" and context.get_parameter_source(name) is not ParameterSource.DEFAULT
    }
    if "headers" in given:
        given["headers"] = list(map(_header, given["headers"]))
    return given


def _header(given: str | tuple[str, str]) -> tuple[str, str]:
    """Return a --header as a name and a value. An older uvicorn's flag leaves it as text."""
    if not isinstance(given, str):
        return given
    name, colon, value = given.partition(":")
    if not colon:
        raise OptionError(f"--header must have the form Name:Value, unlike {given!r}.")
    return name, value
