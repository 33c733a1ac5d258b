"""Read users' YAML files as editors save them."""

import codecs
import io
import re
from pathlib import Path

from hydra._internal.core_plugins import file_config_source
from hydra._internal.sources_registry import SourcesRegistry
from hydra.plugins.config_source import ConfigResult
from omegaconf import DictConfig, OmegaConf

from torch_engsf._errors import InputError

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",  # before UTF-16's, with which it begins
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_PACKAGE = re.compile(r"^\s*(?:---\s+)?#\s*@package\s+(\S+)", re.MULTILINE)
_COMMENT = re.compile(r"(^|\s)#.*")


class FileConfigSource(file_config_source.FileConfigSource):  # Hydra insists on this name
    """Hydra's own takes only bare UTF-8, and `# @package` only in the first line."""

    def load_config(self, config_path: str) -> ConfigResult:
        path = Path(self.path, self._normalize_file_name(config_path))
        if not path.is_file():
            return super().load_config(config_path)
        text = _decode(path)
        stream = io.StringIO(text)
        stream.name = str(path)  # for YAML's errors
        config = OmegaConf.load(stream)
        header = _PACKAGE.search(text)
        package = header[1] if header else None
        if package is None and isinstance(config, DictConfig):
            keys = list(config.keys())
            if path.parent.name in keys and "_target_" not in keys:  # `model:` in model/NAME.yaml
                package = "_global_"
        return ConfigResult(self.provider, self.full_path(), config, {"package": package})


def read_yaml_leniently() -> None:
    """Have Hydra read files through the class above."""
    SourcesRegistry.instance().types["file"] = FileConfigSource


def _decode(path: Path) -> str:
    data = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in data[:2]:
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:  # some code page: it need not be known if only comments use it
        text = data.decode("ascii" if encoding == "utf-8-sig" else encoding, errors="replace")
        for number, line in enumerate(text.splitlines(), 1):
            if "\N{REPLACEMENT CHARACTER}" in _COMMENT.sub("", line):
                raise InputError(
                    f"{path}, line {number}, has a character in an unknown encoding: "
                    f"{line.strip()!r}. Save the file as UTF-8."
                ) from None
    # Text copied from a web page is indented with spaces that YAML takes for letters.
    text = text.replace("\N{NO-BREAK SPACE}", " ").replace("\r\n", "\n").replace("\r", "\n")
    return text.rstrip("\x1a\0")
