"""The parts of a study, each read, checked and described in one place for every method."""
