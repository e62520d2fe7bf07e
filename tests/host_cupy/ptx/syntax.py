"""Read PTX into functions, each a list of labels, variables and instructions."""

import re
from typing import NamedTuple

_NAME = r"[\w$]+"
_FUNCTION = re.compile(
    rf"^(?:\.visible |\.weak )?\.(entry|func)\s*(?:\(([^)]*)\))?"
    rf"\s*({_NAME})\s*\(([^)]*)\)[^{{;]*\{{",
    re.MULTILINE,
)
_VARIABLE = re.compile(
    rf"\.(shared|local|param|const|global) (?:\.align \d+ )?\.[bsuf](\d+) ({_NAME})"
    r"(?:\[(\d+)\])?(?: = \{?([^;}]*))?"
)


class UnknownInstruction(Exception):
    """The harness never skips or guesses."""


class Label(NamedTuple):
    name: str


class Variable(NamedTuple):
    space: str
    bits: int
    name: str
    length: int
    values: str

    @property
    def size(self):
        """In bytes, rounded up so that the next variable is aligned for any type."""
        return -(-self.bits * self.length // 128) * 16


class Instruction(NamedTuple):
    """``@%p1 add.rn.f64 a, b, c`` has the guard %p1, the name add, and the words rn and f64."""

    guard: str
    name: str
    words: list
    operands: list


class Function(NamedTuple):
    #: The names of the result, if any, and of the parameters.
    parameters: list
    statements: list


class Module(NamedTuple):
    kernels: dict
    functions: dict
    variables: list


def split(text):
    """At the commas that no bracket encloses."""
    return [x.strip() for x in re.findall(r"(?:\{[^}]*\}|\([^)]*\)|[^,])+", text) if x.strip()]


def _variable(match):
    space, bits, name, length, values = match.groups()
    return Variable(space, int(bits), name, int(length or 1), values or "0")


def _statements(body):
    for raw in re.sub(rf"({_NAME}):\s", r"\1:;", body).split(";"):
        text = " ".join(raw.split()).lstrip("{} ")
        if not text or text.startswith((".reg", ".pragma")):
            continue
        if text.endswith(":"):
            yield Label(text[:-1])
        elif declared := _VARIABLE.match(text):
            yield _variable(declared)
        else:
            guard, opcode, operands = re.fullmatch(r"(?:@(\S+) )?(\S+) ?(.*)", text).groups()
            name, *words = opcode.split(".")
            yield Instruction(guard, name, words, split(operands))


def _closing_brace(text, start):
    depth = 1
    for brace in re.compile("[{}]").finditer(text, start):
        depth += 1 if brace[0] == "{" else -1
        if depth == 0:
            return brace.start()
    raise ValueError("A function of the PTX does not end.")


def parse(ptx):
    ptx, module, at = re.sub(r"//.*", "", ptx), Module({}, {}, []), 0
    while header := _FUNCTION.search(ptx, at):
        module.variables.extend(map(_variable, _VARIABLE.finditer(ptx, at, header.start())))
        kind, result, name, parameters = header.groups()
        declared = split(result or "") + split(parameters)
        names = [re.search(rf"({_NAME})(\[\d+\])?$", text)[1] for text in declared]
        at = _closing_brace(ptx, header.end())
        home = module.kernels if kind == "entry" else module.functions
        home[name] = Function(names, list(_statements(ptx[header.end() : at])))
    return module
