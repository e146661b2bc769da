"""Yardl's binary encoding, in which MRD 2 is saved, decoded by the schema that the file carries.

The `mrd` package takes only the very schema that it was built with, which changes from release to
release, and it reads every sample. Here arrays of floats stay in the file.
"""

import json
import math
import struct
from collections.abc import Callable, Iterator, Mapping
from mmap import mmap
from typing import Any, NamedTuple

MAGIC = b"yardl"
FIXED = {"bool": "?", "int8": "b", "uint8": "B", "float32": "f", "float64": "d"}
FLOAT_BYTES = {"float32": 4, "float64": 8, "complexfloat32": 8, "complexfloat64": 16}
UNSIGNED = ("uint16", "uint32", "uint64", "size")
SIGNED = ("int16", "int32", "int64", "date", "time", "datetime")

Decode = Callable[[], Any]


class Floats(NamedTuple):
    """An array in C order that was not read."""

    offset: int
    shape: tuple[int, ...]
    kind: str


class Reader:
    """Reads a protocol's steps in turn. Damage raises `ValueError`, `LookupError` or the like.

    Records become dictionaries, enumerations their symbols, and a union's value (tag, value).
    """

    def __init__(self, content: mmap) -> None:
        self.content, self.at = content, len(MAGIC)
        if (version := self._fixed("i")) != 1:
            raise ValueError(f"it has version {version} of the binary encoding, and 1 is known")
        schema = json.loads(self._text())
        self.protocol = schema["protocol"]["name"]
        self.types = {each["name"]: each for each in schema["types"]}
        self.steps = {step["name"]: step["type"] for step in schema["protocol"]["sequence"]}
        self.decoders: dict[str, Decode] = {}

    def value(self, step: str) -> Any:
        return self._decoder(self.steps[step], {})()

    def stream(self, step: str) -> Iterator[Any]:
        item = self._decoder(self.steps[step]["stream"]["items"], {})
        while count := self._count():
            yield from (item() for _ in range(count))

    def _skip(self, count: int) -> int:
        """Skip `count` bytes, and return where they start."""
        if self.at + count > len(self.content):
            raise EOFError(f"it ends before byte {self.at + count:,}")
        self.at += count
        return self.at - count

    def _fixed(self, code: str) -> Any:
        return struct.unpack_from(f"<{code}", self.content, self._skip(struct.calcsize(code)))[0]

    def _unsigned(self) -> int:
        number = 0
        for shift in range(0, 70, 7):
            byte = self.content[self._skip(1)]
            number |= (byte & 0x7F) << shift
            if byte < 0x80:
                return number
        raise ValueError("a number has no end")

    def _signed(self) -> int:
        number = self._unsigned()
        return (number >> 1) ^ -(number & 1)

    def _count(self) -> int:
        """A number of items, each of which takes at least a byte."""
        if (count := self._unsigned()) > len(self.content) - self.at:
            raise EOFError(f"it promises {count:,} items after byte {self.at:,}")
        return count

    def _text(self) -> str:
        start = self._skip(self._count())
        return bytes(self.content[start : self.at]).decode(errors="replace")

    def _decoder(self, kind: Any, arguments: Mapping[str, Any]) -> Decode:
        """A function that reads one value of the type `kind`.

        `arguments` are the types that the generic names in `kind` stand for.
        """
        if kind is None:
            return lambda: None
        if isinstance(kind, str):
            return self._named(arguments.get(kind, kind), [])
        if isinstance(kind, list):
            cases = [self._decoder(case, arguments) for case in kind]
            return lambda: cases[self._fixed("B")]()
        if "tag" in kind:
            inner = self._decoder(kind["type"], arguments)
            return lambda: (kind["tag"], inner())
        if "map" in kind:
            key = self._decoder(kind["map"]["keys"], arguments)
            value = self._decoder(kind["map"]["values"], arguments)
            return lambda: [(key(), value()) for _ in range(self._count())]
        if "vector" in kind:
            item = self._decoder(kind["vector"]["items"], arguments)
            length = kind["vector"].get("length")
            return lambda: self._items(item, length or self._count())
        if "array" in kind:
            return self._array(kind["array"], arguments)
        return self._named(
            kind["name"], [arguments.get(str(each), each) for each in kind["typeArguments"]]
        )

    def _items(self, item: Decode, count: int) -> list[object]:
        start, items = self.at, []
        for _ in range(count):
            items.append(item())
            if self.at == start:
                raise ValueError("its schema has items that hold nothing")
        return items

    def _array(self, array: Mapping[str, Any], arguments: Mapping[str, Any]) -> Decode:
        kind, dims = arguments.get(str(array["items"]), array["items"]), array.get("dimensions")
        item = self._decoder(kind, arguments)
        lengths: list[Any] = (
            [dim.get("length") for dim in dims] if isinstance(dims, list) else [None]
        )

        def decode() -> list[object] | Floats:
            rank = len(dims) if isinstance(dims, list) else dims or self._count()
            shape = lengths if all(lengths) else [self._unsigned() for _ in range(min(rank, 64))]
            if all(lengths) or str(kind) not in FLOAT_BYTES:
                return self._items(item, math.prod(shape))
            return Floats(self._skip(FLOAT_BYTES[kind] * math.prod(shape)), tuple(shape), kind)

        return decode

    def _named(self, name: str, given: list[Any]) -> Decode:
        if name in FIXED:
            return lambda: self._fixed(FIXED[name])
        if name in FLOAT_BYTES:
            return lambda: self._skip(FLOAT_BYTES[name])
        if name in UNSIGNED:
            return self._unsigned
        if name in SIGNED:
            return self._signed
        if name == "string":
            return self._text
        if (key := f"{name}{given}") not in self.decoders:
            self.decoders[key] = self._defined(self.types[name.rpartition(".")[2]], given)
        return self.decoders[key]

    def _defined(self, definition: Mapping[str, Any], given: list[Any]) -> Decode:
        arguments = dict(zip(definition.get("typeParameters", []), given, strict=True))
        if "values" in definition:
            number = self._named(definition.get("base", "int32"), [])
            symbols = {each["value"]: each["symbol"] for each in definition["values"]}
            # Only sets of flags state a base type, and those stay numbers.
            return number if "base" in definition else lambda: symbols.get(number(), "")
        if "fields" not in definition:
            return self._decoder(definition["type"], arguments)
        fields = {
            each["name"]: self._decoder(each["type"], arguments) for each in definition["fields"]
        }
        return lambda: self._record(fields)

    def _record(self, fields: Mapping[str, Decode]) -> dict[str, object]:
        start = self.at
        record = {name: decode() for name, decode in fields.items()}
        if self.at == start:
            raise ValueError("its schema has a record that holds nothing")
        return record
