import tomllib
from pathlib import Path

import numpy as np
import pytest
import torch
from packaging.requirements import Requirement
from packaging.version import Version
from torch import nn

from zonoreach.errors import InputError
from zonoreach.models.samples import Samples
from zonoreach.training.conversion import converted


@pytest.fixture
def samples(rng):
    return Samples(*(rng.normal(size=(40, *shape)) for shape in ((4, 8), (3, 8), (3, 2))))


class Net(nn.Module):
    """`step` turns all the tokens, (batch, 7, 8), into as many."""

    def __init__(self, step):
        super().__init__()
        self.step, self.head = step, nn.Linear(8, 2)

    def forward(self, prompt, queries):
        found = self.step(torch.cat([prompt, queries], dim=1))
        return self.head((found[0] if isinstance(found, tuple) else found)[:, 4:])


@pytest.mark.parametrize(
    ("layer", "causal"),
    [
        (lambda: nn.LSTM(8, 8, 2, batch_first=True, dropout=0.5), True),
        (lambda: nn.Sequential(nn.BatchNorm1d(7), nn.Dropout(), nn.SiLU()), True),
        (lambda: nn.Conv1d(7, 7, 3, padding=1), False),
        (lambda: nn.TransformerEncoderLayer(8, 2, 16, batch_first=True), False),
    ],
)
def test_torchs_own_layers_are_saved_as_they_evaluate(samples, layer, causal):
    torch.manual_seed(0)
    module = Net(layer())
    module.head.eval()
    modes, state = [part.training for part in module.modules()], torch.get_rng_state()
    with torch.inference_mode():  # as in Lightning's test loop
        network = converted(module, samples, "Net")
    assert [part.training for part in module.modules()] == modes
    assert torch.equal(state, torch.get_rng_state())
    expected = module.eval()(torch.tensor(samples.prompt), torch.tensor(samples.queries))
    found = network(samples.prompt, samples.queries)
    assert found == pytest.approx(expected.detach().numpy(), abs=1e-5)
    assert network.causal == causal


@pytest.mark.parametrize(
    ("step", "cause"),
    [
        (lambda x: x + torch.randn_like(x), "random numbers"),
        (lambda x: x - x.mean(dim=0), "mix the samples"),
        (lambda x: x * float(x[:, 4].max()), "into Python"),
        (lambda x: x if len(x) < 10 else -x, "would differ"),
        (lambda x: x.reshape(len(x), 7, 8), "batch's size"),
        (lambda x: torch.fft.fft(x).real, "cannot be saved as ONNX"),
        (lambda x: x[:, 1:], r"should be \(40, 3, 2\)"),
        (lambda x: x[..., 1:], "fails on a prompt"),
        (lambda x: x * np.nan, "NaN"),
    ],
)
def test_what_would_be_saved_as_another_function_is_refused(samples, step, cause):
    torch.manual_seed(0)
    with pytest.raises(InputError, match=cause):
        converted(Net(step), samples, "Net")


def test_the_modules_own_tensors_are_left_alone(samples):
    module = Net(nn.BatchNorm1d(7)).double()
    batch = [torch.tensor(part).double() for part in (samples.prompt, samples.queries)]
    module(*batch).sum().backward()

    def values():
        gradients = [parameter.grad for parameter in module.parameters()]
        return [*module.parameters(), *module.buffers(), *gradients]

    before = [tensor.clone() for tensor in values()]
    converted(module, samples, "Net")
    assert all(map(torch.equal, values(), before))


def test_no_later_minor_release_of_torch_is_allowed_while_the_exporter_is_deprecated():
    project = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
    (needed,) = (r for r in map(Requirement, project["dependencies"]) if r.name == "torch")
    (cap,) = (Version(bound.version) for bound in needed.specifier if bound.operator == "<")
    assert torch.__version__ in needed.specifier
    assert cap.major == Version(torch.__version__).major
