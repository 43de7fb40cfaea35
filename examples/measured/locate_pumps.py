"""Where are two of the salt testbed's four pumps? Usage: locate_pumps.py LINK SENT RECORDING

LINK is the experiment with which `detect` decodes the run. SENT is a JSON file whose "sent" holds
each pump's message. Pumps 2 and 5 are taken at their true 40 and 170 cm from the probe.
"""

import json
import sys
from pathlib import Path

import mcident

KNOWN = {"pump2": 0.4, "pump5": 1.7}


def with_symbols(release, message, probe):
    slots = release.pilots + "".join(release.alphabet[int(digit)] for digit in message)
    place = probe - KNOWN[release.name] if release.name in KNOWN else None
    return {**release.model_dump(), "symbols": slots, "z": place}


def main(link, sent, recording):
    rig = mcident.load(link)
    messages = json.loads(Path(sent).read_text())["sent"]
    probe = rig["probe.z"]
    sought = [f"{name}.z" for name in messages if name not in KNOWN]
    amounts = [f"{name}.amount" for name in messages]
    start = min(release.time for release in rig.releases)
    rig = rig.replace(
        releases=[with_symbols(one, messages[one.name], probe) for one in rig.releases],
        fit={"free": ["D", "v0", *sought, *amounts, "probe.lag", "probe.offset"]},
        channel={**rig.channel.model_dump(), "profile": "plug"},
        data={"time_unit": "ms", "window": (start - 5, start + 300)},
    )
    result = mcident.fit(rig, recording)
    print(result)
    for name in sought:
        low, high = result[name].interval
        print(f"{name}: {probe - result[name].best:.2f} m from the probe, z from {low} to {high}")


if __name__ == "__main__":
    main(*sys.argv[1:])
