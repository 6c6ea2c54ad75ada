"""A network analyser between the two antennas, with physics of its own."""

import numpy as np

LIGHT_MPS = 299_792_458


def transmission(config, phases_deg, point_m, frequencies_hz, direct=1.0, snr_db=45.0, seed=0):
    """(N, G) S21 in free space through 1.2 m of cable, for (G, M) phases of the elements."""
    ris, base_m = config.ris, np.array(config.base_station.position_m)
    axes = np.array([ris.x_axis, np.cross(ris.normal, ris.x_axis)])
    places = np.array(list(np.ndindex(ris.elements))) - (np.array(ris.elements) - 1) / 2
    elements_m = ris.position_m + places * ris.spacing_m @ axes
    hops_m = sum(np.linalg.norm(elements_m - end_m, axis=1) for end_m in (base_m, point_m))
    # An element's delay is a group delay: its phases are as given at the carrier.
    offsets_hz = frequencies_hz - config.radio.carrier_hz

    def wave(lengths_m):
        return np.exp(-2j * np.pi * np.outer(frequencies_hz, lengths_m + 1.2) / LIGHT_MPS)

    coded = wave(hops_m) @ np.exp(1j * np.radians(phases_deg)).T / len(hops_m) ** 0.5
    coded *= np.exp(-2j * np.pi * offsets_hz * ris.calibration.extra_delay_m / LIGHT_MPS)[:, None]
    clean = coded + direct * wave(np.linalg.norm(base_m - point_m))
    noise = np.random.default_rng(seed).normal(size=(*clean.shape, 2)).view(complex)[..., 0]
    return 1e-3 * (clean + noise * 10 ** (-snr_db / 20) / 2**0.5)


def save_sweeps(folder, frequencies_hz, traces, unit="GHz", form="RI", column=1):
    """One .s2p file for each trace, as an analyser that fills only one of its four columns."""
    folder.mkdir(exist_ok=True)
    for number, trace in enumerate(traces.T, 1):
        first = {"RI": trace.real, "MA": abs(trace), "DB": 20 * np.log10(abs(trace))}[form]
        table = np.zeros((len(trace), 9))
        table[:, 0] = frequencies_hz / {"Hz": 1, "kHz": 1e3, "MHz": 1e6, "GHz": 1e9}[unit]
        table[:, 1::2] = -200 * (form == "DB")
        table[:, 1 + 2 * column] = first
        table[:, 2 + 2 * column] = trace.imag if form == "RI" else np.angle(trace, deg=True)
        header = f"!Pattern {number}\n# {unit} S {form} R 50"
        np.savetxt(folder / f"p{number}.s2p", table, "%.12g", header=header, comments="")
    return folder
