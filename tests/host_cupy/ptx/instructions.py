"""What each PTX instruction does to one thread, as C++. Jumps are in `program`."""

import re

from host_cupy.ptx.syntax import UnknownInstruction, split

_SPACES = {"shared", "global", "param", "local", "const"}
_TO_WHOLE = {"rmi": "floor", "rpi": "ceil", "rzi": "trunc", "rni": "rint"}
_ORDERS = {"eq": "==", "ne": "!=", "lt": "<", "le": "<=", "gt": ">", "ge": ">="}
_ORDERS |= {"lo": "<", "ls": "<=", "hi": ">", "hs": ">="}
_LOGIC = {"and": "&", "or": "|", "xor": "^"}

# An instruction, with the modifiers that change its meaning, and its value. The operands are a to
# d, and the functions are in warps.h.
_VALUES = {
    "mov": "{a}",
    "add": "{a} + {b}",
    "sub": "{a} - {b}",
    "mul": "{a} * {b}",
    "mul.lo": "{a} * {b}",
    "mul.hi": "wide({a}) * {b} >> {bits}",
    "mul.wide": "wide({a}) * {b}",
    "mad.lo": "{a} * {b} + {c}",
    "mad.hi": "(wide({a}) * {b} >> {bits}) + {c}",
    "mad.wide": "wide({a}) * {b} + {c}",
    "fma": "fused({a}, {b}, {c})",
    "fma.rm": "rounded_down((long double){a} * {b} + {c}, {a})",
    "fma.rz": "rounded_in((long double){a} * {b} + {c}, {a})",
    "add.rm": "rounded_down((long double){a} + {b}, {a})",
    "add.rp": "-rounded_down(-(long double){a} - {b}, {a})",
    "add.rz": "rounded_in((long double){a} + {b}, {a})",
    "mul.rz": "rounded_in((long double){a} * {b}, {a})",
    "div": "quotient({a}, {b})",
    "div.approx": "{a} / {b}",
    "div.full": "{a} / {b}",
    "rem": "{b} ? {a} % {b} : -1",
    "neg": "-{a}",
    "abs": "magnitude({a})",
    "min": "least({a}, {b})",
    "max": "greatest({a}, {b})",
    "copysign": "copysign({b}, {a})",
    "sqrt": "sqrt({a})",
    "sqrt.approx": "sqrt({a})",
    "rcp": "1 / {a}",
    "rcp.approx": "1 / {a}",
    "rsqrt.approx": "1 / sqrt({a})",
    "ex2.approx": "exp2f({a})",
    "lg2.approx": "log2f({a})",
    "and": "{a} & {b}",
    "or": "{a} | {b}",
    "xor": "{a} ^ {b}",
    "not": "complement({a})",
    "shl": "{b} < {bits} ? (u64){a} << {b} : 0",
    "shr": "wide({a}) >> least({b}, 64u)",
    "shf.l.wrap": "((u64){b} << 32 | {a}) << ({c} & 31) >> 32",
    "shf.r.wrap": "((u64){b} << 32 | {a}) >> ({c} & 31)",
    "bfe": "bit_field({a}, {b}, {c})",
    "bfi": "{b} & ~(low_bits({d}) << {c}) | ({a} & low_bits({d})) << {c}",
    "prmt": "permute({a}, {b}, {c})",
    "popc": "__builtin_popcountll({a})",
    "clz": "{a} ? __builtin_clzll({a}) - (64 - {bits}) : {bits}",
    "selp": "{c} ? {a} : {b}",
}
# The operands that are not of the instruction's own type.
_OTHER_TYPES = {
    "shl": {"b": "u32"},
    "shr": {"b": "u32"},
    "bfe": {"b": "u32", "c": "u32"},
    "bfi": {"c": "u32", "d": "u32"},
    "selp": {"c": "pred"},
}
_ATOMICS = {
    "add": "old + {b}",
    "max": "greatest(old, {b})",
    "min": "least(old, {b})",
    "or": "old | {b}",
    "and": "old & {b}",
    "exch": "{b}",
    "cas": "old == {b} ? {c} : old",
}
_SHUFFLES = ("up", "down", "bfly", "idx")
_VOTES = {"ballot": "votes()", "any": "votes() != 0", "all": "votes() == voters"}

