"""Sources and sinks of samples: files, ZeroMQ, the ADALM-Pluto and USRPs."""
