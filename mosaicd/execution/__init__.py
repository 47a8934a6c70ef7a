"""Carrying out a plan, and what happens when that fails."""