# Float64 units' instructions for one of PTX. Division and roots become Newton's steps in ptxas.
_FLOAT64_COST = dict.fromkeys(("add", "sub", "mul", "fma", "setp", "min", "max", "cvt"), 1)
_FLOAT64_COST |= {"atom": 1, "red": 1, "div": 8, "sqrt": 8, "rcp": 5, "rsqrt": 5}


def cost(instruction):
    """Instructions issued, those of the float64 units, and accesses to global memory."""
    _, name, words, _ = instruction
    is_free = name in ("mov", "cvta") or "param" in words
    is_float64 = "f64" in words and not {"approx", "ftz"} <= set(words)
    return int(not is_free), is_float64 * _FLOAT64_COST.get(name, 0), int("global" in words)


def _refuse(instruction):
    _, name, words, operands = instruction
    raise UnknownInstruction(f"{'.'.join([name, *words])} {', '.join(operands)}")


def _allow(instruction, modifiers, *known):
    if set(modifiers) - set(known):
        _refuse(instruction)


def _bits(kind):
    return int(re.sub(r"\D", "", kind) or 1)


def _elements(operand):
    return split(operand[1:-1]) if operand[0] == "{" else [operand]


def _flushed(value, kind, words):
    if "ftz" not in words or kind[0] != "f":
        return value
    is_rough = kind == "f64" and "approx" in words
    return f"rough({value})" if is_rough else f"flushed({value})" if kind == "f32" else value


def _arithmetic(instruction, scope):
    _, name, words, (target, *sources) = instruction
    *modifiers, kind = words
    key = ".".join([name, *(word for word in modifiers if word not in ("rn", "ftz"))])
    if key not in _VALUES:
        _refuse(instruction)
    result = f"{kind[0]}{2 * _bits(kind)}" if "wide" in words else kind
    kinds = {"c": result} | _OTHER_TYPES.get(name, {})
    operands = {
        letter: _flushed(scope.read(source, kinds.get(letter, kind)), kind, words)
        for letter, source in zip("abcd", sources, strict=False)
    }
    value = _VALUES[key].format(bits=_bits(kind), **operands)
    return scope.write(target, result, _flushed(value, kind, words))


def _with_carry(instruction, scope):
    _, name, (*modifiers, kind), (target, *sources) = instruction
    _allow(instruction, modifiers, "cc", "lo", "hi")
    bits, sign = _bits(kind), "-" if name.startswith("sub") else "+"
    terms = [f"wide({scope.read(source, f'u{bits}')})" for source in sources]
    if name.startswith("mad"):
        shift = bits if "hi" in modifiers else 0
        terms[:2] = [f"wide((u{bits})({terms[0]} * {terms[1]} >> {shift}))"]
    if name.endswith("c"):
        terms.append(scope.read("%carry", "u32"))
    carry = scope.write("%carry", "u32", f"sum >> {bits} & 1") if "cc" in modifiers else ""
    return f"auto sum = {sign.join(terms)}; {scope.write(target, kind, 'sum')} {carry}"


def _move(instruction, scope):
    """A value may be split between registers, or joined from them."""
    _, _, (*_, kind), (target, source) = instruction
    parts = max(_elements(target), _elements(source), key=len)
    if len(parts) == 1:
        return _arithmetic(instruction, scope)
    width = _bits(kind) // len(parts)
    if target[0] == "{":
        split_up = (scope.write(x, f"u{width}", f"all >> {i * width}") for i, x in enumerate(parts))
        return f"u64 all = {scope.read(source, kind)}; {' '.join(split_up)}"
    joined = (f"(u64){scope.read(x, f'u{width}')} << {i * width}" for i, x in enumerate(parts))
    return scope.write(target, kind, " | ".join(joined))


def _pointer(instruction, address, count, scope):
    words = instruction.words
    base, _, offset = address[1:-1].partition("+")
    where = f"{scope.read(base, 'u64')} + ({offset or 0})"
    if "shared" in words:
        where = f"in_shared({where})"
    return f"auto *at = aligned<{words[-1]}>({where}, {1 if 'param' in words else count});"


def _load_or_store(instruction, scope):
    _, name, (*modifiers, kind), operands = instruction
    _allow(instruction, modifiers, *_SPACES, "nc", "volatile", "v2", "v4")
    value, address = operands if name == "ld" else operands[::-1]
    each = [
        scope.write(x, kind, f"at[{i}]") if name == "ld" else f"at[{i}] = {scope.read(x, kind)};"
        for i, x in enumerate(_elements(value))
    ]
    return " ".join([_pointer(instruction, address, len(each), scope), *each])


