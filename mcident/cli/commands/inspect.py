"""The command `mcident inspect`."""

from json import dumps
from pathlib import Path

import mcident
from mcident.cli import terminal
from mcident.cli.options import (
    CsvOut,
    DataFile,
    Json,
    Plot,
    Reading,
    reads_data,
)


def _inspect_network(path: Path, json: bool, out: Path | None, plot: Path | None) -> None:
    from mcident.experiment.network_checks import direction_notices
    from mcident.report.networks import flow_table, flows_of, has_shares

    experiment = mcident.load(path)
    flows = flows_of(experiment)
    if json:
        print(dumps({"tubes": flows}, indent=2))
    else:
        terminal.show(flow_table(experiment))
    if out:
        terminal.emit([list(flows[0]), *(list(row.values()) for row in flows)], out)
    terminal.warn_of_flow(experiment)
    terminal.warn(direction_notices(experiment) if has_shares(experiment) else ())
    terminal.draw(experiment, plot)


@reads_data
def inspect(
    data: DataFile, json: Json = False, out: CsvOut = None, plot: Plot = None, *, reading: Reading
) -> None:
    """Show how a data file is understood; --out writes it as a clean table.

    Given the experiment file of a network, it shows the flow in each tube instead.
    """
    from mcident.report.recordings import recording_json, recording_tables, sketch

    terminal.check_outputs([data], out, pictures=[plot])
    if Path(data).suffix.lower() == ".toml" and not any(reading.values()):
        _inspect_network(Path(data), json, out, plot)
        return
    recording = mcident.read(data, **reading)
    if json:
        print(recording_json(recording))
    else:
        print(recording.source, *(f"- {note}" for note in recording.notes), "", sep="\n")
        terminal.show(*recording_tables(recording))
        print(sketch(recording))
    if out:
        terminal.emit_recording(recording, out)
    terminal.warn(recording.warnings)
    terminal.draw(recording, plot)
