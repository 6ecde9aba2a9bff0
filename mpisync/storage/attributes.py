"""Text attributes as h5py's `attrs` stores them, at a fraction of its cost, for the many points of a scan."""

from typing import Any

import h5py
import numpy as np

_TEXT = h5py.string_dtype()
_IN_FILE, _IN_MEMORY = h5py.h5t.py_create(_TEXT, logical=True), h5py.h5t.py_create(_TEXT)
_SCALAR = h5py.h5s.create(h5py.h5s.SCALAR)


def set_text(owner: Any, name: str, text: str) -> None:
    h5py.h5a.create(owner, name.encode(), _IN_FILE, _SCALAR).write(np.array(text, _TEXT), _IN_MEMORY)


def get_text(file: h5py.File, owner: str, name: str) -> str:
    text = np.empty((), _TEXT)
    h5py.h5a.open(file.id, name.encode(), obj_name=owner.encode()).read(text, _IN_MEMORY)
    return str(text.item().decode(errors="surrogateescape"))
