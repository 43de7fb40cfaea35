"""The command `mcident inspect`."""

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


@reads_data
def inspect(
    data: DataFile, json: Json = False, out: CsvOut = None, plot: Plot = None, *, reading: Reading
) -> None:
    """Show how a data file is understood; --out writes it as a clean table."""
    from mcident.report.recordings import recording_json, recording_tables, sketch

    terminal.check_outputs([data], out, pictures=[plot])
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
