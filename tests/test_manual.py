"""The manual's examples run, and its links lead somewhere."""

import re
import shlex
import subprocess
import sys

import pytest
import yaml

from tests.manual import PAGES, ROOT, examples


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
def test_examples_run(page, project):
    """A block that starts with a file name is saved and imported. Any other is run as a script."""
    for example in examples(page):
        named = re.match(r"# ([\w/]+)\.py\n", example)
        project.write({f"{named[1] if named else 'example'}.py": example})
        command = ["-c", f"import {named[1].replace('/', '.')}"] if named else ["example.py"]
        result = subprocess.run(
            [sys.executable, *command], cwd=project.root, capture_output=True, text=True, timeout=50
        )
        assert result.returncode == 0, f"{example}\n{result.stderr}"


def shunter_commands():
    """Return the arguments of each `shunter` command, in shell examples and in deployment files."""
    lines = []
    for page in PAGES:
        for block in [*examples(page, "sh"), *examples(page, "ini")]:
            text = block.replace("\\\n", "")
            lines += re.findall(r"^(?:ExecStart=\S*/)?shunter (.*)", text, re.MULTILINE)
        for block in examples(page, "yaml"):
            [container] = yaml.safe_load(block)["spec"]["template"]["spec"]["containers"]
            lines.append(shlex.join(container["command"][1:] + container["args"]))
    return sorted({shlex.join(shlex.split(line, comments=True)) for line in lines})


@pytest.mark.parametrize("command", shunter_commands())
def test_commands_serve_the_first_example(project, command):
    app, *flags = shlex.split(command.replace("0.0.0.0", "127.0.0.1"))
    project.write({"main.py": examples("README.md")[0], ".env": ""})
    server = project.serve(*flags, app=app)
    assert server.get().json() == {"message": "Hello"}
    server.process.kill()  # SIGTERM would wait for the lame duck


def test_the_first_save_logs_what_the_readme_shows(project):
    [main], [line] = examples("README.md"), examples("README.md", "text")
    project.write({"main.py": main})
    server = project.serve("--reload")
    assert server.get().json() == {"message": "Hello"}
    project.write({"main.py": main.replace("Hello", "Good day")})
    assert server.get().json() == {"message": "Good day"}
    assert re.search(re.sub(r"\d+", r"\\d+", line.strip()), server.log)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```|`.*?`", "", page.read_text(), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        assert not anchor or anchor in anchors(target), f"{path}#{anchor}"


def test_the_paths_of_the_architecture_page_exist():
    paths = re.findall(r"`([\w/]+(?:/|\.py))`", (ROOT / "docs/architecture.md").read_text())
    assert len(paths) > 30
    for path in paths:
        assert (ROOT / path).exists() or (ROOT / "shunter" / path).exists(), path
