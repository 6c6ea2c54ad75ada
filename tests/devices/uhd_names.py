"""Run by the Python that has the real `uhd`: prints each way in which the stand-in differs.

Dotted names given as arguments must exist too. No device is made or looked for.
"""

import inspect
import re
import sys
from enum import Enum
from operator import attrgetter

import uhd
import uhd_stand_in as stand_in


def argument_counts(method):
    """How many arguments each overload of a compiled method takes, from its docstring."""
    for signature in re.findall(r"^(?:\d+\. )?\w+\((.*)\) ->", method.__doc__, re.MULTILINE):
        most = len(re.findall(r"\w: ", signature))
        yield from range(most - signature.count(" = "), most + 1)


def differences(ours, real):
    for name in {*vars(ours), *(ours.__members__ if issubclass(ours, Enum) else ())}:
        if name.startswith("_"):
            continue
        member = getattr(ours, name)
        if not hasattr(real, name):
            yield f"{name} does not exist"
        elif isinstance(member, Enum) and member.value != int(getattr(real, name)):
            yield f"{name} has another value"
        elif inspect.isfunction(member):
            count = len(inspect.signature(member).parameters)
            if count not in argument_counts(getattr(real, name)):
                yield f"{name} does not take {count} arguments"


for home, kinds in (uhd.types, stand_in.TYPES), (uhd.usrp, stand_in.USRP):
    for kind in kinds:
        for difference in differences(kind, getattr(home, kind.__name__)):
            print(f"{kind.__name__}.{difference}")
for dotted in sys.argv[1:]:
    try:
        attrgetter(dotted)(uhd)
    except AttributeError:
        print(f"{dotted} does not exist")

# What needs no device is also made and set, as the driver does it.
for types, usrp in (uhd.types, uhd.usrp), (stand_in, stand_in):
    moment = types.TimeSpec.from_ticks(1_700_000_000 * 30_720_000 + 7_680_001, 30.72e6)
    assert moment.to_ticks(30.72e6) == 1_700_000_000 * 30_720_000 + 7_680_001
    assert moment.get_full_secs() == 1_700_000_000
    assert abs(moment.get_frac_secs() * 30.72e6 - 7_680_001) < 1e-6
    command, flags = types.StreamCMD(types.StreamMode.num_done), types.TXMetadata()
    command.stream_now, command.time_spec, command.num_samps = False, moment, 1000
    flags.start_of_burst = flags.end_of_burst = flags.has_time_spec = True
    flags.time_spec = moment
    usrp.StreamArgs("fc32", "sc16").channels = [0]
    assert types.TuneRequest(1e9).target_freq == types.TuneRequest(1e9, 1e6).target_freq == 1e9
    assert types.RXMetadata().error_code == types.RXMetadataErrorCode.none
    assert types.RXMetadataErrorCode.timeout.name == "timeout"
    types.TXAsyncMetadata()
