"""The Taylor steps that we add to the paper's, and the steps that surround a cycle."""
