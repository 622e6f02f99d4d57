"""The pages as Chromium lays them out, at the width of printed A4."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

pytestmark = pytest.mark.slow

CHROMIUM = shutil.which("chromium")
FLAGS = [
    *("--headless", "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-sync"),
    *("--disable-background-networking", "--disable-component-update"),
    *(["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []),
]
# The height of a printed page at that width, within its margins.
FIRST_PAGE = 1000
# A report has no script, so a page around it takes the measurements.
MEASURE = """<pre id="measured"></pre><script>
onload = () => measured.textContent = JSON.stringify([...document.querySelectorAll("iframe")].map(frame => {
  const page = frame.contentDocument, all = selector => [...page.querySelectorAll(selector)];
  const box = element => element.getBoundingClientRect();
  return {
    answer_starts: box(page.querySelector(".answer")).top,
    signatures_end: box(page.querySelector(".signatures")).bottom,
    overflowing: all("math, table, img, pre").filter(each => box(each).right > frame.clientWidth).length,
    images: all("img").map(image => image.complete && image.naturalWidth > 0),
    stacked: all("mfrac").map(each => box(each.children[0]).bottom <= box(each.children[1]).top),
  };
}));
</script>"""


@pytest.mark.skipif(CHROMIUM is None, reason="needs chromium on PATH")
def test_pages_are_laid_out_whole(outcome, page_of, tmp_path):
    kinds = ["converged", "form", "time", "levels", "sweep", "solution", "grid", "optimum", "calibration"]
    frames = [
        f'<iframe width="780" srcdoc="{html.escape(page_of(outcome(kind)))}"></iframe>' for kind in kinds
    ]
    around = tmp_path / "around.html"
    around.write_text('<!DOCTYPE html><meta charset="utf-8">' + "".join(frames) + MEASURE, encoding="utf-8")
    command = [CHROMIUM, *FLAGS, f"--user-data-dir={tmp_path / 'profile'}", "--dump-dom", around.as_uri()]
    dump = subprocess.run(command, capture_output=True, encoding="utf-8", timeout=120, check=True).stdout
    measured = json.loads(re.search(r'<pre id="measured">(.*?)</pre>', dump)[1])
    for kind, page in zip(kinds, measured, strict=True):
        assert page["answer_starts"] < FIRST_PAGE / 4 and page["signatures_end"] < FIRST_PAGE, kind
        assert page["overflowing"] == 0, kind
        assert page["images"] and all(page["images"]), kind
        assert all(page["stacked"]), kind
    assert len(measured[0]["stacked"]) == 3
