"""Pulseq sequences, which tell where and when each sample of a raw scan was taken."""
