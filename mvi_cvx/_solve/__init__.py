"""Runs a method: counts its calls, keeps its history, stops it and checks its answer."""
