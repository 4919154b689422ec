"""Turn an energy density into compiled loops over cells."""
