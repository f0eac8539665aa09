"""The certificate behind "solved"."""
