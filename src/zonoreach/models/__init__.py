"""The Transformer, what it reads and writes, and the labels that it can learn from."""
