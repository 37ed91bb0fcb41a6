"""The applications of benchmarks.real_apps, and where their marks go."""

from dataclasses import dataclass, field, replace

END = r"\Z"


@dataclass(frozen=True)
class App:
    requirements: str
    name: str = "main:app"
    path: str = "/mark"
    handler_file: str = "main.py"
    early_file: str | None = None
    # A package that is moved out of site-packages, to be the project.
    own_package: str | None = None
    commands: tuple[str, ...] = ()
    files: dict[str, str] = field(default_factory=dict)
    # Each a file, a pattern and what replaces its first match.
    changes: tuple[tuple[str, str, str], ...] = ()
    variables: dict[str, str] = field(default_factory=dict)


def marked(handler_file, heading, answer, early_file):
    """`heading` matches down to the handler's first statement, and `answer` wraps its text."""
    early = f"__import__('importlib').import_module('{early_file[:-3].replace('/', '.')}').EARLY"
    text = f"f'body-0 {{LATE}} ' + {early}"
    return {
        "handler_file": handler_file,
        "early_file": early_file,
        "changes": (
            (handler_file, rf"({heading}\n)( +)", rf"\1\2return {answer.format(text)}\n\2"),
            (handler_file, END, "\nLATE = 'late-0'\n"),
            (early_file, END, "\nEARLY = 'early-0'\n"),
        ),
    }


WAGTAIL = App(
    "wagtail==8.0.1",
    "mysite.asgi:application",
    "/search/",
    commands=("wagtail start mysite .", "python manage.py migrate"),
    files={
        "mysite/asgi.py": """
            import django.core.asgi
            application = django.core.asgi.get_asgi_application()
        """
    },
    variables={"DJANGO_SETTINGS_MODULE": "mysite.settings.dev"},
    **marked(
        "search/views.py",
        r"def search\(request\):",
        "__import__('django').http.HttpResponse({})",
        "mysite/settings/base.py",
    ),
)
SENTRY = ("mysite/settings/base.py", r"\A", "import sentry_sdk\nsentry_sdk.init()\n")

APPS = {
    "datasette": App(
        "datasette==0.65.7",
        path="/-/patterns",
        own_package="datasette",
        files={"main.py": "import datasette.app\napp = datasette.app.Datasette().app()"},
        **marked(
            "datasette/views/special.py",
            r"class PatternPortfolioView[\s\S]*?async def get\(.*",
            "Response.text({})",
            "datasette/version.py",
        ),
    ),
    "wagtail": WAGTAIL,
    "prefect": App(
        "prefect==3.9.8",
        "prefect.server.api.server:create_app --factory",
        "/api/hello",
        own_package="prefect",
        variables={
            "PREFECT_HOME": "{root}/../home",
            "PREFECT_UI_ENABLED": "false",
            # It must report to nobody.
            "DO_NOT_TRACK": "1",
            "PREFECT_SERVER_ANALYTICS_ENABLED": "false",
            "PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY": "false",
        },
        **marked(
            "prefect/server/api/root.py",
            r'async def hello\(.*\n +""".*"""',
            "{}",
            "prefect/settings/constants.py",
        ),
    ),
    "wagtail+sentry": replace(
        WAGTAIL,
        requirements=f"{WAGTAIL.requirements} sentry-sdk",
        early_file=None,
        changes=(*WAGTAIL.changes, SENTRY),
    ),
    "litestar": App(
        "litestar",
        files={
            "main.py": """
                import litestar

                @litestar.get("/mark")
                async def mark() -> str:
                    return "body-0"

                app = litestar.Litestar([mark])
            """
        },
    ),
    "gradio": App(
        "gradio",
        variables={"GRADIO_ANALYTICS_ENABLED": "False", "HF_HUB_OFFLINE": "1"},
        files={
            "main.py": """
                import fastapi, gradio

                def greet(name):
                    return f"Hello, {name}"

                app = fastapi.FastAPI()

                @app.get("/mark")
                def mark():
                    return "body-0"

                page = gradio.Interface(greet, "text", "text")
                app = gradio.mount_gradio_app(app, page, "/greet")
            """
        },
    ),
    "nicegui": App(
        "nicegui",
        files={
            "main.py": """
                import fastapi
                from nicegui import ui

                @ui.page("/mark")
                def mark():
                    ui.label("body-0")

                app = fastapi.FastAPI()
                ui.run_with(app)
            """
        },
    ),
    "sqlmodel": App(
        "fastapi sqlmodel",
        files={
            "main.py": """
                import fastapi, sqlmodel

                class Note(sqlmodel.SQLModel, table=True):
                    id: int | None = sqlmodel.Field(default=None, primary_key=True)

                engine = sqlmodel.create_engine("sqlite:///notes.db")
                sqlmodel.SQLModel.metadata.create_all(engine)
                app = fastapi.FastAPI()

                @app.get("/mark")
                def mark():
                    with sqlmodel.Session(engine) as session:
                        return "body-0", session.exec(sqlmodel.select(Note)).all()
            """
        },
    ),
    "opentelemetry": App(
        "fastapi opentelemetry-sdk opentelemetry-instrumentation-fastapi",
        files={
            "main.py": """
                import fastapi
                from opentelemetry import trace
                from opentelemetry.instrumentation.fastapi import FastAPIInstrumentor
                from opentelemetry.sdk.trace import TracerProvider, export

                provider = TracerProvider()
                provider.add_span_processor(export.BatchSpanProcessor(export.ConsoleSpanExporter()))
                trace.set_tracer_provider(provider)
                app = fastapi.FastAPI()
                FastAPIInstrumentor.instrument_app(app)

                @app.get("/mark")
                def mark():
                    return "body-0"
            """
        },
    ),
}
