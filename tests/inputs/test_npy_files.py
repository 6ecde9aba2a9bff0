import io
import tracemalloc

import numpy as np
import pytest

from mpisync.errors import InputError
from mpisync.inputs import read_frequencies

VALUES = np.array([3.0, -1.0, 2.0])


def npy(array):
    stream = io.BytesIO()
    np.save(stream, array)
    return stream.getvalue()


@pytest.mark.parametrize(
    ("array", "column"),
    [
        *((VALUES.astype(dtype), None) for dtype in ("<f8", ">f8", "f4", "f2", "i2", np.longdouble)),
        (VALUES[:, None], None),
        (VALUES[None, :], None),
        (np.column_stack([VALUES + 1, VALUES]), 2),
        (np.asfortranarray(np.column_stack([VALUES + 1, VALUES])), 2),
        (np.rec.fromarrays([["a", "b", "c"], VALUES], names="bus,Omega"), "omega"),
    ],
)
def test_real_arrays_are_recognised_under_any_file_name(saved, array, column):
    values = read_frequencies(saved(npy(array)), column)
    assert values.tolist() == VALUES.tolist()
    assert values.dtype == np.dtype(np.float64)
    assert values.flags.c_contiguous


@pytest.mark.parametrize(
    ("contents", "message"),
    [
        (npy(VALUES + 1j), "complex128"),
        (npy(VALUES > 0), "bool"),
        (npy(VALUES.astype(str)), "holds str"),
        (npy(np.array(["2024-01-01"], "datetime64[D]")), "datetime64"),
        (npy(np.zeros(3, [("omega", float, 2)])), r"shape \(3, 2\)"),
        (npy(np.zeros(0)), "empty"),
        (npy(np.float64(1)), r"shape \(\)"),
        (npy(np.zeros((2, 2, 2))), r"shape \(2, 2, 2\)"),
        (npy(np.zeros((2, 16_385), "i1")), "at most 16,384 columns"),
        (npy(np.zeros((3, 2))), "there are 2 columns"),
        (npy(np.array([1, np.nan])), "index 1 is nan"),
        (npy(VALUES)[:-1], "cut short"),
        (npy(VALUES)[:20], "cut short"),
        (npy(VALUES).replace(b"(3,), }" + b" " * 12, b"(3000000000000,), }"), "cut short"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_unsuitable_arrays_are_refused(saved, contents, message):
    with pytest.raises(InputError, match=message):
        read_frequencies(saved(contents))


class TouchesWhenUnpickled:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def test_objects_are_never_unpickled(saved, tmp_path):
    witness = tmp_path / "unpickled"
    path = saved(npy(np.array([TouchesWhenUnpickled(witness)])))
    with pytest.raises(InputError, match="Python objects"):
        read_frequencies(path)
    assert not witness.exists()
    np.load(path, allow_pickle=True)
    assert witness.exists()


def test_float64_is_mapped_rather_than_copied(saved):
    path = saved(npy(np.ones(2_000_000)))
    tracemalloc.start()
    try:
        values = read_frequencies(path)
        _, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
    assert peak < values.nbytes / 4


def test_standardize_leaves_the_file_alone(saved):
    path = saved(npy(VALUES))
    assert read_frequencies(path, standardize=True).tolist() == ((VALUES - VALUES.mean()) / VALUES.std()).tolist()
    assert path.read_bytes() == npy(VALUES)
