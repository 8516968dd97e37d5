"""The networks that ship. One of your own is built and called in the same way.

`prompt` and `queries` are each (tokens, features), and `outputs` counts the numbers that answer a
query token. Both networks start at zero, which is the answer of the model that they correct.
"""

from __future__ import annotations

import torch
from torch import Tensor, nn
from torch.nn import functional

Tokens = tuple[int, int]


class Transformer(nn.Module):
    """A causal pre-norm Transformer. A query token sees the prompt, and queries up to itself."""

    def __init__(
        self,
        prompt: Tokens,
        queries: Tokens,
        outputs: int,
        width: int = 64,
        heads: int = 4,
        layers: int = 2,
        hidden: int = 128,
    ) -> None:
        super().__init__()
        self.width = width
        self.query_tokens = queries[0]
        self.tokens = prompt[0] + queries[0]
        self.read_prompt = nn.Linear(prompt[1], width)
        self.read_queries = nn.Linear(queries[1], width)
        self.positions = nn.Parameter(0.5 * torch.randn(self.tokens, width))
        self.blocks = nn.ModuleList(
            _Block(self.tokens, width, heads, hidden) for _ in range(layers)
        )
        self.head = nn.Parameter(torch.zeros(self.query_tokens, width, outputs))
        self.bias = nn.Parameter(torch.zeros(self.query_tokens, outputs))

    def forward(self, prompt: Tensor, queries: Tensor) -> Tensor:
        """Map tokens, (batch, tokens, features) each, to (batch, query tokens, outputs)."""
        x = torch.cat([self.read_prompt(prompt), self.read_queries(queries)], 1) + self.positions
        for depth, block in enumerate(self.blocks, 1):
            # Nothing reads the prompt tokens after the last block, so it need not update them.
            x = block(x, self.query_tokens if depth == len(self.blocks) else self.tokens)
        answer: Tensor = _by_token(x, self.head) / self.width**0.5 + self.bias
        return answer


class _Block(nn.Module):
    def __init__(self, tokens: int, width: int, heads: int, hidden: int) -> None:
        super().__init__()
        self.tokens = tokens
        self.width = width
        self.heads = heads
        self.attention_norm = nn.LayerNorm(width)
        self.project = nn.Linear(width, 3 * width)
        self.merge = nn.Linear(width, width)
        self.feed_norm = nn.LayerNorm(width)
        self.expand = nn.Linear(width, hidden)
        self.contract = nn.Linear(hidden, width)

    def forward(self, x: Tensor, kept: int) -> Tensor:
        """Update and return the last `kept` tokens."""
        tokens, width, heads = self.tokens, self.width, self.heads
        projected = self.project(self.attention_norm(x)).view(-1, tokens, 3 * heads, width // heads)
        query, key, value = projected.transpose(1, 2).split(heads, dim=1)
        visible = torch.ones(kept, tokens, dtype=torch.bool, device=x.device).tril(tokens - kept)
        if kept < tokens:
            x = x[:, -kept:]
            query = query[:, :, -kept:]
        mixed = functional.scaled_dot_product_attention(
            query, key, value, visible, scale=(width // heads) ** -0.5
        )
        x = x + self.merge(mixed.transpose(1, 2).reshape(-1, kept, width))
        result: Tensor = x + self.contract(functional.gelu(self.expand(self.feed_norm(x))))
        return result


class MLP(nn.Module):
    """A residual perceptron that reads the whole prompt, and the query tokens up to its own."""

    def __init__(
        self, prompt: Tokens, queries: Tokens, outputs: int, width: int = 64, layers: int = 2
    ) -> None:
        super().__init__()
        self.width = width
        query_tokens, features = queries
        self.read_prompt = nn.Linear(prompt[0] * prompt[1], width)
        self.read_own = nn.Linear(features, width)
        self.read_so_far = nn.Parameter(
            torch.randn(query_tokens, features, width) / (3 * query_tokens * features) ** 0.5
        )
        self.positions = nn.Parameter(0.5 * torch.randn(query_tokens, width))
        self.blocks = nn.ModuleList(
            nn.Sequential(
                nn.LayerNorm(width),
                nn.Linear(width, 2 * width),
                nn.GELU(),
                nn.Linear(2 * width, width),
            )
            for _ in range(layers)
        )
        self.head = nn.Parameter(torch.zeros(query_tokens, width, outputs))
        self.bias = nn.Parameter(torch.zeros(query_tokens, outputs))

    def forward(self, prompt: Tensor, queries: Tensor) -> Tensor:
        x = self.read_prompt(prompt.flatten(1))[:, None] + self.read_own(queries) + self.positions
        x = x + _by_token(queries, self.read_so_far).cumsum(dim=1)
        for block in self.blocks:
            x = x + block(x)
        answer: Tensor = _by_token(x, self.head) / self.width**0.5 + self.bias
        return answer


def _by_token(x: Tensor, weights: Tensor) -> Tensor:
    """Multiply (batch, tokens, features) by a matrix a token, (tokens, features, outputs)."""
    return (x.transpose(0, 1) @ weights).transpose(0, 1)
