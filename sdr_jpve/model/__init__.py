"""What every stage agrees on: configuration, records, geometry, waveform and panel."""
