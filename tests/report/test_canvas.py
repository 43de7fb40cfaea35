"""Plots at a journal's width, and on the caller's own axes."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text
from support import noisy, rig

import mcident


@pytest.fixture(scope="module")
def results():
    truth = rig(free=["D", "v0"], noise={"sigma": 30.0})
    data = noisy(truth)
    return {
        "recording": data,
        "fit": mcident.fit(truth, data),
        "residence": mcident.residence_times(truth),
        "posterior": mcident.sample_posterior(truth, data, steps=60),
    }


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["recording", "fit", "residence", "posterior"])
def test_a_plot_fits_a_column_with_text_that_can_be_read(results, kind):
    figure = mcident.plot(results[kind], width="85 mm")
    assert figure.get_figwidth() == pytest.approx(85 / 25.4)
    box = figure.get_tightbbox()
    assert box.x0 > -0.01
    assert box.x1 < figure.get_figwidth() + 0.01
    sizes = {text.get_fontsize() for text in figure.findobj(Text) if text.get_text()}
    assert 6 < min(sizes) <= max(sizes) <= 8


@pytest.mark.parametrize("kind", ["recording", "fit", "residence", "posterior"])
def test_a_plot_stays_within_the_axes_that_it_is_given(results, kind):
    figure = Figure(figsize=(9, 5), layout="constrained")
    left, right = figure.subplots(1, 2)
    assert mcident.plot(results[kind], axes=right) is figure
    figure.draw_without_rendering()
    drawn = [axes for axes in figure.axes if axes.has_data()]
    assert drawn
    assert all(axes.bbox.x0 > left.bbox.x1 for axes in drawn)


def test_a_fit_takes_one_axes_for_its_curves_and_one_for_its_residuals(results):
    top, bottom = Figure().subplots(2)
    mcident.plot(results["fit"], axes=[top, bottom])
    (curve,) = results["fit"].curves
    assert np.array_equal(top.lines[0].get_ydata(), curve.data)
    assert np.array_equal(bottom.lines[0].get_ydata(), curve.data - curve.model)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"width": 3.5}, "does not suit a page"),
        ({"width": "wide"}, "cannot read 'wide'"),
        ({"axes": "left"}, "matplotlib's Axes"),
        ({"axes": Figure().subplots(3)}, "give one, or 2, one for each panel"),
        ({"axes": Figure().subplots(), "width": "page"}, "either width or axes"),
    ],
)
def test_a_wrong_width_or_wrong_axes_are_refused(results, options, words):
    with pytest.raises(mcident.InputError, match=words):
        mcident.plot(results["fit"], **options)
