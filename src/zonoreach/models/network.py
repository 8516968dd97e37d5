"""A causal Transformer that reads a prompt and answers at learned query tokens."""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional

from zonoreach.models.weights import EPSILON, Architecture, Weights

__all__ = ["Architecture", "Network", "Weights"]


class Network(nn.Module):
    """Each query token sees the prompt and the query tokens up to itself. It starts at zero."""

    def __init__(self, shape: Architecture) -> None:
        super().__init__()
        self.shape = shape
        asked, tokens = shape.queries[0], shape.prompt[0] + shape.queries[0]
        self.read_prompt = nn.Linear(shape.prompt[1], shape.width)
        self.read_queries = nn.Linear(shape.queries[1], shape.width)
        self.positions = nn.Parameter(0.5 * torch.randn(tokens, shape.width))
        self.blocks = nn.ModuleList(_Block(shape) for _ in range(shape.layers))
        self.head = nn.Parameter(torch.zeros(asked, shape.width, shape.outputs))
        self.bias = nn.Parameter(torch.zeros(asked, shape.outputs))

    def forward(self, prompt: Tensor, queries: Tensor) -> Tensor:
        """(batch, tokens, features) each, to (batch, query tokens, outputs)."""
        x = torch.cat([self.read_prompt(prompt), self.read_queries(queries)], 1) + self.positions
        for depth, block in enumerate(self.blocks, 1):
            # Nothing reads the prompt tokens after the last block, so it need not update them.
            x = block(x, queries.shape[1] if depth == len(self.blocks) else x.shape[1])
        answer: Tensor = torch.einsum("bqw,qwo->bqo", x, self.head) / self.shape.width**0.5
        return answer + self.bias

    def weights(self) -> Weights:
        state = {name: x.cpu().float().numpy().copy() for name, x in self.state_dict().items()}
        return Weights(self.shape, state)


class _Block(nn.Module):
    def __init__(self, shape: Architecture) -> None:
        super().__init__()
        self.heads = shape.heads
        self.attention_norm = nn.LayerNorm(shape.width, EPSILON)
        self.project = nn.Linear(shape.width, 3 * shape.width)
        self.merge = nn.Linear(shape.width, shape.width)
        self.feed_norm = nn.LayerNorm(shape.width, EPSILON)
        self.expand = nn.Linear(shape.width, shape.hidden)
        self.contract = nn.Linear(shape.hidden, shape.width)

    def forward(self, x: Tensor, kept: int) -> Tensor:
        """The last `kept` tokens, updated."""
        batch, tokens, width = x.shape
        projected = self.project(self.attention_norm(x)).view(batch, tokens, 3, self.heads, -1)
        query, key, value = projected.permute(2, 0, 3, 1, 4)
        visible = torch.ones(kept, tokens, dtype=torch.bool, device=x.device).tril(tokens - kept)
        mixed = functional.scaled_dot_product_attention(query[:, :, -kept:], key, value, visible)
        x = x[:, -kept:] + self.merge(mixed.transpose(1, 2).reshape(batch, kept, width))
        result: Tensor = x + self.contract(functional.gelu(self.expand(self.feed_norm(x))))
        return result
