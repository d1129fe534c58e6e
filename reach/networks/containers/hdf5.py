"""HDF5 files, of which only what lies in the file itself is read."""

from __future__ import annotations

import io
from typing import Any

from reach.errors import MissingExtraError, NetworkError
from reach.networks.limits import check_size
from reach.networks.messages import damaged, quoted

_SAVE = "Save the model again, as one file."


class Hdf5:
    """All that is read from it counts against one limit."""

    def __init__(self, data: bytes) -> None:
        try:
            import h5py
        except ImportError:
            raise MissingExtraError.named("hdf5", "reading a Keras or MATLAB 7.3 file") from None
        self._h5py = h5py
        self.root = h5py.File(io.BytesIO(data), "r")
        self._read = 0

    def find(self, path: str, start: Any = None) -> Any:
        """The group or dataset at a path, or None. Each link on the way is looked at before it is taken."""
        item = self.root if start is None else start
        for part in filter(None, path.split("/")):
            if not isinstance(item, self._h5py.Group) or not item.id.links.exists(part.encode()):
                return None
            if not isinstance(item.get(part, getlink=True), self._h5py.HardLink):
                raise NetworkError(f"{quoted(path)} is an HDF5 link, which is never followed", remedy=_SAVE)
            item = item[part]
        return item

    def values(self, item: Any, what: str) -> Any:
        """A dataset's numbers, or its references to other datasets."""
        if not isinstance(item, self._h5py.Dataset):
            raise damaged("the HDF5 file", f"it lacks {what}")
        if item.is_virtual or item.external:
            raise NetworkError(f"{what} is stored in another file, which is never opened", remedy=_SAVE)
        if item.dtype.kind not in "fiu" and self._h5py.check_ref_dtype(item.dtype) is None:
            raise damaged("the HDF5 file", f"{what} does not hold real numbers")
        self._read += item.size
        check_size(1, self._read)
        return item[()]


def text_of(value: Any) -> str:
    """An attribute that holds text. Writers differ on its type."""
    return value.decode() if isinstance(value, bytes) else str(value)
