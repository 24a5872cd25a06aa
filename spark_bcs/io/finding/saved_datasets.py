"""Folders that Hugging Face's `save_to_disk` writes. Caches may lie beside the data, so its own list counts."""

from __future__ import annotations

import json
from collections.abc import Callable

from spark_bcs.errors import InputError

_STATE, _SPLITS = "state.json", "dataset_dict.json"


def data_files(names: list[str], read: Callable[[str], bytes]) -> dict[str, str] | None:
    """Each file with its split, which is "" for a single dataset. None for any other folder."""
    present = set(names)
    if _SPLITS not in present and not {_STATE, "dataset_info.json"} <= present:
        return None
    listing, found = _SPLITS, {}
    try:
        for split in json.loads(read(_SPLITS))["splits"] if _SPLITS in present else [""]:
            listing = f"{split}/{_STATE}".lstrip("/")
            _require(listing, present, _SPLITS)
            state = json.loads(read(listing))
            if state.get("_indices_data_files"):
                raise InputError(f"{listing} selects some of its files' rows; load the dataset, and save it again")
            for file in state["_data_files"]:
                found[_require(f"{split}/{file['filename']}".lstrip("/"), present, listing)] = split
    except InputError:
        raise
    except (ValueError, LookupError, TypeError, AttributeError):
        raise InputError(f"{listing} of this saved dataset is damaged; save it again, or name its files") from None
    return found


def _require(name: str, present: set[str], listing: str) -> str:
    if name not in present:
        raise InputError(f"{name} is missing, though {listing} lists it; copy the whole saved dataset")
    return name
