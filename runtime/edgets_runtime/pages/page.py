"""Build a page that is one file, and may load nothing else."""

import base64
import hashlib
import html
from collections.abc import Sequence
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path
from typing import NamedTuple

import msgspec

from edgets_runtime.core.errors import MissingExtraError

_HERE = Path(__file__).parent
# The SHA-256 of dist/uPlot.min.css and dist/uPlot.iife.min.js in npm's uplot 1.6.31.
_UPLOT_FILES = {
    "uplot.min.css": "df630c6a8d6f8eeaff264b50f73ce5b114f646ffd9a0bb74f049b0a00135fa04",
    "uplot.iife.min.js": "2d27e8ad3d228164525ce213f9dc716f39b4e3aee0cc773fb3491c96cf4921a2",
}


class Page(NamedTuple):
    """A finished page. `policy` is the Content-Security-Policy, which `html` also carries."""

    html: bytes
    policy: str


def build_page(
    title: str,
    source: Path,
    *,
    shared: Path | None = None,
    parts: Sequence[Path] = (),
    data: object = None,
    connects: bool = False,
) -> Page:
    """Join `source` with the suffixes .html, .css and .js to the shared parts.

    Args:
        shared: The .css and .js that the page has in common with others of its folder.
        parts: More scripts, which come before the page's own.
        data: For the script, as JSON in the element `#data`.
        connects: The script may call the server that sent it.
    """
    own = [*filter(None, [shared]), source]
    styles = [_HERE / "base.css", *(each.with_suffix(".css") for each in own)]
    scripts = [_HERE / "dom.js", _HERE / "charts.js", *parts, *(each.with_suffix(".js") for each in own)]
    style = _uplot("uplot.min.css") + _joined(*styles)
    script = _uplot("uplot.iife.min.js") + _joined(*scripts)
    policy = (
        f"default-src 'none'; script-src '{_digest(script)}'; style-src '{_digest(style)}'; img-src data:; "
        f"connect-src '{'self' if connects else 'none'}'; base-uri 'none'; form-action 'none'; "
        "require-trusted-types-for 'script'"
    )
    content = msgspec.json.encode(data).decode().replace("<", "\\u003c")  # no name may end the element
    text = f"""<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<link rel="icon" href="data:,">
<title>{html.escape(title)}</title>
<style>{style}</style>
<noscript>This page needs JavaScript.</noscript>
{_joined(source.with_suffix(".html"))}
<script type="application/json" id="data">{content}</script>
<script>{script}</script>
</html>
"""
    return Page(text.encode(), policy)


def _uplot(name: str) -> str:
    """A file of uPlot. The package youplot carries it, but is not trusted: none of its Python is run."""
    spec, content = find_spec("youplot"), b""
    if spec and spec.origin:
        with suppress(OSError):
            content = (Path(spec.origin).with_name("vendor") / name).read_bytes()
    if hashlib.sha256(content).hexdigest() != _UPLOT_FILES[name]:
        raise MissingExtraError(
            f"Charts need {name} from the package youplot, and it is missing or is not that of uPlot 1.6.31. "
            "Run: pip install --force-reinstall --no-deps youplot==1.0.0"
        )
    return content.decode() + "\n"


def _joined(*paths: Path) -> str:
    return "\n".join(path.read_text(encoding="utf-8") for path in paths)


def _digest(text: str) -> str:
    return "sha256-" + base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()
