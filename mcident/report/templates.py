"""Fill the HTML templates in `pages/`. Every value is escaped, so users' text stays text."""

import base64
import io
from typing import Any

import jinja2
import tomli_w
from matplotlib.figure import Figure

from mcident.experiment.experiment import Experiment
from mcident.io.experiments.loading import to_document
from mcident.report.figures import render


def filled(template: str, **content: Any) -> str:
    """Return the HTML of one of the templates."""
    pages = jinja2.Environment(loader=jinja2.PackageLoader(__package__, "pages"), autoescape=True)
    return pages.get_template(template).render(**content)


def embedded(figure: Figure) -> str:
    """Return a figure as a PNG in a data URL, so that the page needs no other file."""
    render(figure, picture := io.BytesIO(), "png")
    return "data:image/png;base64," + base64.b64encode(picture.getvalue()).decode()


def as_toml(experiment: Experiment) -> str:
    """Return the text of an experiment file that describes this experiment, in SI units."""
    return tomli_w.dumps(to_document(experiment))
