"""A small Django project that has Shunter in INSTALLED_APPS."""

from tests.support import free_port

SETTINGS = """
import os
from pathlib import Path

BASE = Path(__file__).parent
os.environ.setdefault("GREETING", (BASE / "greeting").read_text())
SECRET_KEY = "test"
DEBUG = True
ALLOWED_HOSTS = ["*"]
INSTALLED_APPS = ["shunter.integrations.django", "django.contrib.staticfiles", "yard"]
MIDDLEWARE = ["django.middleware.locale.LocaleMiddleware"]
ROOT_URLCONF = "urls"
STATIC_URL = "/static/"
LOCALE_PATHS = [BASE / "locale"]
DATABASES = {"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": BASE / "db"}}
TEMPLATES = [{
    "BACKEND": "django.template.backends.django.DjangoTemplates",
    "DIRS": [BASE / "templates"],
    "APP_DIRS": True,
}]
"""
VIEWS = """
import os, sys, threading
from django.conf import settings
from django.http import HttpResponse, JsonResponse, StreamingHttpResponse
from django.shortcuts import render
from django.utils.translation import gettext

pair = threading.Barrier(2)

def version(request):
    return HttpResponse("one")

def page(request):
    return render(request, request.GET["name"])

def word(request):
    return HttpResponse(gettext("train"))

def facts(request):
    return JsonResponse({
        "request": type(request).__name__,
        "settings": settings.SETTINGS_MODULE,
        "greeting": os.environ["GREETING"],
        "path": sys.path,
        "arguments": sys.argv[1:2] + sys.argv[3:],
        "run_main": os.environ.get("RUN_MAIN"),
    })

def echo(request, rest):
    headers = {name: value for name, value in request.headers.items() if name[0] == "X"}
    seen = [rest, request.GET.dict(), len(request.body), headers, request.META["REMOTE_ADDR"]]
    response = JsonResponse([*seen, request.scheme], safe=False)
    response.set_cookie("a", "1")
    response.set_cookie("b", "2")
    return response

def meet(request):
    return HttpResponse(str(pair.wait(20)))

def endless(request):
    def chunks():
        try:
            while True:
                yield b"x" * 10_000
        finally:
            print("the stream was closed", flush=True)
    return StreamingHttpResponse(chunks())
"""
SITE = {
    "manage.py": """
        import os, sys

        if __name__ == "__main__":
            os.environ.setdefault("DJANGO_SETTINGS_MODULE", "settings")
            sys.path.append(os.path.join(os.path.dirname(__file__), "vendor"))
            from django.core.management import execute_from_command_line
            execute_from_command_line(sys.argv)
    """,
    "settings.py": SETTINGS,
    "greeting": "hello",
    "urls.py": """
        from django.urls import path
        from yard import views

        names = ["version", "page", "word", "facts", "meet", "endless"]
        urlpatterns = [path(name, getattr(views, name)) for name in names]
        urlpatterns.append(path("echo/<rest>", views.echo))
    """,
    "yard/__init__.py": "",
    "yard/models.py": "",
    "yard/views.py": VIEWS,
    "yard/migrations/__init__.py": "",
    "yard/migrations/0001_initial.py": """
        from django.db import migrations

        class Migration(migrations.Migration):
            pass
    """,
    "yard/static/yard.css": "body {}",
    "yard/templates/page.html": "first page",
    "yard/templates/icon.svg": "first icon",
}


def runserver(project, *arguments, files=None, command=("python", "manage.py"), env=None):
    project.write(SITE | (files or {}))
    port = free_port()
    server = project.start(*command, "runserver", port, *arguments, port=port, env=env)
    server.wait_until_listening()
    return server
