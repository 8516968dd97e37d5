"""The log that a run's settings name."""

from dataclasses import fields

from zonoreach.data.logs import Log, ReadOptions, read_log
from zonoreach.training.settings.reading import Reading


def read(data: Reading) -> Log:
    how = {field.name for field in fields(ReadOptions)} - {"prefix", "missing"}
    options = ReadOptions(**{name: getattr(data, name) for name in how})
    inputs, outputs = (
        [] if keys is None else keys if isinstance(keys, list) else [keys]
        for keys in (data.inputs, data.outputs)
    )
    return read_log(
        data.path,
        inputs,
        outputs,
        run=data.run,
        time=data.time,
        period=data.period,
        fill=data.fill,
        missing=data.missing,
        gap=data.gap,
        options=options,
    )
