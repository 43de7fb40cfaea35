"""Small files in the instruments' formats. Each holds VALUES mV, every 0.6 s from time 0."""

import io
import struct

import numpy as np
from scipy.io import netcdf_file

COUNTS = [120, 135, 900, 70_000, 2500, -40, 125, 118]
VALUES, TIMES = np.array(COUNTS) / 100, 0.6 * np.arange(len(COUNTS))
ROWS = [(f"{t / 60:.2f}", f"{y:.2f}") for t, y in zip(TIMES, VALUES, strict=True)]


def text(*lines, encoding="cp1252"):
    return "".join(f"{line}\r\n" for line in lines).encode(encoding)


def karat():
    return text(
        "Version:\t3",
        "Sampling Rate:\t1.6666666667\t4.0\tHz",
        "Total Data Points:\t8\t3\tPts.",
        "Y Axis Title:\tmV\tµA",
        "Y Axis Multiplier:\t0.01\t2",
        *COUNTS,
        *(1, 2, 3),
    )


def labsolutions():
    return text(
        "[Header]",
        "Application Name,LabSolutions",
        "",
        "[LC Chromatogram(Detector A-Ch1)]",
        "# of Points,8",
        "Intensity Units,mV",
        "Intensity Multiplier,0.01",
        "R.Time (min),Intensity",
        *(f"{t},{count}" for (t, _), count in zip(ROWS, COUNTS, strict=True)),
    )


def empower():
    return text('"SampleName"\t"Channel"', '"blank"\t"UV 280"', *map("\t".join, ROWS))


def chromeleon():
    return text(
        "Injection Information:",
        "Data Vault\tLocal",
        "Data Points\t8",
        "",
        "Chromatogram Data:",
        "Time (min)\tStep (s)\tValue (mV)",
        *(f"{t}\tn.a.\t{y}".replace(".", ",") for t, y in ROWS),
        encoding="utf-8-sig",
    )


def unicorn(axis="min"):
    more = ['0.015\t"pulse"\t0.00\t7', "\t\t0.05\t8", *["\t\t\t"] * 6]
    return text(
        "Chrom.1\t\tChrom.1\t\tChrom.1\t",
        "UV\t\tRun Log\t\tCond\t",
        f"{axis}\tmV\t{axis}\tLogbook\t{axis}\tmS/cm",
        *(f"{t}\t{y}\t{rest}" for (t, y), rest in zip(ROWS, more, strict=True)),
        encoding="utf-16",
    )


def procoda():
    """It runs past midnight."""
    rows = [f"{(t - 2) / 86400 % 1:.12f}\t{y}" for t, y in zip(TIMES, VALUES, strict=True)]
    return text("Day fraction since midnight on \tdye (mV)", *rows[:2], "pulse", *rows[2:])


def andi():
    stored = netcdf_file(buffer := io.BytesIO(), "w")
    stored.detector_unit, stored.retention_unit = "mV", "seconds"
    stored.createDimension("point_number", len(VALUES))
    stored.createVariable("ordinate_values", "d", ("point_number",))[:] = VALUES
    stored.createDimension("one", 1)
    stored.createVariable("actual_sampling_interval", "d", ("one",))[:] = 0.6
    stored.flush()
    return buffer.getvalue()


def chemstation(version):
    size, factor = (0x400, 0x284) if version == "30" else (0x1800, 0x127C)
    head = bytearray(size)
    head[: 1 + len(version)] = bytes([len(version)]) + version.encode()
    struct.pack_into(">Iff" if version == "179" else ">Iii", head, 0x116, len(COUNTS), 0, 4200)
    struct.pack_into(">d", head, factor, 0.01)
    if version == "179":
        return bytes(head) + struct.pack("<8d", *COUNTS)
    samples = b"".join(struct.pack(">hi", -0x8000, count) for count in COUNTS)
    return bytes(head) + b"\x10\x08" + samples + b"\0\0"


COUNTED = {make.__name__: make() for make in (karat, labsolutions, chromeleon, andi)}
COUNTED |= {f"chemstation {version}": chemstation(version) for version in ("30", "130", "179")}
EXPORTS = COUNTED | {make.__name__: make() for make in (empower, unicorn, procoda)}
