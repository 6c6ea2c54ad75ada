"""What the terminal's radio does to the signal."""

import cmath
import math

import numpy as np

from sdr_jpve.model.air.waveform import RMS_AMPLITUDE
from sdr_jpve.model.numerics.arrays import Complexes
from sdr_jpve.simulation.link import Link
from sdr_jpve.simulation.randomness import Oscillator, complex_noise

_DC_PHASE_RAD = 0.7


class TrueFrontEnd:
    """Gain, an interferer, phase noise, noise, mirroring, IQ imbalance, DC, then the converter."""

    def __init__(self, link: Link, mirrored: bool, rng: np.random.Generator) -> None:
        self._link, self._mirrored = link, mirrored
        layout, scene = link.layout, link.scene
        # Noise fills the sample rate, and an SNR counts only what falls on the pilots.
        self._grid_to_sample_power = RMS_AMPLITUDE**2 * layout.fft_size / layout.num_subcarriers
        signal_power = RMS_AMPLITUDE**2 * link.signal_power
        total_power = signal_power + self._grid_to_sample_power * link.noise_variance(0.0)
        self._gain = 10 ** (scene.level_dbfs / 20) / math.sqrt(total_power)
        self._signal_rms = self._gain * math.sqrt(signal_power)
        # Generators of their own, so that adding an impairment leaves the noise as it was.
        self._noise_rng, phase_rng, interferer_rng = rng.spawn(3)
        rate_hz = layout.sample_rate_hz
        self._mixer = Oscillator(0.0, scene.linewidth_hz / rate_hz, phase_rng)
        self._interferer = Oscillator(
            scene.interferer_hz / rate_hz, scene.interferer_width_hz / rate_hz, interferer_rng
        )

    def convert(self, samples: Complexes, first: int, time_s: float) -> Complexes:
        """Turn the antenna's complex64 samples, from the clock's sample `first`, in place."""
        scene, count = self._link.scene, len(samples)
        samples *= self._gain
        if scene.interferer_db is not None:
            samples += self._amplitude(scene.interferer_db) * self._interferer.samples(first, count)
        if scene.linewidth_hz:
            samples *= self._mixer.samples(first, count)
        variance = self._gain**2 * self._grid_to_sample_power * self._link.noise_variance(time_s)
        samples += complex_noise(self._noise_rng, count, variance)
        parts = samples.view(np.float32)
        in_phase, quadrature = parts[::2], parts[1::2]
        if self._mirrored:
            quadrature *= -1
        if scene.iq_gain_db or scene.iq_phase_deg:
            skew = cmath.rect(10 ** (scene.iq_gain_db / 20), math.radians(scene.iq_phase_deg))
            quadrature[:] = skew.real * quadrature - skew.imag * in_phase
        if scene.dc_db is not None:
            samples += cmath.rect(self._amplitude(scene.dc_db), _DC_PHASE_RAD)
        if scene.adc_bits:
            step = 2.0 ** (1 - scene.adc_bits)
            np.clip(np.rint(parts / step) * step, -1, 1 - step, out=parts)
        return samples

    def _amplitude(self, over_signal_db: float) -> float:
        return self._signal_rms * math.pow(10, over_signal_db / 20)
