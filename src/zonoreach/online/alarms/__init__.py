"""Fault detection and isolation on a model's one-step errors."""
