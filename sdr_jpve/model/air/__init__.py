"""What is sent: the waveform, and the panels' codebooks and schedules."""
