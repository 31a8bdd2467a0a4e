"""A link to a page or a section of the first release's manual still leads to it."""

import re
import subprocess

from tests.compatibility.releases import FIRST_RELEASE
from tests.support.project import ROOT
from tests.test_docs import anchors


def git(*arguments):
    return subprocess.run(["git", *arguments], cwd=ROOT, capture_output=True, check=True).stdout.decode()


def test_each_released_page_forwards_all_its_sections(tmp_path):
    listed = git("ls-tree", "--full-tree", "--name-only", FIRST_RELEASE, "docs/").split()
    pages = [path for path in listed if path.endswith(".md")]
    released, lost = tmp_path / "released.md", {}
    for path in pages:
        released.write_text(git("show", f"{FIRST_RELEASE}:{path}"), encoding="utf-8")
        forwarded = re.findall(r'<a id="(.+?)"></a>\[', (ROOT / path).read_text(encoding="utf-8"))
        if missing := anchors(released) - anchors(ROOT / path) - set(forwarded):
            lost[path] = missing

    assert pages
    assert lost == {}
