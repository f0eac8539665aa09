"""State of the process that a solve reads or changes: its deadline, the collector, warnings."""
