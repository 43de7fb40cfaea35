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
    rows = [f"{(t - 2) / 86400 % 1:.12f}\t{y:.2f}" for t, y in zip(TIMES, VALUES, strict=True)]
    return text("Day fraction since midnight on \tdye (mV)", *rows[:2], "pulse", *rows[2:])


def labview():
    """Two segments that each count from their own start, with decimal commas and no time column."""

    def segment(clock, rows):
        return [
            "Channels\t1\t",
            f"Samples\t{len(rows)}\t",
            "Date\t2026/01/05\t",
            f"Time\t{clock}\t",
            "Y_Unit_Label\tmV\t",
            "X0\t0,0E+0\t",
            "Delta_X\t6,0E-1\t",
            "***End_of_Header***\t\t",
            "X_Value\tuv\tComment",
            *(f"\t{y}".replace(".", ",") for _, y in rows),
        ]

    head = ["LabVIEW Measurement\t", "Separator\tTab", "X_Columns\tNo", "***End_of_Header***\t"]
    first = segment("09:59:59,5", ROWS[:2])
    return text(*head, "\t", *first, "\t", *segment("10:00:00,7", ROWS[2:]))


def andi(values=VALUES, **attributes):
    stored = netcdf_file(buffer := io.BytesIO(), "w")
    for key, value in (attributes or {"retention_unit": "seconds"}).items():
        setattr(stored, key, value)
    stored.createDimension("point_number", len(VALUES))
    stored.createVariable("ordinate_values", "d", ("point_number",))[:] = values
    stored.createDimension("one", 1)
    stored.createVariable("actual_sampling_interval", "d", ("one",))[:] = 0.6
    stored.flush()
    return buffer.getvalue()


def chemstation(version, counts=COUNTS):
    size, factor = (0x400, 0x284) if len(version) == 2 else (0x1800, 0x127C)
    head = bytearray(size)
    head[: 1 + len(version)] = bytes([len(version)]) + version.encode()
    if len(version) == 2:
        head[4:17] = b"\x0cLC DATA FILE"
    struct.pack_into(
        ">Iii" if version in ("30", "130") else ">Iff", head, 0x116, len(COUNTS), 0, 4200
    )
    struct.pack_into(">d", head, factor, 0.01)
    if version == "179":
        return bytes(head) + struct.pack("<8d", *COUNTS)
    if version in ("81", "181"):
        whole = (b"\x7f\xff" + count.to_bytes(6, signed=True) for count in counts[:-2])
        first, second = np.diff(counts[-3:]).tolist()
        return bytes(head) + b"".join(whole) + struct.pack(">3h", first, second - first, 0)
    samples = b"".join(struct.pack(">hi", -0x8000, count) for count in COUNTS)
    return bytes(head) + b"\x10\x08" + samples + b"\0\0"


COUNTED = {make.__name__: make() for make in (karat, labsolutions, chromeleon, andi)}
COUNTED |= {
    f"chemstation {version}": chemstation(version) for version in ("30", "81", "130", "179", "181")
}
EXPORTS = COUNTED | {make.__name__: make() for make in (empower, unicorn, procoda, labview)}
