"""The log that a run's settings name."""

from zonoreach.data.logs import Log, ReadOptions, read_log
from zonoreach.settings.reading import Reading


def read(data: Reading) -> Log:
    options = ReadOptions(
        data.encoding, data.delimiter, data.decimal, data.header, data.sheet, data.dayfirst
    )
    inputs, outputs = (
        [] if keys is None else keys if isinstance(keys, list) else [keys]
        for keys in (data.inputs, data.outputs)
    )
    return read_log(data.path, inputs, outputs, run=data.run, time=data.time, options=options)
