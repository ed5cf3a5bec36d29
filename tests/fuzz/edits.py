"""Edits that keep an input's shape, and so get past the first check that random bytes fail."""

import re

_TOKEN = re.compile(rb'"[^"\n]*"|-?[0-9]+(?:\.[0-9]+)?|[A-Za-z_]+')
_NUMBERS = [0, 1, 2, -1, 255, 256, 999_999, 10**6, 2**31, 2**53 - 1, 2**53, 2**63, 2**64, 10**40]
_EDGES = [
    *(str(number).encode() for number in _NUMBERS),
    *b'null true false [] {} "" 0.5 1e400 1e-400 NaN'.split(),
    *(b'"\\u0000"', b'"\\ud800"', b'"\xff"', '"\u0663\u2028"'.encode()),
    *(b"9" * 5000, b"[" * 3000),
]


def edit(data, random):
    """Return `data` with one token, line or byte changed."""
    tokens, lines, kind = list(_TOKEN.finditer(data)), data.split(b"\n"), random.randrange(8)
    if tokens and kind < 5:
        old = random.choice(tokens)
        if kind < 2:
            new = random.choice(_EDGES)
        elif kind == 2 and old[0].isdigit() and len(old[0]) < 20:
            new = b"%d" % (int(old[0]) + random.choice((-1, 1)) * 10 ** random.randrange(11))
        else:
            new = random.choice([each[0] for each in tokens if _kind(each[0]) == _kind(old[0])])
        return data[: old.start()] + new + data[old.end() :]
    if lines[1:] and kind < 7:
        line = random.choice(lines) if kind == 5 else lines.pop(random.randrange(len(lines)))
        lines.insert(random.randrange(len(lines) + 1), line)
        return b"\n".join(lines)
    at = random.randrange(len(data) + 1)
    return data[:at] + random.randbytes(random.randrange(2)) + data[at + random.randrange(3) :]


def _kind(token):
    return "number" if token.isdigit() else len(token) if len(token) > 20 else token[:1] == b'"'
