"""From a torch module to the ONNX graph that a predictor holds, checked against the module."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from zonoreach.arrays import Array, evenly
from zonoreach.errors import InputError
from zonoreach.models.samples import Samples
from zonoreach.models.trained import INPUTS, OPSET, OUTPUT, OnnxNetwork

_TRACED = 3  # samples that the export traces
_CHECKED = 256  # samples on which the graph must answer as the module does
_CHECKED_ALONE = 8  # those of them that are also asked one at a time
_TOLERANCE = 1e-3  # of the largest answer, or of 1: answers are standardised


def converted(module: nn.Module, samples: Samples, name: str) -> OnnxNetwork:
    """Export `module.forward` in evaluation mode, and check on `samples` that it answers alike."""
    rows = evenly(len(samples), _CHECKED)
    prompt = samples.prompt[rows]
    queries = samples.queries[rows]
    outputs = samples.targets.shape[2]
    with _as_saved(module), _uncompiled(module):
        expected = _answer(module, prompt, queries, name)
        wanted = (*queries.shape[:2], outputs)
        if expected.shape != wanted:
            raise InputError(
                f"{name} answers with the shape {expected.shape}. It should be {wanted}: "
                "(batch, query tokens, outputs)."
            )
        if not np.isfinite(expected).all():
            raise InputError(
                f"{name} answers with NaN or infinity. If training has diverged, "
                "lower trainer.learning_rate."
            )
        graph = _exported(module, prompt[:_TRACED], queries[:_TRACED], name)
    network = OnnxNetwork(np.frombuffer(graph, np.uint8), outputs, False, name)
    _check(network, prompt, queries, expected)
    return replace(network, causal=_is_causal(network, prompt, queries))


@contextmanager
def _as_saved(module: nn.Module) -> Iterator[None]:
    """Put the module in evaluation mode, in float32 and on the CPU, and restore it afterwards.

    Copies stand in for its tensors meanwhile. A parameter that changes its device or precision
    loses the hook by which DDP shares its gradient, even if it changes back.
    """
    modes = {part: part.training for part in module.modules()}
    originals = [
        (part, name, tensor)
        for part in module.modules()
        for tensors in (part.named_parameters, part.named_buffers)
        for name, tensor in tensors(recurse=False, remove_duplicate=False)
    ]
    placement = next(module.parameters(), torch.zeros(0))
    # With gradients on, torch's own layers avoid their fused kernels, which ONNX lacks.
    with (
        torch.inference_mode(False),
        torch.enable_grad(),
        torch.autocast("cpu", enabled=False),
        torch.random.fork_rng(devices=[]),
    ):
        try:
            for part, name, tensor in originals:
                copy = tensor.detach().clone()
                if isinstance(tensor, nn.Parameter):
                    copy = nn.Parameter(copy, tensor.requires_grad)
                setattr(part, name, copy)
            module.eval().to("cpu", torch.float32)
            yield
        finally:
            module.to(placement.device, placement.dtype)  # a LightningModule keeps a record of both
            for part, name, tensor in originals:
                setattr(part, name, tensor)
            for part, training in modes.items():
                part.training = training


@contextmanager
def _uncompiled(module: nn.Module) -> Iterator[None]:
    """Undo torch.compile for a while, since compiled code cannot be traced.

    It wraps a module's `forward`, and `Module.compile` its call. Torch has no public way back.
    """
    wrapped = [
        (vars(part), name, vars(part)[name])
        for part in module.modules()
        for name in ("forward", "_compiled_call_impl")
        if hasattr(vars(part).get(name), "_torchdynamo_orig_callable")
    ]
    try:
        for attributes, name, compiled in wrapped:
            attributes[name] = compiled._torchdynamo_orig_callable
        yield
    finally:
        for attributes, name, compiled in wrapped:
            attributes[name] = compiled


def _answer(module: nn.Module, prompt: Array, queries: Array, name: str) -> Array:
    try:
        answer = module(torch.tensor(prompt), torch.tensor(queries))
    except (RuntimeError, TypeError, ValueError, IndexError) as error:
        raise InputError(
            f"{name} fails on a prompt of the shape {prompt.shape} and queries of the shape "
            f"{queries.shape}: {_first_line(error)}"
        ) from error
    if not isinstance(answer, Tensor):
        raise InputError(f"{name} must answer with one tensor, not a {type(answer).__name__}.")
    return answer.detach().float().numpy()


def _exported(module: nn.Module, prompt: Array, queries: Array, name: str) -> bytes:
    """Export the module by tracing.

    Torch has deprecated that, so pyproject.toml allows no untested release. Its newer exporter
    takes thirty times as long, and needs a later opset. Every run would pay that, since it is the
    saved graph that validation judges.
    """
    file = io.BytesIO()
    try:
        with warnings.catch_warnings(action="ignore"):  # `_check` finds what they warn of
            torch.onnx.export(
                module,
                (torch.tensor(prompt), torch.tensor(queries)),
                file,  # type: ignore[arg-type]
                input_names=list(INPUTS),
                output_names=[OUTPUT],
                dynamic_axes={key: {0: "batch"} for key in (*INPUTS, OUTPUT)},
                opset_version=OPSET,
                dynamo=False,
            )
    except Exception as error:  # whatever the exporter or the user's code may raise
        raise InputError(
            f"{name} cannot be saved as ONNX, so write that step with other operations: "
            f"{_first_line(error)}"
        ) from error
    return file.getvalue()


def _check(network: OnnxNetwork, prompt: Array, queries: Array, expected: Array) -> None:
    """Refuse a graph whose answers differ from `expected`, in one batch or one at a time."""
    alone = evenly(len(prompt), _CHECKED_ALONE)
    try:
        single = np.stack([network(prompt[row], queries[row]) for row in alone])
        errors = [network(prompt, queries) - expected, single - expected[alone]]
    except InputError:
        raise
    except Exception as error:  # onnxruntime's errors have no other base in common
        raise InputError(
            f"{network.name} fails as saved. Take the batch's size from `prompt.shape[0]`, "
            f"not from `len`, which is saved as a constant. {_first_line(error)}"
        ) from None
    largest = np.abs(np.concatenate(errors)).max()
    if not largest <= _TOLERANCE * max(np.abs(expected).max(), 1):
        raise InputError(
            f"{network.name} as saved would differ from the module by {largest:.3g}. In evaluation "
            "mode, `forward` must not draw random numbers, mix the samples of a batch, or take a "
            "tensor's values into Python or NumPy (for an `if`, use torch.where)."
        )


def _is_causal(network: OnnxNetwork, prompt: Array, queries: Array) -> bool:
    """Test whether changing later query tokens leaves the answers to earlier ones as they are."""
    prompt = prompt[:_CHECKED_ALONE]
    queries = queries[:_CHECKED_ALONE]
    perturbed = queries + np.random.default_rng(0).normal(size=queries.shape)
    before = network(prompt, queries)
    for token in range(1, queries.shape[1]):
        after = network(prompt, np.concatenate([queries[:, :token], perturbed[:, token:]], axis=1))
        if not np.allclose(after[:, :token], before[:, :token], rtol=1e-5, atol=1e-5):
            return False
    return True


def _first_line(error: Exception) -> str:
    return str(error).strip().partition("\n")[0]
