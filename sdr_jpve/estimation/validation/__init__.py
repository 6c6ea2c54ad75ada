"""Step 4: the tests that give each line of sight its status."""
