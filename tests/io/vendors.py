"""The least that makes a file of each maker."""

import struct

import numpy as np


def neuroscan(path, values, names, width, stated=0):
    """At 128 Hz and 0.01 µV a step, with one event."""
    start = 900 + 75 * len(names)
    head, samples = bytearray(start), np.rint(100 * values).astype(f"<i{width}").tobytes()
    head[:11] = b"Version 3.0"
    struct.pack_into("<H4xH", head, 370, len(names), 128)
    struct.pack_into("<i", head, 864, stated)
    struct.pack_into("<i", head, 886, start + len(samples))
    for n, name in enumerate(names):
        layout = "<10s9xff32xf8xf"
        struct.pack_into(layout, head, 900 + 75 * n, name.encode(), n, n * n, 204.8, 0.01)
    event = struct.pack("<HBBi", 7, 0, 0, start + 51 * len(names) * width)
    path.write_bytes(head + samples + struct.pack("<Bii", 1, len(event), 0) + event)
    return path


def egi(path, values, version=4):
    """At 128 Hz. Version 2 has whole numbers, in steps of 1/128 µV."""
    whole = version == 2
    fields = version, 2020, 1, 2, 3, 4, 5, 0, 128, values.shape[1], 1, 16 * whole, 512 * whole
    samples = np.rint(128 * values).astype(">i2") if whole else values.astype(">f4")
    path.write_bytes(struct.pack(">i6hi5hih", *fields, len(values), 0) + samples.tobytes())
    return path


def curry(data, header, values, names):
    fields = {"FileVersion": 804, "NumSamples": len(values), "NumChannels": len(names)}
    fields |= {"NumTrials": 1, "SampleFreqHz": 128, "SampleTimeUsec": 1e6 / 128}
    fields |= {"DataByteOrder": "INTEL", "AmplifierInfo": ""}
    for part in ("Year", "Month", "Day", "Hour", "Min", "Sec", "Millisec"):
        fields[f"Start{part}"] = 1
    header.write_text("".join(f"{key} = {value}\n" for key, value in fields.items()))
    data.write_bytes(values.astype("<f4").tobytes())
    return data
