"""The predictor's file format, and the migrations from earlier ones."""

from zonoreach.predictor.stored.folder import FORMAT, PARTS, read, write

__all__ = ["FORMAT", "PARTS", "read", "write"]
