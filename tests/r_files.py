"""R's serialisation in version 2, written by hand, for objects that rdata cannot write."""

import struct

END = struct.pack(">i", 254)


def ints(*values):
    return struct.pack(f">{len(values)}i", *values)


def text(value):
    return ints(0x40009, len(value)) + value.encode()


def pairs(items):
    return b"".join(ints(0x402, 1) + text(key) + value for key, value in items.items()) + END


def vector(values, attributes=None):
    """Of text, whole numbers or reals; or a list, of objects that are already bytes."""
    values = list(values)
    if isinstance(values[0], bytes):
        kind, body = 19, b"".join(values)
    elif isinstance(values[0], str):
        kind, body = 16, b"".join(map(text, values))
    elif isinstance(values[0], int):
        kind, body = 13, ints(*values)
    else:
        kind, body = 14, struct.pack(f">{len(values)}d", *values)
    if not attributes:
        return ints(kind, len(values)) + body
    given = {k: v if isinstance(v, bytes) else vector(v) for k, v in attributes.items()}
    return ints(kind | 0x100 * ("class" in given) | 0x200, len(values)) + body + pairs(given)


def data_frame(frame, **others):
    columns = {name: vector(frame[name].tolist()) for name in frame} | others
    rows = [-(2**31), -len(frame)]
    return vector(columns.values(), {"names": columns, "class": ["data.frame"], "row.names": rows})


def labelled(values, labels=None, **declared):
    """As haven reads a column from Stata or SPSS."""
    attributes = {key: map(float, value) for key, value in declared.items()}
    if labels:
        attributes["labels"] = vector(map(float, labels), {"names": labels.values()})
    return vector(map(float, values), attributes | {"class": ["haven_labelled", "double"]})


def workspace(**items):
    return b"RDX2\nX\n" + ints(2, 0x40300, 0x20300) + pairs(items)
