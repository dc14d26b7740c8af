"""Tensors from `embed`. The values are exact in every float type, down to 8 bits."""

import numpy as np
import pytest
from scipy import sparse

import afbench
from afbench.embeddings.tensors import rows_from_tensor

ROWS = [[0.5, -2.0, 0.0], [1.5, 0.25, 4.0]]


class Opaque:
    """A tensor that NumPy cannot read directly."""

    def __array__(self, *arguments, **options):
        raise TypeError("no implicit conversion")


class OnDevice(Opaque):
    """A tensor with PyTorch's methods, which must be detached, copied and widened before `numpy` works."""

    dtype = "torch.bfloat16"

    def __init__(self, values, done=()):
        self.values, self.done = values, done

    def detach(self):
        return OnDevice(self.values, (*self.done, "detach"))

    def cpu(self):
        return OnDevice(self.values, (*self.done, "cpu"))

    def float(self):
        return OnDevice(self.values, (*self.done, "float"))

    def numpy(self):
        if set(self.done) != {"detach", "cpu", "float"}:
            raise TypeError("unsupported")
        return np.array(self.values, np.float32)


class LikeCupy(Opaque):
    __cuda_array_interface__ = None

    def get(self):
        return np.array(ROWS)


class OnlyLists(Opaque):
    def tolist(self):
        return ROWS


@pytest.mark.parametrize(
    "output",
    [
        OnDevice(ROWS),
        [OnDevice(row) for row in ROWS],
        [OnDevice([row]) for row in ROWS],
        map(OnDevice, ROWS),
        LikeCupy(),
        OnlyLists(),
        sparse.csr_array(ROWS),
        ROWS,
    ],
)
def test_any_tensor_gives_its_values(output):
    assert rows_from_tensor(output, "It").tolist() == ROWS


@pytest.mark.parametrize("output", [None, {"rows": ROWS}, [[1, 2], [3]], (np.ones((2, 3)), np.ones((2, 3))), Opaque()])
def test_anything_else_is_refused_with_the_shape_to_return(output):
    with pytest.raises(afbench.AfbenchError, match=r"^It .*\(rows, dimensions\)"):
        rows_from_tensor(output, "It")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_real_torch_tensors(music_set):
    torch = pytest.importorskip("torch")
    plain = torch.tensor(ROWS)
    tensors = [plain.to(kind) for kind in (torch.bfloat16, torch.float16, torch.float8_e4m3fn)]
    tensors += [torch.nn.Parameter(plain.bfloat16()), list(torch.nn.Parameter(plain)), list(plain.split(1))]
    tensors += [
        plain.bfloat16().to_sparse(),
        plain.to_sparse_csr(),
        torch.quantize_per_tensor(plain, 0.25, 0, torch.qint8),
    ]
    assert [rows_from_tensor(tensor, "It").tolist() for tensor in tensors] == [ROWS] * len(tensors)
    with pytest.raises(afbench.AfbenchError, match="cannot be converted"):
        rows_from_tensor(plain.to("meta"), "It")

    def embed(samples):
        spectra = torch.fft.rfft(torch.tensor(samples, requires_grad=True).unfold(0, 8000, 4000))
        return spectra.abs()[:, :4000].reshape(-1, 40, 100).mean(dim=2).log1p().bfloat16()

    found = afbench.match(music_set, "a.csv", embed=embed, top=1).matches
    expected = afbench.match(music_set, "b.csv", embed=lambda samples: embed(samples).float().tolist(), top=1).matches
    assert len(found) and list(found["reference_id"]) == list(expected["reference_id"])
