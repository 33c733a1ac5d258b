"""Scores of several runs side by side: intervals, paired differences, tables and plots."""
