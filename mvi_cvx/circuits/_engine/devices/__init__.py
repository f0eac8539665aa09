"""What each element is made of: simple branches, and smooth laws between their unknowns."""
