import shutil
import sys

import pytest

from tests.packaging.newcomer import Environment, Site, commit_working_tree, run
from tests.support.manual import python_block

EVENTS = python_block("../README.md", "# shop/events.py")
SUBSCRIBERS = python_block("../README.md", "# shop/subscribers.py")


@pytest.fixture(scope="session")
def repository(tmp_path_factory):
    folder = tmp_path_factory.mktemp("repository")
    commit_working_tree(folder)
    return folder


@pytest.fixture(scope="session")
def wheel(repository, tmp_path_factory):
    """Built from the source archive, so that it lacks whatever either of them leaves out."""
    folder = tmp_path_factory.mktemp("dist")
    run(sys.executable, "-m", "build", "--no-isolation", "--outdir", folder, cwd=repository)
    [wheel] = folder.glob("*.whl")
    return wheel


@pytest.fixture(scope="session")
def from_wheel(wheel, tmp_path_factory):
    """Has nothing but the package and what it requires."""
    environment = Environment(tmp_path_factory.mktemp("from-wheel"))
    environment.install(wheel)
    return environment


@pytest.fixture(scope="session")
def from_git(repository, tmp_path_factory):
    environment = Environment(tmp_path_factory.mktemp("from-git"))
    environment.install(f"git+{repository.as_uri()}", "pytest-django")
    return environment


@pytest.fixture(scope="session")
def set_up_folder(from_wheel, tmp_path_factory):
    site = Site.create(from_wheel, tmp_path_factory.mktemp("mysite"))
    site.write("shop/events.py", EVENTS)
    site.write("shop/subscribers.py", SUBSCRIBERS)
    site.manage("migrate")
    return site.folder


@pytest.fixture
def site(from_wheel, set_up_folder, tmp_path):
    """A new project that works, with one event and one subscriber."""
    with Site(from_wheel, shutil.copytree(set_up_folder, tmp_path / "project")) as site:
        yield site
