"""Problem files, meshes, partitions, results and pictures."""
