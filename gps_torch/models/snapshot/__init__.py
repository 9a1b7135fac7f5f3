"""The model of snapshots: fields, their error bars, and bases of any order."""
