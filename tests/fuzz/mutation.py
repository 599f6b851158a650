"""Changes to an input that know a little of fields, numbers in text, and JSON."""

import re

_EDGES = [0, 1, *((1 << bits) + step for bits in (7, 8, 12, 16, 31, 32, 63) for step in (-1, 0))]
_WORDS = [
    *(b"%d" % number for number in (*_EDGES, -1, 2, 3, 1 << 24, 1 << 44, (1 << 64) - 1, 1 << 64)),
    *(b"0.5", b"1e30", b"1e999", b"NaN", b"null", b"true", b'""', b'"x"', b"[]", b"[0]", b"{}"),
]
_WORD = re.compile(rb'-?\d+(?:\.\d+)?|null|true|false|"[ -~]*?"(?!:)|\[[^\[\]]*\]')
_TEXT = re.compile(rb"[ -~\t\r\n]{12}")


def mutated(data, random):
    data = bytearray(data)
    for _ in range(random.choice([1, 1, 1, 2, 4])):
        is_text = _TEXT.search(data, 0, 20) and random.random() < 0.8
        random.choice([_swap_word] if is_text else [_set_field, _nudge, _splice])(data, random)
    return bytes(data)


def _place(data, random):
    """Heads come first, so the start is favoured."""
    return int(len(data) * random.random() ** random.choice([1, 3]))


def _swap_word(data, random):
    if words := list(_WORD.finditer(bytes(data))):
        start, end = random.choice(words).span()
        data[start:end] = random.choice([random.choice(words)[0], *random.sample(_WORDS, 3)])


def _set_field(data, random):
    at, width = _place(data, random), random.choice([1, 1, 2, 4, 8])
    number = random.choice([*_EDGES, -1, random.getrandbits(64)]) % 256**width
    data[at : at + width] = number.to_bytes(width, random.choice(["little", "big"]))


def _nudge(data, random):
    if data:
        at = _place(data, random)
        data[at] = random.choice([data[at] ^ 1 << random.randrange(8), data[at] + 1]) % 256


def _splice(data, random):
    at, source = _place(data, random), _place(data, random)
    lost, gained = (random.choice([0, 1, random.randrange(30), len(data)]) for _ in range(2))
    data[at : at + lost] = data[source : source + gained]
