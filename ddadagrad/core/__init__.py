"""The recursion and its parts: box, weights, Taylor steps, guard, stopping, result."""
