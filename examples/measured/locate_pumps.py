"""Where are two of the salt testbed's four pumps? Usage: locate_pumps.py LINK SENT RECORDING

LINK is the experiment with which `detect` decodes the run. SENT is a JSON file whose "sent" holds
each pump's message. Pumps 2 and 5 are taken at their true 40 and 170 cm from the probe.
"""

import json
import sys
from pathlib import Path

import numpy as np
from scipy import stats

import mcident

KNOWN = {"pump2": 0.4, "pump5": 1.7}


def with_symbols(release, message, probe):
    slots = release.pilots + "".join(release.alphabet[int(digit)] for digit in message)
    place = probe - KNOWN[release.name] if release.name in KNOWN else None
    return {**release.model_dump(), "symbols": slots, "z": place}


def in_slots(recording, start, slot, count):
    """The mean reading in each slot, as the probe's 200 a second show nothing more."""
    time, values = recording.own(next(iter(recording.signals)))
    edges = start + slot * np.arange(count + 1)
    means = stats.binned_statistic(time, values, bins=edges).statistic
    return edges[:-1] + slot / 2, means


def main(link, sent, recording):
    rig = mcident.load(link)
    messages = json.loads(Path(sent).read_text())["sent"]
    probe = rig["probe.z"]
    sought = [f"{name}.z" for name in messages if name not in KNOWN]
    amounts = [f"{name}.amount" for name in messages]
    first = rig.first_release
    data = in_slots(
        mcident.read(recording, time_unit="ms"), first.time - 5, first.symbol_interval, 2400
    )
    rig = rig.replace(
        releases=[with_symbols(one, messages[one.name], probe) for one in rig.releases],
        channel={**rig.channel.model_dump(), "profile": "plug"},
        fit={"free": ["D", "v0", *sought, *amounts, "probe.lag", "probe.offset"], "spikes": "keep"},
        data={},
    )
    result = mcident.fit(rig, data)
    print(result)
    for name in sought:
        far, near = (end and round(probe - end, 2) for end in result[name].interval)
        print(f"{name}: {probe - result[name].best:.2f} m from the probe ({near} to {far})")


if __name__ == "__main__":
    main(*sys.argv[1:])
