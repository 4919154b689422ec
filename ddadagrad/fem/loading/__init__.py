"""The solves of one mesh problem: load steps, their cutbacks, and the renewal of contact."""
