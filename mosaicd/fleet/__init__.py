"""The fleet file and the agent file, loaded and validated."""
