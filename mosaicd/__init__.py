"""Robots lend each other their processors over radio links that come and go."""
