"""What one of an analyser's files holds, whatever its format."""

import re
from typing import NamedTuple

import numpy as np

from sdr_jpve.model.errors import InputError
from sdr_jpve.model.numerics.arrays import Complexes, Reals

UNITS_HZ = {"hz": 1.0, "khz": 1e3, "mhz": 1e6, "ghz": 1e9, "thz": 1e12}
PLAIN = str.maketrans({"\xa0": " ", "\N{MINUS SIGN}": "-"})


class Traces(NamedTuple):
    """(N,) frequencies in the file's order, and (N,) values by name, such as `S21`."""

    frequencies_hz: Reals
    by_name: dict[str, Complexes]


def parameter_name(to_port: int, from_port: int) -> str:
    """`S21`, or `S12_1` where a port's number has two digits."""
    return f"S{to_port}{'_' * (max(to_port, from_port) > 9)}{from_port}"


def ports_named(text: str) -> tuple[int, int] | None:
    """The ports of a scattering parameter in some text: `S21`, `s2_1`, `S(2,1)` or `S[2,1]`."""
    found = re.search(r"s[ _]?[(\[]?(?:(\d+)[,_] ?(\d+)|(\d)(\d)(?!\d))", text, re.IGNORECASE)
    return (int(found[1] or found[3]), int(found[2] or found[4])) if found else None


def from_polar(level: Reals, phase_rad: Reals, in_db: bool) -> Complexes:
    """Complex values from magnitudes, or from levels in dB, where -inf is zero."""
    return np.asarray((10 ** (level / 20) if in_db else level) * np.exp(1j * phase_rad))


def choose_trace(traces: Traces, parameter: str | None) -> tuple[str, str]:
    """The name of the trace to take, and a remark if a user could have expected another.

    Unless one is asked for, it is S21, the only transmission between two ports, or the only trace.
    """
    measured = [name for name, trace in traces.by_name.items() if (trace != trace[0]).any()]
    found = f"holds {', '.join(measured) or 'no trace that varies':.200}"
    if parameter is not None:
        ports = ports_named(parameter)
        wanted = parameter_name(*ports) if ports else parameter.lower()
        if wanted not in measured:
            raise InputError(f"{found}, and no {parameter}")
        return wanted, ""
    if len(traces.by_name) == len(measured) == 1:
        return measured[0], ""
    through = {name: at for name in measured if (at := ports_named(name)) and at[0] != at[1]}
    pairs = set(map(frozenset, through.values()))
    if "S21" not in through and len(pairs) != 1:
        raise InputError(f"{found}; choose the one from the base station with --parameter")
    chosen = "S21" if "S21" in through else max(through, key=through.__getitem__)
    expected = chosen == "S21" and len(pairs) == 1
    return chosen, "" if expected else f"{found}; taking {chosen}, unless --parameter names another"
