"""Pickles and copies of models, those that earlier versions made included."""
