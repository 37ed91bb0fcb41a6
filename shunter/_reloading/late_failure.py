"""A broken module that only a request imports, as Django's views are, gets the error page too."""

import contextvars

from starlette.types import ASGIApp, Message, Receive, Scope, Send

from .._libraries import reloader_internals
from .error_page import send_failure
from .failure import describe

# A list, so that a thread that works for the request can add to it.
_errors: contextvars.ContextVar[list[Exception]] = contextvars.ContextVar("import errors")


class LateFailureMiddleware:
    """Replaces a 500 response with the error page if an import failed during the request."""

    def __init__(self, app: ASGIApp, host: reloader_internals.Host) -> None:
        self.app = app
        self._roots = host.roots
        host.on_late_failure = lambda error: _errors.get([]).append(error)

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            return await self.app(scope, receive, send)
        errors: list[Exception] = []
        has_started = is_ours = False

        async def show_error() -> None:
            await send_failure(describe(errors[-1], self._roots), scope, receive, send)

        async def send_unless_broken(message: Message) -> None:
            nonlocal has_started, is_ours
            if not has_started and message["type"] == "http.response.start":
                has_started, is_ours = True, bool(errors) and message.get("status") == 500
                if is_ours:
                    await show_error()
            if not is_ours:
                await send(message)

        token = _errors.set(errors)
        try:
            return await self.app(scope, receive, send_unless_broken)
        except Exception:
            if errors and not has_started:
                await show_error()
            raise
        finally:
            _errors.reset(token)
