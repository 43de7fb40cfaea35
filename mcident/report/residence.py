"""Residence times for people: the model's and the data's, as tables and plots."""

from matplotlib.figure import Figure

from mcident.report.figures import panels, thinned
from mcident.report.text_table import TextTable, number
from mcident.studies.residence.of_model import ResidenceTimes
from mcident.studies.residence.tracer import TracerTest

_QUANTITIES = ("mean", "variance", "bodenstein", "tanks")


def residence_table(model: ResidenceTimes | None, test: TracerTest | None = None) -> TextTable:
    """A row for each way to get them."""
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
    return TextTable(title, header, rows)


def residence_plot(model: ResidenceTimes | None, test: TracerTest | None = None) -> Figure:
    figure, [[left, right]] = panels(1, 2, size=(4.5, 2.8))
    if test:
        k = thinned(test.E)
        for axes, values in ((left, test.E), (right, test.F)):
            axes.plot(test.time[k], values[k], ".", color="grey", markersize=3, label="data")
        for (name, curve), style in zip(test.curves.items(), ("C1--", "C2:"), strict=False):
            left.plot(test.time[k], curve[k], style, label=name)
    if model:
        for axes, values in ((left, model.E), (right, model.F)):
            axes.plot(model.time, values, "C0", label="the rig")
    left.set(xlabel="time (s)", ylabel="E(t) (1/s)")
    right.set(xlabel="time (s)", ylabel="F(t)")
    left.legend(frameon=False, fontsize="small")
    return figure


def tracer_plot(test: TracerTest) -> Figure:
    return residence_plot(None, test)
