"""Seismic formats: SEG-Y, LAS logs, picks, speed models and tables of waveforms."""
