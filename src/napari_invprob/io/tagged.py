"""The versioned JSON in which a result carries its recipe and what was estimated."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from napari_invprob.errors import InputError, warn

VERSION = 1
KEY = "napari_invprob"


def tagged(metadata: Mapping[str, Any]) -> str:
    return json.dumps({KEY: VERSION, **metadata})


def untagged(text: str, path: Path) -> dict[str, Any]:
    """Nothing, if the text is another program's."""
    if not text.lstrip("{ \n").startswith(f'"{KEY}":'):
        return {}
    try:
        metadata = json.loads(text)
        later = metadata.pop(KEY) > VERSION
    except (ValueError, TypeError, RecursionError) as error:
        raise InputError(f"The JSON that goes with {path} is damaged ({error}).") from None
    if later:
        warn(f"{path} is from a later release, so its recipe is not read. Upgrade napari-invprob.")
    return {} if later else metadata
