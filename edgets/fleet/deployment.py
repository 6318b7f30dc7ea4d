"""What a fleet is served from: its `site.toml`, and a Triton repository."""

import json
import logging
import shutil

from edgets.fleet.folder import Folder
from edgets.fleet.naming import printable
from edgets_export import triton
from edgets_runtime.core.errors import ConfigError
from edgets_runtime.core.files import write_whole
from edgets_runtime.engines.onnx_file import read_onnx
from edgets_runtime.site.schema import FORMAT_VERSION

log = logging.getLogger(__name__)

SITE = "site.toml"
REPOSITORY = "model_repository"

_BEGIN = "# BEGIN FLEET: `edgets fleet train` rewrites these lines, and keeps those before and after."
_END = "# END FLEET"


def own_lines(folder: Folder) -> tuple[str, str]:
    """The user's part of `site.toml`: what stands before the fleet's engines, and what after."""
    path = folder.path / SITE
    if not path.exists():
        return f"format_version = {FORMAT_VERSION}\n\n", "\n"
    # Whatever an editor made of the encoding, the bytes go back as they came.
    before, _, rest = path.read_text("utf-8", "surrogateescape").partition(_BEGIN)
    _, end, after = rest.partition(f"\n{_END}")
    if not end:
        raise ConfigError(
            f"{path} has lost its BEGIN FLEET or END FLEET line, so your own lines cannot be told from the "
            "fleet's. Move the file away, and copy them into the new one."
        )
    return before, after


def write_site(folder: Folder) -> None:
    before, after = own_lines(folder)
    entries = []
    for asset, record in sorted(folder.records.items()):
        if record.error:
            entries.append(f"# Not watched, since it failed: {printable(asset)}")
        else:
            path = folder.output(asset).relative_to(folder.path).as_posix()
            streams = json.dumps(record.streams, ensure_ascii=False)  # of printable text, this is TOML too
            entries.append(f'[[engines]]\npath = "{path}"\nstreams = {streams}')
    text = before + "\n\n".join([_BEGIN, *entries, _END]) + after
    write_whole(folder.path / SITE, text.encode("utf-8", "surrogateescape"))


def write_repository(folder: Folder) -> None:
    """Triton serves whatever it finds, so the models of failed and retired assets are taken out."""
    repository = folder.path / REPOSITORY
    repository.mkdir(exist_ok=True)
    engines = {path.stem: path for path in map(folder.output, folder.usable())}
    for name, path in engines.items():
        engine, copy = read_onnx(path), repository / name / "1" / "model.onnx"
        whole = copy.is_file() and (repository / name / "config.pbtxt").is_file()
        if not whole or copy.read_bytes() != engine.content:  # Triton reloads a model that was touched
            triton.write_model(engine, repository / name)
    for model in [each for each in repository.iterdir() if each.is_dir() and each.name not in engines]:
        if (folder.path / "engines" / f"{model.name}.onnx").is_file():
            shutil.rmtree(model)
        else:
            log.warning("%s is no engine of this fleet, but Triton will serve it.", model)
