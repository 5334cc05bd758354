"""rdata's parser, extended to step over the objects that it does not know. None is a table.

R's file has no index, so one such object would make all the others unreadable.
"""

import re
from typing import Any

from rdata import parser
from rdata.parser._xdr import ParserXDR

_XDR = re.compile(rb"(RDX[23]\n)?X\n")  # R's default format

# The codes of types, from R's serialize.c.
_WEAK_REFERENCE = 23
_RAW_VECTOR = 24
_NAMED_ENVIRONMENTS = (247, 248, 249)  # persistent ones, packages and namespaces
_CONSTANTS = (250, 252)  # the base namespace, and the unbound value
_HAS_ATTRIBUTES = 1 << 9


class _Parser(ParserXDR):
    def parse_R_object(
        self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: int | None = None
    ) -> parser.RObject:
        if info_int is not None:  # within byte code
            return super().parse_R_object(reference_list, bytecode_rep_list, info_int)
        start = self.file.tell()
        flags = int.from_bytes(self.file.read(4))
        kind = flags & 0xFF
        if kind not in (_WEAK_REFERENCE, _RAW_VECTOR, *_NAMED_ENVIRONMENTS, *_CONSTANTS):
            self.file.seek(start)
            return super().parse_R_object(reference_list, bytecode_rep_list)
        info = parser.RObjectInfo(parser.RObjectType.NILVALUE, False, False, False, 0, 0)
        nothing = parser.RObject(info, None, None)
        references = [] if reference_list is None else reference_list
        if kind == _RAW_VECTOR:
            self.file.read(self.parse_int())
        if kind in _NAMED_ENVIRONMENTS:
            self.parse_int()  # always 0
            for _ in range(self.parse_int()):
                self.parse_R_object(references, bytecode_rep_list)
        if kind in (_WEAK_REFERENCE, *_NAMED_ENVIRONMENTS):
            references.append(nothing)
        if flags & _HAS_ATTRIBUTES:
            self.parse_R_object(references, bytecode_rep_list)
        return nothing


def parse(raw: bytes) -> parser.RData:
    if not (mark := _XDR.match(raw)):
        return parser.parse_data(raw)
    reader = _Parser(
        memoryview(raw)[mark.end() :],
        expand_altrep=True,
        altrep_constructor_dict=parser.DEFAULT_ALTREP_MAP,
    )
    parsed = reader.parse_all()
    reader.check_complete()
    return parsed
