"""What a long run needs of the operating system: safe files, signals and a progress bar."""
