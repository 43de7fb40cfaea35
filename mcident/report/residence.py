"""The residence times of a model and of a tracer test, as words, tables and plots."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mcident.errors import ALARM
from mcident.estimation.result import Estimate
from mcident.estimation.result_words import Summary
from mcident.experiment.display import shown_interval, shown_value
from mcident.report.canvas import is_borrowed, is_narrow
from mcident.report.figures import panels, thinned
from mcident.report.text_table import TextTable, number
from mcident.studies.residence.of_model import ResidenceTimes
from mcident.studies.residence.tracer import MOMENTS, TracerTest

_QUANTITIES = ("mean", "variance", "bodenstein", "tanks")


def _with_interval(estimate: Estimate) -> str:
    if not estimate.identifiable:
        return estimate.summary()
    return f"{estimate.summary()} (95%: {shown_interval(*estimate.interval, estimate.unit)})"


def _percent(estimate: Estimate) -> str:
    if estimate.value is None or estimate.stderr is None:
        return estimate.summary()
    return shown_value(100 * estimate.value, "%", max(100 * estimate.stderr, 0.01))


def tracer_summary(test: TracerTest) -> Summary:
    """Return what to quote from a tracer test."""
    moments, reactor = test.estimates[MOMENTS], test.reactor
    values = [
        f"mean residence time: {_with_interval(moments['mean'])}",
        f"variance: {_with_interval(moments['variance'])}",
    ]
    if "space_time" in reactor:
        expected = f"volume / flow rate: {shown_value(reactor['space_time'].best, 's')}"
        ratio = reactor["mean_ratio"]
        values.append(
            expected + (f", and the mean is {_percent(ratio)} of it" if ratio.value else "")
        )
    labels = {
        "recovery": "tracer recovered",
        "conversion": "conversion of the first-order reaction",
    }
    values += [f"{label}: {_percent(reactor[n])}" for n, label in labels.items() if n in reactor]
    has_alarm = any(notice.level == ALARM for notice in test.warnings)
    return Summary("Read the alarms before you quote this" if has_alarm else "To quote", values, [])


def residence_table(model: ResidenceTimes | None, test: TracerTest | None = None) -> TextTable:
    """Return a table with a row for the fitted rig, the data's moments and each textbook vessel."""
    rows = []
    title = "Residence times"
    if model:
        numbers = [number(model.bodenstein), number(model.tanks)]
        rows.append(
            ["the fitted rig", f"{model.mean:.4g} s", f"{model.variance:.4g} s²", *numbers, ""]
        )
        remarks = [f"for the fitted rig, {warning.message}" for warning in model.warnings]
        if model.recovered < 0.995:
            remarks.append(f"{model.recovered:.1%} of the tracer leaves")
        title += "".join(f" ({remark})" for remark in remarks)
    for method, found in test.estimates.items() if test else ():
        cells = [found[name].summary() if name in found else "" for name in _QUANTITIES]
        residual = test.residuals.get(method) if test else None
        if residual is None:
            rows.append([f"the data's {method}", *cells, ""])
        else:
            rows.append([method, *cells, f"{residual:.2%}"])
    header = ["from", "mean", "variance", "Bodenstein number", "tanks in series", "residual"]
    caption = "The two classical models are fitted to the curve, for comparison." if test else ""
    return TextTable(title, header, rows, caption)


def _draw_distributions(
    left: Axes, right: Axes, model: ResidenceTimes | None, test: TracerTest | None
) -> None:
    """Draw E(t) on the left, and F(t) on the right."""
    if test:
        k = thinned(test.E)
        for axes, values in ((left, test.E), (right, test.F)):
            axes.plot(test.time[k], values[k], ".", color="grey", markersize=3, label="data")
        for (name, curve), style in zip(test.curves.items(), ("C1--", "C2:"), strict=False):
            left.plot(test.time[k], curve[k], style, label=name)
    if model:
        for axes, values in ((left, model.E), (right, model.F)):
            axes.plot(model.time, values, "C0", label="the rig")
    left.set(xlabel="time since the release (s)", ylabel="E(t) (1/s)")
    right.set(xlabel="time since the release (s)", ylabel="F(t)")
    left.legend(frameon=False, fontsize="small")


def residence_plot(model: ResidenceTimes | None, test: TracerTest | None = None) -> Figure:
    """Plot E(t) and F(t) of a rig, of a whole record, or of both."""
    figure, axes = panels(2, size=(6, 2.0)) if is_narrow() else panels(1, 2, size=(4.5, 2.8))
    left, right = axes.flat
    _draw_distributions(left, right, model, test)
    return figure


def tracer_plot(test: TracerTest) -> Figure:
    """Plot the whole record with its baseline, and below it E(t) and F(t)."""
    if not len(test.readings):
        return residence_plot(None, test)
    if is_narrow() or is_borrowed():
        figure, [[record], [left], [right]] = panels(3, size=(6, 2.0))
    else:
        figure, [[record, spare], [left, right]] = panels(2, 2, size=(4.5, 2.5))
        spare.remove()
        record.set_subplotspec(record.get_gridspec()[0, :])
    k = thinned(test.readings)
    record.plot(test.time[k], test.readings[k], ".", color="grey", markersize=3, label="data")
    record.plot(test.time[k], test.baseline[k], "C0", linewidth=1, label="baseline")
    record.set(xlabel="time since the release (s)", ylabel="reading")
    record.legend(frameon=False, fontsize="small")
    _draw_distributions(left, right, None, test)
    return figure
