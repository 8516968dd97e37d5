"""The studies and benchmarks behind the docs, which `scripts/study NAME` runs.

A study is a module with `main(arguments)`, and the first line of its docstring says what it does.
A module whose name starts with an underscore is no study.
"""
