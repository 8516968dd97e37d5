"""Self-contained HTML from the templates in this package."""

import base64
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from zonoreach.evaluation.report.methods import GUARANTEES, aside, mean_width, method, who_answers
from zonoreach.evaluation.report.text import fit_text, level, number, percent, percent_ceiling


def render_page(template: str, **values: Any) -> str:
    """Fill a template. Every value is escaped, and a missing one is an error."""
    environment = Environment(
        loader=PackageLoader("zonoreach.evaluation.report"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters.update(
        number=number,
        fit_text=fit_text,
        percent=percent,
        percent_ceiling=percent_ceiling,
        level=level,
        mean_width=mean_width,
        aside=aside,
        who_answers=who_answers,
        data_url=_data_url,
    )
    environment.globals.update(method=method, guarantees=GUARANTEES)
    return environment.get_template(template).render(**values)


def _data_url(png: bytes) -> str:
    return f"data:image/png;base64,{base64.b64encode(png).decode()}"
