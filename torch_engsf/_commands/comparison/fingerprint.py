"""A short name for a config, by which its finished results are found again."""

import hashlib
import json
from collections.abc import Mapping
from typing import Any

_WITHOUT_EFFECT = ("overrides", "import_from", "log", "checkpoint")


def fingerprint(config: Mapping[str, Any]) -> str:
    """It changes with any setting that can change a result, but not with the code."""
    settings = {key: value for key, value in config.items() if key not in _WITHOUT_EFFECT}
    return hashlib.sha256(json.dumps(settings, sort_keys=True).encode()).hexdigest()[:10]
