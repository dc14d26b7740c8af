"""Render the Jinja templates in the folder `page/` to HTML."""

import jinja2

from afbench.common.numbers import format_number
from afbench.evaluation.verdict import rate_label
from afbench.reporting import captions
from afbench.reporting.tables import percent


def render_page(template: str, **values: object) -> str:
    """Render the named template with `values`. Text is escaped as HTML, and an undefined name raises an error."""
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("afbench.reporting", "page"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {
        "number": lambda value: format_number(round(value, 3)),
        "percent": percent,
        "label": rate_label,
    }
    return environment.get_template(template).render(captions=captions, **values)
