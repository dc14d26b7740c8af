"""Convert the output of an embedding function to a NumPy array, without importing the framework that made it."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from afbench.common.errors import AfbenchError
from afbench.embeddings.files import checked_rows

_FLOATS_THAT_NUMPY_LACKS = re.compile(r"bfloat16|float[468]_")
_CONVERSION_ERRORS = (TypeError, ValueError, RuntimeError)


def rows_from_tensor(output: Any, description: str) -> np.ndarray:
    """Convert `output` to a NumPy array of shape (rows, dimensions).

    Args:
        output: An array or tensor of any framework, data type and device. It may also be a list of rows, or a list of
            batches of rows.
        description: A phrase that names `output` in error messages, as in "DESCRIPTION is a dict".
    """
    advice = "return one array or tensor of shape (rows, dimensions)"
    if output is None or isinstance(output, Mapping):
        raise AfbenchError(f"{description} is a {type(output).__name__}; {advice}.")
    if isinstance(output, Iterator):
        # The iterator is consumed outside the `try` block, so that an error in the model keeps its own traceback.
        output = list(output)
    try:
        array = _as_array(output)
    except _CONVERSION_ERRORS as error:
        raise AfbenchError(f"{description} cannot be converted to a NumPy array ({error}); {advice}.") from error
    return checked_rows(array, description)


def _as_array(value: Any) -> np.ndarray:
    """Convert a tensor, or a list or tuple of tensors, to one NumPy array."""
    if isinstance(value, list | tuple) and value and not isinstance(value[0], int | float):
        parts = [_as_array(part) for part in value]
        # A list of matrices is assumed to hold batches, and is concatenated. A tuple of matrices usually holds several
        # different outputs of the model, which must not be joined. Such a tuple is stacked into a three-dimensional
        # array, so that `checked_rows` rejects it.
        is_list_of_batches = isinstance(value, list) and all(part.ndim == 2 for part in parts)
        return np.concatenate(parts) if is_list_of_batches else np.stack(parts)
    try:
        array = np.asarray(_dense_in_host_memory(value))
    except _CONVERSION_ERRORS:
        if not hasattr(value, "tolist"):
            raise
        array = np.asarray(value.tolist())  # This is slow, but it works for any data type and device.
    return array.astype(np.float32) if _FLOATS_THAT_NUMPY_LACKS.search(str(array.dtype)) else array


def _dense_in_host_memory(tensor: Any) -> Any:
    """Convert a tensor to a form that NumPy can read: dense, on the CPU, without gradients and of a NumPy type."""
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
    if hasattr(tensor, "__cuda_array_interface__") and hasattr(tensor, "get"):  # This identifies a CuPy array.
        return tensor.get()
    # SciPy's sparse arrays have `toarray`. PyTorch's and TensorFlow's tensors have `numpy`.
    for method in ("toarray", "numpy"):
        if hasattr(tensor, method):
            return getattr(tensor, method)()
    return tensor
