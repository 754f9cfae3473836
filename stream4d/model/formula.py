"""Chemical formulas."""

import re

from stream4d.model.errors import InputError

_TOKEN = re.compile(r"([A-Z][a-z]?|[()])(\d+\.?\d*|\.\d+)?")


def parse_formula(formula: str) -> dict[str, float]:
    """Atomic fractions from a formula such as `SiO2`, `Zr0.55Cu0.45` or `Ca3(PO4)2`."""
    import gemmi

    text = "".join(formula.split()).translate(str.maketrans("₀₁₂₃₄₅₆₇₈₉", "0123456789"))
    problem = f"{formula!r} is not a chemical formula such as SiO2"
    if _TOKEN.sub("", text):
        raise InputError(problem)
    groups: list[list[tuple[str, float]]] = [[]]
    for symbol, number in _TOKEN.findall(text):
        amount = float(number or 1)
        if symbol == "(" and not number:
            groups.append([])
        elif symbol == ")" and len(groups) > 1:
            inner = groups.pop()
            groups[-1] += [(element, atoms * amount) for element, atoms in inner]
        elif symbol in "()":
            raise InputError(problem)
        elif gemmi.Element(symbol).atomic_number and gemmi.Element(symbol).c4322:
            groups[-1].append((symbol, amount))
        else:
            raise InputError(f"{problem}: {symbol} is no element with a known scattering factor")
    total = sum(atoms for _, atoms in groups[0])
    if len(groups) > 1 or not total:
        raise InputError(problem)
    elements = dict.fromkeys(element for element, atoms in groups[0] if atoms)
    return {e: sum(atoms for element, atoms in groups[0] if element == e) / total for e in elements}
