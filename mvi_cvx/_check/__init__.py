"""The check behind "solved": a point and its multipliers, held to the KKT conditions."""
