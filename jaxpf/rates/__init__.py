"""The fit behind `jaxpf cox`: from events, through a pilot run and PMMH, to a report. See docs/guides/cox.md."""
