"""Sensitivities of a Bermudan option to its spots, vols and rate."""
