"""The fit behind `jaxpf cox`: from events, through a pilot run and PMMH, to a report. docs/cox.md describes it."""
