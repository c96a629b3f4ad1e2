"""Step 1: survey the scene, repair detector faults, and fit the MNF transform."""
