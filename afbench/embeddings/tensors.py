"""Convert the output of an embedding function to a NumPy array, without importing the framework that made it."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from afbench.common.errors import AfbenchError
from afbench.embeddings.files import checked_rows

_FLOATS_THAT_NUMPY_LACKS = re.compile(r"bfloat16|float[468]_")
_CONVERSION_ERRORS = (TypeError, ValueError, RuntimeError)


def rows_from_tensor(output: Any, what: str) -> np.ndarray:
    """Return `output` as an array of shape (rows, dimensions).

    Args:
        output: An array or tensor of any framework, type and device, or a list of its rows or of batches of its rows.
        what: The name of `output` in an error message.
    """
    cure = "return one array or tensor of shape (rows, dimensions)"
    if output is None or isinstance(output, Mapping):
        raise AfbenchError(f"{what} is a {type(output).__name__}; {cure}.")
    if isinstance(output, Iterator):
        output = list(output)  # outside the `try`, so that an error in the model keeps its traceback
    try:
        array = _as_array(output)
    except _CONVERSION_ERRORS as error:
        raise AfbenchError(f"{what} cannot be converted to a NumPy array ({error}); {cure}.") from error
    return checked_rows(array, what)


def _as_array(value: Any) -> np.ndarray:
    if isinstance(value, list | tuple) and value and not isinstance(value[0], int | float):
        parts = [_as_array(part) for part in value]
        # A tuple of matrices is usually a model's several outputs, and not its batches.
        is_list_of_batches = isinstance(value, list) and all(part.ndim == 2 for part in parts)
        return np.concatenate(parts) if is_list_of_batches else np.stack(parts)
    try:
        array = np.asarray(_dense_in_host_memory(value))
    except _CONVERSION_ERRORS:
        if not hasattr(value, "tolist"):
            raise
        array = np.asarray(value.tolist())  # slow, but it works for any type and device
    return array.astype(np.float32) if _FLOATS_THAT_NUMPY_LACKS.search(str(array.dtype)) else array


def _dense_in_host_memory(tensor: Any) -> Any:
    """Detach a tensor from its gradients, copy it from its device, and give it a layout and type that NumPy has."""
    if getattr(tensor, "is_quantized", False):
        tensor = tensor.dequantize()
    for method in ("detach", "cpu"):
        if hasattr(tensor, method):
            tensor = getattr(tensor, method)()
    if re.search("sparse|mkldnn", str(getattr(tensor, "layout", ""))):
        tensor = tensor.to_dense()
    if _FLOATS_THAT_NUMPY_LACKS.search(str(getattr(tensor, "dtype", ""))):
        if hasattr(tensor, "float"):
            tensor = tensor.float()
        elif hasattr(tensor, "astype"):
            tensor = tensor.astype("float32")
    if hasattr(tensor, "__cuda_array_interface__") and hasattr(tensor, "get"):  # CuPy
        return tensor.get()
    for method in ("toarray", "numpy"):  # SciPy's sparse arrays; PyTorch and TensorFlow
        if hasattr(tensor, method):
            return getattr(tensor, method)()
    return tensor