def _atomic(instruction, scope):
    _, name, (*modifiers, kind), operands = instruction
    operation = set(modifiers) - _SPACES - {"relaxed", "gpu", "cta"}
    if len(operation) != 1 or not operation <= _ATOMICS.keys():
        _refuse(instruction)
    target, address, *sources = operands if name == "atom" else ["_", *operands]
    given = dict(zip("bc", (scope.read(x, kind) for x in sources), strict=False))
    change = f"auto old = *at; *at = {_ATOMICS[operation.pop()].format(**given)};"
    return f"{_pointer(instruction, address, 1, scope)} {change} {scope.write(target, kind, 'old')}"


def _convert_address(instruction, scope):
    _, _, (*modifiers, kind), (target, source) = instruction
    _allow(instruction, modifiers, *_SPACES, "to")
    shift = f" {'-' if 'to' in modifiers else '+'} (u64)shared" if "shared" in modifiers else ""
    return scope.write(target, kind, scope.read(source, kind) + shift)


def _convert(instruction, scope):
    _, _, (*modifiers, result, kind), (target, source) = instruction
    _allow(instruction, modifiers, *_TO_WHOLE, "rn", "ftz", *(["sat"] if result == "f32" else []))
    value = _flushed(scope.read(source, kind), kind, modifiers)
    for rounding in _TO_WHOLE.keys() & set(modifiers):
        value = f"{_TO_WHOLE[rounding]}({value})"
    if kind[0] == "f" and result[0] != "f":
        value = f"saturated<{result}>({value})"
    if "sat" in modifiers:
        value = f"fmin(fmax({value}, 0), 1)"
    return scope.write(target, result, _flushed(value, result, modifiers))


def _compare(instruction, scope):
    _, _, (test, *modifiers, kind), (target, *sources) = instruction
    _allow(instruction, modifiers, *_LOGIC, "ftz")
    a, b = (_flushed(scope.read(x, kind), kind, modifiers) for x in sources[:2])
    tests = {"nan": "unordered(a, b)", "num": "!unordered(a, b)"}
    for name, sign in _ORDERS.items():
        tests[name] = f"a {sign} b && !unordered(a, b)"
        tests[f"{name}u"] = f"a {sign} b || unordered(a, b)"
    if test not in tests or "|" in target:
        _refuse(instruction)
    value = tests[test]
    for logic in _LOGIC.keys() & set(modifiers):
        value = f"({value}) {_LOGIC[logic]} {scope.read(sources[2], 'pred')}"
    return f"auto a = {a}, b = {b}; {scope.write(target, 'pred', value)}"


def exchange(instruction, scope):
    """A shuffle or vote: what a thread does before its warp meets, and what it does after."""
    _, name, words, (targets, source, *rest) = instruction
    if len(words) != 3 or words[0] != "sync" or words[1] not in (*_SHUFFLES, *_VOTES):
        _refuse(instruction)
    _, mode, kind = words
    yield f"offered[lane()] = {scope.read(source, 'pred' if name == 'vote' else kind)};"
    if name == "vote":
        yield scope.write(targets, kind, _VOTES[mode])
        return
    target, _, is_valid = targets.partition("|")
    distance, limits = (scope.read(x, "u32") for x in rest[:2])
    yield (
        f"int from = shuffle_source({mode.upper()}, {distance}, {limits});"
        + scope.write(target, kind, "received[from < 0 ? lane() : from]")
        + scope.write(is_valid or "_", "pred", "from >= 0")
    )


_KINDS = {
    **dict.fromkeys(("ld", "st"), _load_or_store),
    **dict.fromkeys(("atom", "red"), _atomic),
    **dict.fromkeys(("addc", "subc", "madc"), _with_carry),
    "mov": _move,
    "cvta": _convert_address,
    "cvt": _convert,
    "setp": _compare,
}


def meaning(instruction, scope):
    if not re.fullmatch(r"pred|[bsu](8|16|32|64)|f32|f64", "".join(instruction.words[-1:])):
        _refuse(instruction)
    if "cc" in instruction.words:
        return _with_carry(instruction, scope)
    return _KINDS.get(instruction.name, _arithmetic)(instruction, scope)
