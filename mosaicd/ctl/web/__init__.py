"""The browser view of a testbed run or of a real daemon."""
