"""A clean clone, and the stand-ins that its Dockerfile and Compose file are built on."""

import os
import subprocess
from contextlib import ExitStack

import pytest

from containers import Project, docker
from servers import ROOT


@pytest.fixture(scope="session")
def variables():
    """PUSHBELL_PROFILE=release in the environment tests the build that users get."""
    lines = subprocess.check_output([ROOT / "tests/compose/stand-ins"], text=True).split()
    return {"PUSHBELL_PROFILE": "dev"} | os.environ | dict(line.split("=") for line in lines)


@pytest.fixture(scope="session")
def clone(tmp_path_factory):
    """What is committed, as git on Windows checks it out."""
    folder = tmp_path_factory.mktemp("clone")
    settings = ["--config", "core.symlinks=false"]
    subprocess.run(["git", "clone", "--quiet", *settings, ROOT, folder], check=True)
    assert (folder / "crates/store/migrations").is_file()
    return folder


@pytest.fixture
def stack():
    with ExitStack() as stack:
        yield stack


@pytest.fixture
def compose(clone, variables):
    project = Project(clone, variables)
    remove = ["--profile", "cluster", "down", "--volumes", "--timeout", "0"]
    # An interrupted run leaves a volume with another password.
    project(*remove)
    yield project
    print(project("--profile", "cluster", "logs", "--tail", "60"))
    project(*remove)
    (clone / ".env").unlink(missing_ok=True)


@pytest.fixture
def container(stack):
    """Starts one with `docker run`'s arguments, and removes it after the test."""

    def start(*arguments):
        identifier = docker("run", "--detach", *arguments)
        stack.callback(docker, "rm", "--force", "--volumes", identifier)
        return identifier

    return start
