"""Parameters that differ between experiments or groups, about a population mean."""
