"""Pythia 8 events under a simple detector, as NanoAOD-like files. It needs the ``benchmarks`` extra."""
