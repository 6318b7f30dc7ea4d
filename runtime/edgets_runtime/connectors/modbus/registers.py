"""How values lie in registers, and which registers can be read together."""

import struct
from collections.abc import Iterator, Sequence

from edgets_runtime.site.schema import Register

_CODES = {
    "int16": "h",
    "uint16": "H",
    "int32": "i",
    "uint32": "I",
    "float32": "f",
    "int64": "q",
    "uint64": "Q",
    "float64": "d",
}
BIT_TABLES = ("coil", "discrete")
_LONGEST_READ = 120  # registers; the protocol allows 125


def width(register: Register) -> int:
    return 1 if register.table in BIT_TABLES else struct.calcsize(f">{_CODES[register.type]}") // 2


def decode(words: Sequence[int], register: Register) -> float:
    """The number that these words hold.

    `order` names the bytes as they arrive, with A the most significant.
    """
    if register.table in BIT_TABLES:
        return float(words[0])
    if register.order in ("CDAB", "DCBA"):
        words = words[::-1]
    content = struct.pack(f"{'<' if register.order in ('BADC', 'DCBA') else '>'}{len(words)}H", *words)
    value: float = struct.unpack(f">{_CODES[register.type]}", content)[0]
    return value  # an integer stays one, since a float would lose the low bits of 64


def blocks(registers: Sequence[Register]) -> Iterator[list[Register]]:
    """Group registers into requests.

    Neighbours are read together. Holes are not bridged, since a PLC may refuse an address in one.
    """
    block: list[Register] = []
    for register in sorted(registers, key=lambda register: (register.table, register.address)):
        if block and (
            register.table != block[0].table
            or register.address > end_of(block)
            or end_of([register]) - block[0].address > _LONGEST_READ
        ):
            yield block
            block = []
        block.append(register)
    if block:
        yield block


def end_of(block: Sequence[Register]) -> int:
    return max(register.address + width(register) for register in block)
